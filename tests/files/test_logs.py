"""Recordings, the output of mosquitto_sub, and one payload a line."""

import json
import os
import subprocess

import pytest

from kalmq.engine.batch import NO_TIME, RETAINED
from kalmq.files import FileError, FileOptions, MessageFile
from kalmq.payloads.encode.recording import recording_line
from tests.support.decoding import S, T, settings
from tests.support.files import entry, json_lines, load, save, table
from tests.support.needs import require_program

FIRST, SECOND = {"ts": T, "v": 1.5}, {"ts": T + 1, "v": -2}
WITH_IDS = [FIRST | {"device": "a"}, SECOND | {"device": "b c"}]
FORMS = {
    "recording": json_lines(entry(FIRST, T + 0.5), entry(json.dumps(SECOND), topic="t/b c")),
    "mosquitto_sub -v": f"t/a {json.dumps(FIRST)}\nt/b c {json.dumps(SECOND)}\n",
    "mosquitto_sub -v, indented": f"t/a {json.dumps(FIRST, indent=2)}\nt/b c {json.dumps(SECOND, indent=2)}",
    "payloads": json_lines(*WITH_IDS),
    "payloads, indented": "\n".join(json.dumps(payload, indent=2) for payload in WITH_IDS),
    "an array of payloads": json.dumps(WITH_IDS),
    "an indented array": json.dumps(WITH_IDS, indent=2),
}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("form", FORMS)
def test_every_form_is_recognised(tmp_path, caplog, form, encoding):
    text = FORMS[form] if encoding == "utf-8" else "\r\n" + FORMS[form].replace("\n", "\r\n")
    assert table(load(save(tmp_path, text.encode(encoding)))) == [("a", T, 1.5), ("b c", T + 1, -2)]
    assert not caplog.text


@pytest.mark.parametrize("flags", ["-v", "-F %j", "-F %J", "-F %j --pretty"])
def test_what_the_real_mosquitto_sub_prints(tmp_path, mosquitto, flags):
    require_program("mosquitto_sub")
    broker = mosquitto()
    address = ["-h", broker.host, "-p", str(broker.port)]
    subprocess.run(["mosquitto_pub", *address, "-t", "t/b c", "-r", "-m", json.dumps(FIRST)], check=True)
    command = ["mosquitto_sub", *address, "-t", "t/#", "-C", "1", "-W", "10", *flags.split()]
    printed = subprocess.run(command, capture_output=True, check=True, env=os.environ | {"TZ": "XXX-9"})
    path = save(tmp_path, printed.stdout)
    found = load(path)
    assert table(found) == [("b c", T, 1.5)]
    if flags != "-v":
        assert found.flags.tolist() == [RETAINED]
        assert found.received[0] / S == pytest.approx(path.stat().st_mtime, abs=600)


def test_mosquittos_z_before_an_offset_does_not_mean_utc(tmp_path):
    line = entry("2", tst="2026-03-04T10:15:00.250000Z+0100", qos=0, retain=0)
    assert table(load(save(tmp_path, json_lines(line)), settings())) == [("a", T + 0.25, 2)]


def test_bare_values_without_times_are_evenly_spaced(tmp_path, caplog):
    path = save(tmp_path, "21.5\nnan\n22\n")
    assert table(load(path, settings(), topic="t/x", interval="5m")) == [("x", 300, 21.5), ("x", 900, 22)]
    assert not caplog.text
    verbose = save(tmp_path, "t/a 1\nt/a (null)\nt/b c 2.5\n")
    assert table(load(verbose, settings())) == [("a", 1, 1), ("b c", 3, 2.5)]
    assert "--interval" in caplog.text


def test_line_protocol_with_and_without_topics(tmp_path):
    line = rf"climate,site=bay\ 2 v=19.25 {T * S}"
    data = settings(format="influx", device="site")
    assert table(load(save(tmp_path, f"t/a {line}\n"), data)) == [("bay 2", T, 19.25)]
    assert table(load(save(tmp_path, line), data, topic="t/a")) == [("bay 2", T, 19.25)]


def test_a_recording_gives_back_every_payload_byte_for_byte(tmp_path):
    payloads = [b'{"v": 1.50}', b"", b"null ", b'"7"', b"nan", b"\xff\x00", b"a\nb", "é".encode(), b"[" * 500]
    received = [NO_TIME, *range(T * S + 1000, T * S + 9000, 1000)]
    lines = map(recording_line, ["t/é"] * 9, payloads, received, [True] + [False] * 8)
    (batch,) = MessageFile(save(tmp_path, b"".join(lines)), FileOptions())
    assert batch.messages.payloads == payloads
    assert batch.messages.received == received
    assert batch.messages.retained == [True] + [False] * 8


def test_a_bad_line_is_told_by_its_number_and_the_rest_goes_on(tmp_path, caplog):
    good = json_lines(entry(FIRST))
    text = good + '{"topic": "t/a", "payl\n\n' + json_lines(entry({"v": "x", "ts": 1}), entry(FIRST, "soon"))
    assert table(load(save(tmp_path, text + good))) == [("a", T, 1.5)] * 2
    assert sorted(message.split(":")[1] for message in caplog.messages) == ["2", "4", "5"]


def test_a_flood_of_bad_lines_is_counted_not_printed(tmp_path, caplog):
    load(save(tmp_path, json_lines(entry(FIRST)) + "{\x1b\n" * 250))
    assert len(caplog.messages) == 101
    assert "and 150 more lines" in caplog.messages[-1]
    assert "\x1b" not in "".join(caplog.messages)


def test_a_file_in_which_nothing_matches_shows_what_was_seen_and_expected(tmp_path):
    with pytest.raises(FileError) as error:
        load(save(tmp_path, json_lines(entry(FIRST, topic="other/a"), entry({"ts": T, "temp": 1}))))
    seen, expected = str(error.value).split("Expected:")
    assert "other/a" in seen
    assert '"temp": 1' in seen
    assert "t/{device}  json with v, ts" in expected
    assert "1 x no sensor listens to the topic" in expected
    assert '1 x s: the message has no value for "v"' in expected
