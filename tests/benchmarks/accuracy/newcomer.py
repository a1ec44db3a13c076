"""What a newcomer gets: the nearest preset with only the site's facts, then `kalmq tune` without truth."""

import math
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from tests.benchmarks.accuracy import rivals, sites
from tests.benchmarks.accuracy.recordings import Message, Truth
from tests.benchmarks.accuracy.scoring import Figure, metres_a_degree, replay, rmse, write_recording


class Rival(NamedTuple):
    name: str
    locate: Callable[[str, list[Message]], Truth]
    allowed: float
    """How many times its error kalmq's may be, as printed and tuned."""


RAW = Rival("raw fixes", rivals.raw_fixes, 1.1)
CENTROID = Rival("weighted centroid", rivals.centroid, 1.25)
SQUARES = Rival("least squares", rivals.least_squares, 1.25)
SQUARES_3D = Rival("least squares with z", partial(rivals.least_squares, axes=3), 1.5)
# The runs of each recording, its rival, and a further limit on their mean error after tuning.
RECORDINGS = {
    "uwb-outdoor": (sites.uwb_outdoor, SQUARES, 0.55),
    "plaza": (sites.plaza, SQUARES, 1.0),
    "plaza with odometry": (sites.plaza_with_odometry, SQUARES, 0.45),
    "uwb-trolley": (sites.uwb_trolley, SQUARES, 0.085),
    "uwb-indoor with odometry": (sites.uwb_indoor, SQUARES, 0.06),
    "hand-held tag, simulated": (sites.hand_held, SQUARES_3D, math.inf),
    "ble": (sites.ble, CENTROID, 2.2),
    "ble-flat": (sites.ble_flat, CENTROID, math.inf),
    "gps-city": (sites.gps_city, RAW, 9.3),
    "gps-phone": (sites.gps_phone, RAW, math.inf),
    "drive-highway": (sites.drive_highway, RAW, math.inf),
}
HALVES = {"first": slice(6), "last": slice(6, None), "even": slice(0, None, 2), "odd": slice(1, None, 2)}
INSIDE_95 = 5.991


class Result(NamedTuple):
    error: float
    coverage: float
    """The percentage of estimates whose published 95% ellipse holds the truth."""
    ratio: float
    """RMS error over RMS published std."""


def _errors(times, places, truth: Truth, geographic: bool):
    """In metres, with the rows that have a truth and the metres in a unit of each."""
    rows = (times >= truth.time[0]) & (times <= truth.time[-1])
    unit = metres_a_degree(places[rows, 0]) if geographic else np.ones((rows.sum(), 2))
    return (places[rows] - truth.at(times[rows])) * unit, rows, unit


def judge(estimates: list[dict], truth: Truth) -> Result:
    names = list(estimates[0]["state"])[:2]
    times = np.array([each["time"] for each in estimates])
    places = np.array([[each["state"][name] for name in names] for each in estimates])
    error, rows, unit = _errors(times, places, truth, names[0] == "lat")
    covariance = np.array([each["covariance"] for each in estimates])[rows, :2, :2]
    covariance *= unit[:, None] * unit[:, :, None]
    inside = np.einsum("ni,nij,nj->n", error, np.linalg.inv(covariance), error) <= INSIDE_95
    std = np.sqrt(np.trace(covariance, axis1=1, axis2=2).mean())
    return Result(rmse(error), 100 * inside.mean(), rmse(error) / std)


def rival_error(rival: Rival, run: sites.Run) -> float:
    found = rival.locate(run.config, run.messages)
    return rmse(_errors(found.time, found.values, run.truth, rival is RAW)[0])


def tuned(run: sites.Run) -> tuple[str, float]:
    """The configuration, and the seconds that it took."""
    with tempfile.TemporaryDirectory() as folder:
        config, recording = Path(folder, "kalmq.yaml"), Path(folder, "recording.jsonl")
        config.write_text(run.config)
        write_recording(recording, run.messages)
        start, command = time.monotonic(), [sys.executable, "-m", "kalmq", "tune", config, recording]
        return subprocess.run(
            command, capture_output=True, text=True, check=True
        ).stdout, time.monotonic() - start


def table(data: Path) -> Iterator[Figure]:
    for name, (runs, rival, tuned_limit) in RECORDINGS.items():
        before, after, seconds, theirs = [], [], [], []
        for run in runs(data):
            text, took = tuned(run)
            before.append(judge(replay(run.config, run.messages), run.truth))
            after.append(judge(replay(text, run.messages), run.truth))
            seconds.append(took)
            theirs.append(rival_error(rival, run))
        old, new = (Result(*np.mean(results, axis=0)) for results in (before, after))
        limit = rival.allowed * np.mean(theirs)
        yield Figure(f"{name}: {rival.name}", np.mean(theirs))
        yield Figure(f"{name}: preset", old.error, limit=limit)
        yield Figure(f"{name}: preset, coverage", old.coverage, "%", least=85)
        yield Figure(f"{name}: tuned", new.error, limit=min(limit, tuned_limit))
        yield Figure(f"{name}: tuned, coverage", new.coverage, "%", least=85)
        # The simulated anchors are far better than the preset's budget allows for.
        least = None if runs is sites.hand_held else 0.5
        yield Figure(f"{name}: tuned, error over std", new.ratio, "×", limit=1.7, least=least)
        worst = max(b.error / a.error for a, b in zip(before, after, strict=True))
        yield Figure(f"{name}: tuned over preset, worst run", worst, "×", limit=1.1)
        yield Figure(f"{name}: tuning, longest run", max(seconds), "s")


def ble_halves(data: Path) -> Iterator[Figure]:
    """The preset with six of the twelve receivers."""
    for name, receivers in HALVES.items():
        runs = list(sites.ble(data, receivers))
        ours = Result(*np.mean([judge(replay(run.config, run.messages), run.truth) for run in runs], axis=0))
        theirs = np.mean([rival_error(CENTROID, run) for run in runs])
        yield Figure(f"{name}: {CENTROID.name}", theirs)
        yield Figure(f"{name}: preset", ours.error, limit=CENTROID.allowed * theirs)
        yield Figure(f"{name}: preset, coverage", ours.coverage, "%", least=85)
