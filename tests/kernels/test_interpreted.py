"""kalmq as plain Python against kalmq as machine code, and when it falls back to the first."""

import json
import os
import subprocess
import sys

import numpy as np
import pytest
from typer.testing import CliRunner

from kalmq.cli.main import app
from kalmq.config.presets import presets

MODELS = {name: preset.text for name, preset in presets().items() if preset.family == "models"}
KALMQ = "from kalmq.cli.main import main; main()"
WITHOUT_LLVMLITE = "import sys; sys.modules['llvmlite'] = None"
DENY_WRITE_EXECUTE = """
import ctypes, sys
PR_SET_MDWE = 65
if sys.platform != "linux" or ctypes.CDLL(None).prctl(PR_SET_MDWE, *map(ctypes.c_ulong, (1, 0, 0, 0))):
    sys.exit(77)
"""
STORED_RUN = """
import json, sys
from kalmq.config.loader import parse_yaml
from kalmq.payloads.messages import Messages
from kalmq.store.opening import open_store
from tests.support.shards import Rig

config, recording, url, start, stop = sys.argv[1:]
entries = [json.loads(line) for line in open(recording)][int(start) : int(stop)]
rig = Rig(open_store(url), parse_yaml(open(config).read(), name=config)[0])
for index, entry in enumerate(entries):
    batch = Messages()
    batch.add(entry["topic"], json.dumps(entry["payload"]).encode(), int(entry["received"] * 1e9))
    rig.shard.process(rig.setup.intake.decode(batch).readings)
    for topic, payload, *_ in rig.shard.commit():
        print(payload.decode())
    if index == len(entries) // 2:
        rig.shard.save(delivered=True)
# It ends as in a crash, with half of its readings in snapshots and half in the journal.
"""


def python(code, *arguments, interpret=False):
    environment = os.environ | {"KALMQ_INTERPRET": str(int(interpret))}
    command = [sys.executable, "-c", code, *map(str, arguments)]
    result = subprocess.run(command, env=environment, text=True, capture_output=True)
    if result.returncode == 77:
        pytest.skip("needs Linux 6.3")
    assert result.returncode == 0, result.stderr
    return [json.loads(line) for line in result.stdout.splitlines()], result.stderr


def simulated(folder, name, *options):
    config, recording = folder / "kalmq.yaml", folder / "recording.jsonl"
    config.write_text(MODELS[name])
    result = CliRunner().invoke(app, ["simulate", str(config), "-o", str(recording), *options])
    assert result.exit_code == 0, result.output
    return config, recording


def assert_same(found, expected):
    assert len(found) == len(expected) > 0
    for one, other in zip(found, expected, strict=True):
        assert [one[key] for key in ("device", "seq", "outcome")] == [
            other[key] for key in ("device", "seq", "outcome")
        ]
        for part in ("state", "std"):
            np.testing.assert_allclose(list(one[part].values()), list(other[part].values()), 1e-9, 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_a_fleet_with_late_readings_gets_the_same_estimates_and_each_continues_the_others_store(
    name, tmp_path
):
    inertial = name in ("imu", "ins")
    timing = ("--duration", "4s", "--rate", "10", "--delay", "0.3s") if inertial else ("--duration", "40s")
    faults = "--late", "0.2", "--outliers", "0.03", "--duplicates", "0.03"
    files = simulated(tmp_path, name, "--devices", "2", *timing, *faults)
    count = len(files[1].read_text().splitlines())

    def run(store, start, stop, interpret):
        return python(STORED_RUN, *files, f"sqlite:///{tmp_path / store}", start, stop, interpret=interpret)[
            0
        ]

    expected = run("compiled", 0, count, False)
    assert len(expected) > count / 3
    assert_same(run("interpreted", 0, count, True), expected)
    thirds = [0, count // 3, 2 * count // 3, count]
    taking_turns = [each for turn in range(3) for each in run("both", *thirds[turn : turn + 2], turn == 1)]
    assert_same(taking_turns, expected)


@pytest.mark.parametrize(
    ("obstacle", "words"),
    [(WITHOUT_LLVMLITE, "llvmlite is not installed"), (DENY_WRITE_EXECUTE, "MemoryDenyWriteExecute")],
    ids=["without llvmlite", "no new code"],
)
def test_where_machine_code_cannot_run_one_line_says_so_and_python_does_the_work(obstacle, words, tmp_path):
    files = simulated(tmp_path, "constant_velocity", "--duration", "10s")
    found, log = python(f"{obstacle}\n{KALMQ}", "replay", *files)
    assert_same(found, python(KALMQ, "replay", *files)[0])
    (line,) = (line for line in log.splitlines() if "plain Python" in line)
    assert words in line and "milliseconds" in line
