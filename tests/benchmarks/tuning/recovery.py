"""Tunes from values that are 30 times wrong, on simulated fleets and on real recordings."""

import itertools
import json
import re
import resource
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from typer.testing import CliRunner

from kalmq.cli.main import app
from kalmq.engine.batch import Readings
from kalmq.tools.tune.tuner import Tuner
from tests.benchmarks.accuracy import recordings
from tests.benchmarks.accuracy.scoring import CONFIGS, LEAST_COVERAGE, errors, rmse, write_recording
from tests.benchmarks.tuning.fleets import Fleet

WRONG = 30.0
# A plain EKF that is given the starting position, with noise values chosen by trial against the truth.
BASELINES = {"A1": 0.848, "A2": 0.626, "B3": 0.348, "B4": 0.303, "indoor": 0.078}


def wrong_starts(fleet: Fleet) -> Iterator[dict[str, float]]:
    """Eight mixes of too large and too small, among them all four of process against sensor noise."""
    sensors = [name for name in fleet.truth if name not in fleet.process]
    for process, *others in itertools.product((WRONG, 1 / WRONG), repeat=3):
        yield dict.fromkeys(fleet.process, process) | dict(zip(sensors, itertools.cycle(others)))


def worst_error(fleet: Fleet, readings: Readings, start: dict[str, float]) -> float:
    """The largest relative error among the tuned values."""
    tuner = Tuner(fleet.text(**start))
    (name,) = tuner.specs
    (report,) = tuner.tune({name: readings}).filters
    found = [setting.after for setting in report.settings]
    return float(np.abs(np.array(found) / list(fleet.truth.values()) - 1).max())


def kalmq(*arguments: object) -> tuple[str, float]:
    """The command's output, and the CPU seconds that it took."""

    def used() -> float:
        usage = resource.getrusage(resource.RUSAGE_CHILDREN)
        return usage.ru_utime + usage.ru_stime

    before = used()
    done = subprocess.run(
        [sys.executable, "-m", "kalmq", *map(str, arguments)], capture_output=True, text=True
    )
    if done.returncode:
        raise RuntimeError(f"kalmq {arguments[0]} failed:\n{done.stderr}")
    return done.stdout, used() - before


def replays_per_tune(fleet: Fleet, readings: int) -> tuple[float, float]:
    """CPU seconds of `kalmq tune` from a wrong start, and of `kalmq replay`, on one recording."""
    devices = 20
    with tempfile.TemporaryDirectory() as folder:
        right, wrong, recording = (Path(folder, name) for name in ("right.yaml", "wrong.yaml", "in.jsonl"))
        right.write_text(fleet.text())
        wrong.write_text(
            fleet.text(**{name: WRONG if name not in fleet.process else 1 / WRONG for name in fleet.truth})
        )
        duration = readings / devices / len(fleet.rates)
        recording.write_text(kalmq("simulate", right, "--devices", devices, "--duration", duration)[0])
        replays = [kalmq("replay", right, recording)[1] for _ in range(3)]
        return kalmq("tune", wrong, recording)[1], float(np.median(replays))


def tuned_error(data: Path, run: str, process: float, sensor: float) -> float:
    """The error on a UWB run, after tuning on it from the usual values times a factor."""

    def scale(match: re.Match[str]) -> str:
        return f"{match[1]}: {float(match[2]) * (sensor if match[1] == 'std' else process):.3g}"

    indoor = run == "indoor"
    messages, truth = recordings.uwb_indoor(data) if indoor else recordings.uwb_outdoor(data, run)
    usual = (CONFIGS / f"uwb-{'indoor' if indoor else 'outdoor'}.yaml").read_text()
    with tempfile.TemporaryDirectory() as folder:
        config, recording = Path(folder, "kalmq.yaml"), Path(folder, "in.jsonl")
        config.write_text(re.sub(r"\b(noise|heading_noise|std): ([\d.]+)", scale, usual))
        write_recording(recording, messages)
        for command in (["tune", config, recording, "-o", config], ["replay", config, recording]):
            result = CliRunner().invoke(app, list(map(str, command)), catch_exceptions=False)
            if result.exit_code:
                raise RuntimeError(result.output)
    estimates = [json.loads(line) for line in result.stdout.splitlines()]
    return rmse(errors(estimates, truth)) if len(estimates) >= LEAST_COVERAGE * len(messages) else np.inf
