import gzip
import json
import signal
import subprocess
import sys

import pytest

from tests.support.carts import carts
from tests.support.clients import publish
from tests.support.needs import free_port


def record(*arguments):
    command = [sys.executable, "-m", "kalmq", "record", *map(str, arguments)]
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)


def wait_for_subscription(process):
    assert any(line.startswith("Recording") for line in process.stderr)


@pytest.mark.slow
def test_a_bare_url_and_topic_are_recorded_byte_for_byte(broker, tmp_path):
    publish(broker, [("a/old", "7")], retain=True)
    with record(broker.url, "a/#", "--count", 4, "-o", tmp_path / "out.jsonl.gz") as process:
        wait_for_subscription(process)
        publish(broker, [("a/json", '{"x": 1}'), ("b", "0"), ("a/text", "warm"), ("a/bytes", b"\xff")])
        assert process.wait(30) == 0
    lines = [
        json.loads(line) for line in gzip.decompress((tmp_path / "out.jsonl.gz").read_bytes()).splitlines()
    ]
    received = [line.pop("received") for line in lines]
    assert received == sorted(set(received))
    assert lines == [
        {"topic": "a/old", "payload": 7, "retained": True},
        {"topic": "a/json", "payload": {"x": 1}},
        {"topic": "a/text", "payload": "warm"},
        {"topic": "a/bytes", "payload_base64": "/w=="},
    ]


@pytest.mark.slow
def test_a_configuration_gives_the_topics_and_ctrl_c_ends_cleanly(broker, tmp_path):
    (tmp_path / "carts.yaml").write_text(json.dumps(carts(mqtt={"url": broker.url})))
    with record(tmp_path / "carts.yaml") as process:
        wait_for_subscription(process)
        publish(broker, [("carts/a/other", "1"), ("carts/a/fix", "2")])
        assert json.loads(process.stdout.readline())["topic"] == "carts/a/fix"
        process.send_signal(signal.SIGINT)
        assert process.wait(30) == 0
        assert "Recorded 1 message" in process.stderr.read()


@pytest.mark.parametrize(
    ("arguments", "code", "words"),
    [
        (["a/#/b"], 2, "not a topic filter"),
        (["-o", "{kept}"], 2, "--append"),
        (["--duration", "200ms"], 1, "no connection"),
    ],
)
def test_what_cannot_be_recorded_is_explained(tmp_path, arguments, code, words):
    kept = tmp_path / "kept.jsonl"
    kept.write_text("precious\n")
    with record(f"mqtt://127.0.0.1:{free_port()}", *(a.format(kept=kept) for a in arguments)) as process:
        assert words in process.stderr.read()
        assert process.wait(30) == code
    assert kept.read_text() == "precious\n"


@pytest.mark.slow
def test_a_host_needs_no_scheme_and_a_star_gets_a_hint(broker):
    with record(f"{broker.host}:{broker.port}", "rooms/*/wall", "--duration", "1s") as process:
        assert 'Did you mean "rooms/+/wall"' in process.stderr.read()
        assert process.wait(30) == 0
