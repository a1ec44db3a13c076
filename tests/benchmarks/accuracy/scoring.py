"""Replays messages with the `kalmq` command, and compares its estimates with the truth."""

import json
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
from geographiclib.constants import Constants

from tests.benchmarks.accuracy.recordings import Message, Truth

CONFIGS = Path(__file__).parent / "configs"
# A filter that stays silent where it is unsure must not score better for it.
LEAST_COVERAGE = 0.95


class Figure(NamedTuple):
    name: str
    value: float
    unit: str = "m"
    limit: float | None = None
    """What the value must not exceed. None for a figure that is only reported."""
    least: float | None = None

    @property
    def missed(self) -> bool:
        over = self.limit is not None and not self.value <= self.limit
        return over or (self.least is not None and not self.value >= self.least)


def write_recording(path: Path, messages: list[Message]) -> None:
    lines = (json.dumps({"topic": message.topic, "payload": message.payload}) for message in messages)
    path.write_text("\n".join(lines) + "\n")


def replay(config: str, messages: list[Message], *flags: str) -> list[dict]:
    """`config` is the text of a configuration, or the name of one in `CONFIGS`."""
    with tempfile.TemporaryDirectory() as folder:
        recording, file = Path(folder) / "recording.jsonl", Path(folder) / "kalmq.yaml"
        file.write_text(config if "\n" in config else (CONFIGS / f"{config}.yaml").read_text())
        write_recording(recording, messages)
        command = [sys.executable, "-m", "kalmq", "replay", file, recording, *flags]
        done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"kalmq replay exited with {done.returncode} on {config}:\n{done.stderr}")
    estimates = [json.loads(line) for line in done.stdout.splitlines()]
    if len(estimates) < LEAST_COVERAGE * len(messages):
        raise RuntimeError(f"{config}: only {len(estimates)} estimates for {len(messages)} messages")
    return estimates


def track(estimates: list[dict], names: tuple[str, ...], start: float, end: float) -> Truth:
    """The named states of the estimates from `start` to `end`."""
    inside = [estimate for estimate in estimates if start <= estimate["time"] <= end]
    values = [[estimate["state"][name] for name in names] for estimate in inside]
    return Truth(np.array([estimate["time"] for estimate in inside]), np.array(values))


def errors(estimates: list[dict], truth: Truth, names: tuple[str, ...] = ("x", "y")) -> np.ndarray:
    """Each estimate less the truth interpolated at its time, where there is truth."""
    found = track(estimates, names, truth.time[0], truth.time[-1])
    return found.values - truth.at(found.time)


def rmse(error: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.sum(error**2, axis=1))))


def metres_a_degree(lat: np.ndarray) -> np.ndarray:
    """Of latitude and of longitude, a row for each latitude."""
    e2, lat = Constants.WGS84_f * (2 - Constants.WGS84_f), np.radians(lat)
    squeeze = 1 - e2 * np.sin(lat) ** 2
    return np.radians(Constants.WGS84_a) * np.column_stack(
        [(1 - e2) / squeeze**1.5, np.cos(lat) / squeeze**0.5]
    )


def horizontal_errors(found: Truth, truth: Truth) -> np.ndarray:
    """Metres east and north from an Earth-centred truth to each latitude and longitude."""
    lat, lon = np.radians(found.values).T
    e2 = Constants.WGS84_f * (2 - Constants.WGS84_f)
    radius = Constants.WGS84_a / np.sqrt(1 - e2 * np.sin(lat) ** 2)
    up = np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    east = np.column_stack([-np.sin(lon), np.cos(lon), np.zeros_like(lon)])
    gap = radius[:, None] * up * [1, 1, 1 - e2] - truth.at(found.time)
    return np.column_stack([np.sum(gap * axis, axis=1) for axis in (east, np.cross(up, east))])


def pull(values: np.ndarray, healthy: np.ndarray, disturbed: np.ndarray) -> float:
    """The furthest that a disturbance moves a series from the healthy thermometer.

    The two differ by a steady offset, which is taken from the 60 readings before the disturbance.
    """
    first = np.flatnonzero(disturbed)[0]
    gap = values - healthy
    return float(np.abs(gap[disturbed] - gap[first - 60 : first].mean()).max())
