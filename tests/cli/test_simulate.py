"""`kalmq simulate`, and the ways in which any command can end."""

import gzip
import json
import signal
import subprocess
import sys
import time
from importlib.metadata import version

import pytest
from typer.testing import CliRunner

from kalmq.cli.main import app
from tests.support.clients import Listener
from tests.support.needs import require

KALMQ = [sys.executable, "-m", "kalmq"]
CONFIG = """
mqtt: {url: "${BROKER:-embedded}"}
filters:
  tanks:
    model: {states: {level: {noise: 0.01, initial: 2, initial_std: 0.5}}}
    sensors:
      sonar:
        topic: site/+/tank-{device}
        time: meta.ts
        fields:
          data.depth: {measures: level, std: 0.1, unit: cm, to: m}
"""


@pytest.fixture
def config(tmp_path):
    path = tmp_path / "tanks.yaml"
    path.write_text(CONFIG)
    return str(path)


def invoke(*arguments):
    result = CliRunner().invoke(app, arguments, catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


def test_replayed_recording_lands_nearer_its_truth_than_the_readings(config, tmp_path):
    recording = tmp_path / "run.jsonl"
    invoke("simulate", config, "-o", str(recording), "--late=0.2", "--duplicates=0.1", "--outliers=0.01")
    lines = [json.loads(line) for line in recording.read_text().splitlines()]
    truth = {
        (each["device"], each["time"]): each["state"]["level"] for each in (line["truth"] for line in lines)
    }
    assert len(truth) == 3 * 300
    raw = sorted(
        abs(line["payload"]["data"]["depth"] / 100 - line["truth"]["state"]["level"]) for line in lines
    )
    estimates = map(json.loads, invoke("replay", config, str(recording)).splitlines())
    fused = sorted(abs(each["state"]["level"] - truth[each["device"], each["time"]]) for each in estimates)
    assert raw[len(raw) // 2] == pytest.approx(0.0674, rel=0.15)
    assert fused[len(fused) // 2] < 0.03


def test_seed_decides_the_recording(config):
    one, same, other = (invoke("simulate", config, "--duration=5s", f"--seed={seed}") for seed in (4, 4, 5))
    assert one == same != other


def test_output_named_gz_is_compressed(config, tmp_path):
    invoke("simulate", config, "--duration=2", "-o", str(tmp_path / "run.jsonl.gz"))
    with gzip.open(tmp_path / "run.jsonl.gz", "rt") as file:
        assert file.read() == invoke("simulate", config, "--duration=2")


def test_output_may_not_be_the_configuration(config):
    assert CliRunner().invoke(app, ["simulate", config, "-o", config]).exit_code == 2
    assert invoke("simulate", config, "--duration=1").count("\n") == 3


@pytest.mark.slow
def test_live_traffic_reaches_the_broker_and_never_before_its_stamp(config, broker, monkeypatch, tmp_path):
    monkeypatch.setenv("BROKER", broker.url)
    recording = tmp_path / "live.jsonl"
    options = ["--live", "--duration=1.5", "--rate=10", "-o", recording]
    early = []

    class Timed(Listener):
        def hear(self, topic, payload):
            early.append(json.loads(payload)["meta"]["ts"] - time.time())
            super().hear(topic, payload)

    with Timed(broker, "site/#") as heard:
        subprocess.run([*KALMQ, "simulate", config, *options], check=True, timeout=120)
        payloads = heard.json(45)
    assert payloads == [json.loads(line)["payload"] for line in recording.read_text().splitlines()]
    assert max(early) < 0.15


@pytest.mark.slow
@pytest.mark.parametrize("ending", ["closed pipe", "Ctrl-C"])
def test_interrupted_command_ends_without_a_word(config, ending):
    command = [*KALMQ, "simulate", config, "--duration=1000d"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        assert process.stdout.readline()
        if ending == "Ctrl-C":
            process.send_signal(signal.SIGINT)
            process.stdout.read()
        process.stdout.close()
        assert process.stderr.read().strip() == b""
        assert process.wait(60) == (130 if ending == "Ctrl-C" else 1)


@pytest.mark.slow
def test_full_disk_is_one_line(config):
    require(sys.platform == "linux", "/dev/full")
    result = subprocess.run([*KALMQ, "simulate", config, "-o", "/dev/full"], capture_output=True, text=True)
    assert (result.returncode, result.stderr) == (1, "No space left on device\n")


def test_version_is_the_packages():
    assert invoke("--version") == f"kalmq {version('kalmq')}\n"


def test_listing_the_commands_loads_no_heavy_library():
    script = "import sys, kalmq.cli.main; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    assert not {"llvmlite", "sympy", "scipy", "pint", "amqtt", "matplotlib"} & set(loaded.split())
