"""One function per recording: it replays, scores and states the limits."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from kalmq.config.presets import preset
from tests.benchmarks.accuracy import recordings
from tests.benchmarks.accuracy.scoring import Figure, errors, horizontal_errors, pull, replay, rmse, track

# The authors' least squares, and their error-state filter with an IMU.
UWB_PUBLISHED = {"A1": (1.038, 1.116), "A2": (1.905, 0.986), "B3": (0.522, 0.600), "B4": (0.447, 0.484)}
# A plain EKF that is given the starting position.
BLE_BASELINES = {"straight_01": 3.53, "straight_05": 1.91, "rectangular": 3.32}
BLE_VARIANTS = {"ble-plain": "the baseline's EKF and values", "ble-site": "kept on the site"}
COURSE_LIMITS = {"x": 0.11, "y": 0.11, "vx": 0.52, "vy": 0.52}
CUT_FROM_S, CUT_TO_S = 25, 45


def uwb_outdoor(data: Path) -> Iterator[Figure]:
    live, smoothed = [], []
    for run, published in UWB_PUBLISHED.items():
        messages, truth = recordings.uwb_outdoor(data, run)
        live.append(rmse(errors(replay("uwb-outdoor", messages), truth)))
        smoothed.append(rmse(errors(replay("uwb-outdoor", messages, "--smooth"), truth)))
        yield Figure(run, live[-1], limit=min(published))
        yield Figure(f"{run}, smoothed", smoothed[-1], limit=live[-1])
    yield Figure("mean", float(np.mean(live)), limit=0.54)
    yield Figure("mean, smoothed", float(np.mean(smoothed)), limit=float(np.mean(live)))


def uwb_indoor(data: Path) -> Iterator[Figure]:
    messages, truth = recordings.uwb_indoor(data)
    live = rmse(errors(replay("uwb-indoor", messages), truth))
    yield Figure("live", live, limit=0.08)
    yield Figure("smoothed", rmse(errors(replay("uwb-indoor", messages, "--smooth"), truth)), limit=live)


def drive_highway(data: Path) -> Iterator[Figure]:
    messages, truth = recordings.drive_highway(data)
    whole = truth.time[0], truth.time[-1]
    cut = messages[0].time + CUT_FROM_S, messages[0].time + CUT_TO_S

    def score(estimates: list[dict], span: tuple[float, float]) -> float:
        return rmse(horizontal_errors(track(estimates, ("lat", "lon"), *span), truth))

    fixes = [{"time": time, "state": payload} for time, topic, payload in messages if topic.endswith("ublox")]
    yield Figure("the better receiver's own fixes", score(fixes, whole))
    yield Figure("all fixes", score(replay("drive-highway", messages), whole), limit=1.6)
    kept = [item for item in messages if "lat" not in item.payload or not cut[0] <= item.time <= cut[1]]
    estimates = replay("drive-highway", kept)
    yield Figure("with the cut, whole drive", score(estimates, whole), limit=1.6)
    yield Figure("with the cut, during it", score(estimates, cut), limit=1.6)


def ble(data: Path) -> Iterator[Figure]:
    for walk, baseline in BLE_BASELINES.items():
        messages, truth = recordings.ble(data, walk)
        yield Figure(walk, rmse(errors(replay("ble", messages), truth)), limit=baseline)
        for config, label in BLE_VARIANTS.items():
            yield Figure(f"{walk}, {label}", rmse(errors(replay(config, messages), truth)))


def motes(data: Path) -> Iterator[Figure]:
    for pair in recordings.MOTE_PAIRS:
        messages, temperatures, labels = recordings.motes(data, pair)
        disturbed = labels.any(axis=1)
        healthy = temperatures[:, labels.sum(axis=0).argmin()]
        mean = temperatures.mean(axis=1)
        yield Figure(f"{pair}, pull on the plain mean", pull(mean, healthy, disturbed), "°C")
        for label, config in (("given noise", "motes"), ("the preset", preset("thermometers").text)):
            newest = {each["time"]: each["state"]["temperature"] for each in replay(config, messages)}
            fused = np.array([newest.get(time, np.nan) for time in recordings.mote_times(len(healthy))])
            yield Figure(f"{pair}, {label}: pull", pull(fused, healthy, disturbed), "°C", limit=0.5)
            # A filter that ignored its sensors would not be pulled either.
            following = float(np.sqrt(np.nanmean((fused - mean)[~disturbed] ** 2)))
            yield Figure(f"{pair}, {label}: RMS from the plain mean when undisturbed", following, "°C")


def lidar_radar(data: Path) -> Iterator[Figure]:
    messages, truth = recordings.lidar_radar(data)
    error = errors(replay("lidar-radar", messages), truth, tuple(COURSE_LIMITS))
    for column, (name, limit) in enumerate(COURSE_LIMITS.items()):
        yield Figure(name, rmse(error[:, [column]]), "m/s" if name.startswith("v") else "m", limit)
