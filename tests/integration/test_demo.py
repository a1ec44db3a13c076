"""`kalmq demo`, run as a newcomer would."""

import json
import re
import signal
import socket

import pytest
from typer.testing import CliRunner

from kalmq.cli.main import app
from kalmq.demo import scenario
from kalmq.models.resolve import resolve
from kalmq.tools.simulate.traffic import Traffic
from tests.support.clients import Listener
from tests.support.demo import DemoProcess

pytestmark = pytest.mark.slow


def test_demo_moves_off_taken_ports_beats_its_gps_and_leaves_nothing_behind(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        options = (f"--mqtt-port={port}", f"--http-port={port}", "--devices=2", "--duration=6")
        with DemoProcess(tmp_path, *options) as demo:
            with Listener(demo, demo.topic) as heard:
                assert {estimate["filter"] for estimate in heard.json(5)} == {"rovers"}
            assert demo.process.wait(120) == 0
    assert demo.output().count(f"Port {port} is not free") == 2
    rows = re.findall(r"rover-\d +(\S+) m +(\S+) m +learning +\w+", demo.output())
    assert len(rows) == 2, demo.output()
    assert all(float(fused) < 0.6 * float(raw) for raw, fused in rows)
    assert [path.name for path in tmp_path.iterdir()] == ["demo.txt"]


def test_conditions_and_verdicts_find_the_planted_faults_and_blame_no_healthy_rover(tmp_path):
    spec = resolve(scenario.configuration("embedded", 0))[scenario.FILTER]
    pieces = Traffic([(spec, scenario.plan(8, seed=0))]).instalments(45)
    recording, report = tmp_path / "demo.jsonl", tmp_path / "report.json"
    recording.write_bytes(b"".join(sent.line() for piece in pieces for sent in piece))
    arguments = ["replay", scenario.CONFIG_FILE, recording, "--report", report]
    CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    sensors = json.loads(report.read_text())["sensors"]
    conditions, verdicts = (
        {(each["device"], each["sensor"], each[key]) for each in sensors if each[key] != "ok"}
        for key in ("condition", "verdict")
    )
    assert conditions == {
        ("rover-3", "gps", "noisy"),
        ("rover-5", "gps", "stuck"),
        ("rover-6", "beacon", "silent"),
    }
    assert ("rover-4", "gps", "biased") in verdicts
    assert {device for device, _, _ in verdicts} == {"rover-3", "rover-4", "rover-5", "rover-6"}


def test_ctrl_c_ends_the_demo_with_its_table(tmp_path):
    with DemoProcess(tmp_path, "--devices=1") as demo:
        with Listener(demo, demo.topic) as heard:
            heard.wait(1)
        demo.process.send_signal(signal.SIGINT)
        assert demo.process.wait(60) == 0
    assert "rover-1" in demo.output()
    assert "Traceback" not in demo.output()
