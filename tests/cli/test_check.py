"""`kalmq check`: a fault of any layer shows, with its line."""

import sys

import pytest

from kalmq.cli.main import main

CONFIG = """\
mqtt: {client_id: kalmq}
filters:
  tanks:
    model:
      states:
        level: {noise: 0.01}
    sensors:
      sonar:
        topic: tanks/{device}
        fields:
          depth: {measures: level, std: 0.1}
"""


@pytest.fixture
def check(tmp_path, monkeypatch, capsys, caplog):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["kalmq", "check", "tanks.yaml"])

    def run(text):
        (tmp_path / "tanks.yaml").write_text(text)
        with pytest.raises(SystemExit) as ended:
            main()
        output, errors = capsys.readouterr()
        return ended.value.code, output, errors + caplog.text

    return run


def test_valid_file_is_summed_up_and_nothing_is_created(check, tmp_path):
    status, output, errors = check(CONFIG)
    assert status == 0
    assert output.splitlines() == [
        "tanks.yaml: ok",
        "  tanks: estimates level from sonar",
        "    publishes fused/tanks/{device}",
        "  subscribes to tanks/+",
    ]
    assert "warning" not in errors
    assert [path.name for path in tmp_path.iterdir()] == ["tanks.yaml"]


@pytest.mark.parametrize(
    ("old", "new", "line", "words"),
    [
        ("noise", "nose", 6, 'Did you mean "noise"'),
        ("measures: level", "measures: levl", 11, 'Did you mean "level"'),
        ("std: 0.1", "std: 0.1, unit: kg, to: m", 11, "kg"),
        ("tanks/{device}", "fused/tanks/{device}", 9, "fused/"),
        ("client_id: kalmq", "username: me, password_file: absent", 1, "cannot be read"),
        ("client_id: kalmq", "username: me, password: !secret mqtt", 1, "${NAME}"),
        ("{noise: 0.01}", "!include level.yaml", 6, "no YAML tags"),
        ("mqtt: {client_id: kalmq}", "store: mysql://db", 1, "sqlite"),
    ],
)
def test_fault_exits_2_with_file_and_line(check, old, new, line, words):
    status, output, errors = check(CONFIG.replace(old, new))
    assert (status, output) == (2, "")
    assert errors.startswith(f"tanks.yaml:{line}: ")
    assert words in errors


def test_state_that_no_sensor_sees_is_a_warning(check):
    status, _, errors = check(CONFIG.replace("    sensors:", "        sludge: {noise: 1}\n    sensors:"))
    assert status == 0
    assert "tanks.yaml:7: warning: " in errors
    assert "sludge" in errors


@pytest.mark.parametrize(
    ("topic", "words"),
    [
        ("tanks/+", "one device"),
        ("tanks/{tank}/depth", "one device"),
        ("tanks/*/depth", 'Did you mean "tanks/+/depth"'),
        ("tanks/+\n        device: {id: big}", None),
        ("tanks/#\n        device: serial", None),
        ("tanks/big", None),
    ],
)
def test_a_topic_that_is_probably_not_meant_is_a_warning(check, topic, words):
    status, _, errors = check(CONFIG.replace("tanks/{device}", topic))
    assert status == 0
    assert ("tanks.yaml:9: warning: " in errors and words in errors) if words else "warning" not in errors
