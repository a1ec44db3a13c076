"""Real series of one quantity as a known truth, with seeded noise, and the simple filters to beat."""

import gzip
import json
from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path

import numba
import numpy as np
from scipy.ndimage import median_filter
from scipy.stats import gmean

from kalmq.config.presets import preset
from tests.benchmarks.accuracy.recordings import MOTE_INTERVAL_S, Message, read_rows
from tests.benchmarks.accuracy.scoring import Figure, replay

FILES = {
    "machine": "machine_temperature_system_failure.csv",
    "office": "ambient_temperature_system_failure.csv",
    "road": "TravelTime_387.csv",
}
SETS = {"clean": 1.0, "noisy": 0.97, "spiky": 0.97}
"""The most that the error may be, beside the raw reading's if clean and else the hindsight filter's."""
WORST_SERIES, LEAST_COVERAGE = 1.6, 0.9
FIRST_SCORED = 99


def truths(data: Path) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """By name: rising times in seconds, and the centred running median of five."""
    found = {}
    for name, file in FILES.items():
        rows = read_rows(data / "signals" / file)
        times = [datetime.fromisoformat(row["timestamp"]).replace(tzinfo=UTC).timestamp() for row in rows]
        found[name] = times, [float(row["value"]) for row in rows]
    with gzip.open(next((data / "lorawan").glob("*.gz")), "rt") as lines:
        uplinks = [each for each in map(json.loads, lines) if "temperature" in (each.get("object") or {})]
    found["door"] = [u["_timestamp"] / 1000 for u in uplinks], [u["object"]["temperature"] for u in uplinks]
    rows = read_rows(data / "motes" / "data.csv")
    for mote in sorted({row["mote_id"] for row in rows} - {r["mote_id"] for r in rows if r["label"] == "1"}):
        for quantity in ("temperature", "humidity"):
            values = [float(row[quantity]) for row in rows if row["mote_id"] == mote]
            found[f"mote {mote} {quantity}"] = 1.7e9 + MOTE_INTERVAL_S * np.arange(len(values)), values
    series = {}
    for name, (times, values) in found.items():
        times, first = np.unique(times, return_index=True)
        series[name] = times, median_filter(np.array(values, float)[first], 5, mode="nearest")
    return series


def readings(truth: np.ndarray, kind: str, seed: int) -> tuple[np.ndarray, float]:
    """The truth with the set's noise, and that noise's std."""
    rng, step = np.random.default_rng(seed), np.sqrt(np.mean(np.diff(truth) ** 2))
    std = (0.5 if kind == "clean" else 3) * step
    values = truth + rng.normal(0, std, len(truth))
    spikes = (rng.random(len(truth)) < 0.01) * rng.choice([-60, 60], len(truth)) * step
    return values + (kind == "spiky") * spikes, std


def error(estimates: np.ndarray, truth: np.ndarray) -> float:
    return float(np.sqrt(np.mean((estimates - truth)[FIRST_SCORED:] ** 2)))


def last_few(values: np.ndarray, count: int) -> np.ndarray:
    return np.lib.stride_tricks.sliding_window_view(np.pad(values, (count - 1, 0), "edge"), count)


@numba.njit
def _random_walk(times, values, density, variance, gate):
    out, x, P, rejected = values.copy(), values[0], variance, 0
    for index in range(1, len(values)):
        P += density * (times[index] - times[index - 1])
        miss = values[index] - x
        rejected = rejected + 1 if miss**2 > gate * (P + variance) else 0
        if rejected == 2:
            x, P, rejected = values[index], variance, 0
        elif not rejected:
            x, P = x + P / (P + variance) * miss, P * variance / (P + variance)
        out[index] = x
    return out


def hindsight(times: np.ndarray, values: np.ndarray, std: float, truth: np.ndarray) -> float:
    """The error of the random-walk filter that knows the noise, and is tuned against the truth."""
    # In quarter decades of their squares.
    noises = std / np.sqrt(np.median(np.diff(times))) * 10 ** np.arange(-3, 3, 0.125)
    runs = (
        _random_walk(times, values, noise**2, std**2, gate) for noise in noises for gate in (np.inf, 15.0)
    )
    return min(error(run, truth) for run in runs)


def known_truths(data: Path, seed: int = 0) -> Iterator[Figure]:
    series = truths(data)
    for kind, limit in SETS.items():
        sent = {
            name: readings(truth, kind, seed + index)
            for index, (name, (_, truth)) in enumerate(series.items())
        }
        messages = [
            Message(time, f"sensors/{name}/temperature", {"ts": time, "value": value})
            for name, (times, _) in series.items()
            for time, value in zip(times.tolist(), sent[name][0].tolist(), strict=True)
        ]
        estimates, ratios, inside = replay(preset("random_walk").text, messages), [], []
        for name, (times, truth) in series.items():
            values, std = sent[name]
            own = [each for each in estimates if each["device"] == name]
            mean, spread = (np.array([each[key]["temperature"] for each in own]) for key in ("state", "std"))
            errors = {
                "kalmq": error(mean, truth),
                "raw reading": error(values, truth),
                "median of three": error(np.median(last_few(values, 3), axis=1), truth),
                "moving average of five": error(last_few(values, 5).mean(axis=1), truth),
                "hindsight filter": hindsight(times, values, std, truth),
            }
            unit = errors["raw reading" if kind == "clean" else "hindsight filter"]
            ratios.append({rival: found / unit for rival, found in errors.items()})
            inside.append(np.mean((np.abs(mean - truth) <= 1.96 * spread)[FIRST_SCORED:]))
        for rival in ratios[0]:
            found = gmean([each[rival] for each in ratios])
            yield Figure(f"{kind}, {rival}", found, "×", limit if rival == "kalmq" else None)
        yield Figure(
            f"{kind}, kalmq's worst series", max(each["kalmq"] for each in ratios), "×", WORST_SERIES
        )
        yield Figure(f"{kind}, coverage", float(np.mean(inside)), "", least=LEAST_COVERAGE)
