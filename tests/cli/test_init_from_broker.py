"""`kalmq init --from mqtt://…`, and then `kalmq run`."""

import json
import os
import signal
import subprocess
import sys

import pytest

from kalmq.config.loader import parse_yaml
from tests.support.clients import Listener, publish
from tests.support.homes import FOLLOWED, followed, home
from tests.support.needs import free_port, require_program, wait_until

PASSWORD = "hunter2"


def init(*arguments, **environment):
    command = [sys.executable, "-m", "kalmq", "init", "--from", *map(str, arguments)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen(command, text=True, env=os.environ | environment, **pipes)


@pytest.mark.slow
def test_it_only_listens_ends_at_ctrl_c_and_its_draft_runs(mosquitto, run_daemon):
    broker, live = mosquitto("log_type all"), [message[:2] for message in home() if not message[2]]
    publish(broker, [message[:2] for message in home() if message[2]], retain=True)
    with init(broker.url, "--duration", "1h") as process:
        assert any(line.startswith("Recording") for line in process.stderr)
        publish(broker, live)
        wait_until(lambda: broker.log().count("Received PUBACK from kalmq-rec") == len(live) + 3)
        process.send_signal(signal.SIGINT)
        config, summary = process.communicate(timeout=60)
    assert (process.returncode, "Taken:" in summary) == (0, True)
    assert "PUBLISH from kalmq" not in broker.log()
    assert parse_yaml(config, name="draft")[0]["mqtt"] == {"url": broker.url}
    run_daemon(broker, config, thread=True)
    with Listener(broker) as heard:
        publish(broker, live)
        wait_until(lambda: followed(json.loads(payload) for _, payload in heard.messages) == FOLLOWED)


@pytest.mark.slow
def test_a_password_is_used_and_never_written(mosquitto, tmp_path):
    passwords, secret = tmp_path / "passwords", tmp_path / "secret"
    subprocess.run([require_program("mosquitto_passwd"), "-c", "-b", passwords, "me", PASSWORD], check=True)
    secret.write_text(PASSWORD)
    broker = mosquitto(f"allow_anonymous false\npassword_file {passwords}")
    publish(broker, [("well/depth", "2.5")], retain=True, login=("me", PASSWORD))
    address = f"{broker.host}:{broker.port}"
    ways = {
        'password: "${KALMQ_MQTT_PASSWORD}"': init(f"mqtt://me:{PASSWORD}@{address}", "--duration", 1),
        "username: me": init(address, "--username", "me", "--duration", 1, KALMQ_MQTT_PASSWORD=PASSWORD),
        str(secret): init(address, "--username", "me", "--password-file", secret, "--duration", 1),
    }
    for words, process in ways.items():
        config, summary = process.communicate(timeout=60)
        assert words in config
        assert PASSWORD not in config + summary
    refused = init(f"mqtt://me:wrong@{address}")
    assert ("Not authorized" in refused.communicate(timeout=30)[1], refused.returncode) == (True, 1)


@pytest.mark.slow
def test_an_absent_broker_is_not_waited_for():
    process = init(f"mqtt://127.0.0.1:{free_port()}")
    output, errors = process.communicate(timeout=30)
    assert (process.returncode, output, "Check that the broker runs" in errors) == (1, "", True)
