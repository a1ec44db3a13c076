"""The presets imu and ins, as printed, on real recordings."""

import json
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.spatial.transform import Rotation

from tests.benchmarks.accuracy.scoring import Figure
from tests.support.fusion import make_engine
from tests.support.inertial import (
    attitude_errors,
    live_against_sorted,
    metres,
    preset_spec,
    readings_of,
    rows_of,
    track,
)

_UNITS = {"gyro": "rad_s", "accel": "m_s2", "mag": "uT"}
_END_ERRORS = {
    ("car", False): (5, 45),
    ("car", True): (3.8, 12),
    ("walk", False): (3.6, 42.3),
    ("highway", False): (1.2, 12.45),
    ("highway", True): (None, None),
}
"""Targets after 10 s and 30 s, by recording and `wheeled`. They are for positions alone."""


def imu_table(frame):
    columns = {key: [f"{key}_{axis}_{unit}" for axis in "xyz"] for key, unit in _UNITS.items()}
    table = {key: np.ascontiguousarray(frame[names]) for key, names in columns.items() if names[0] in frame}
    return {"ts": frame["t_s"].to_numpy()} | table


def gps_table(frame, with_velocity):
    names = {
        "ts": "t_s",
        "lat": "lat_deg",
        "lon": "lon_deg",
        "altitude": "height_m",
        "accuracy": "std_horizontal_m",
    }
    table = {key: frame[name].to_numpy() for key, name in names.items() if name in frame}
    # The highway's receiver reports no accuracy. This is what the filters that it is compared with are told.
    table.setdefault("accuracy", np.full(len(frame), 0.5))
    velocity = frame.reindex(columns=[f"vel_{axis}_m_s" for axis in ("east", "north", "up")]).to_numpy()
    return table | ({"velocity": velocity} if with_velocity else {})


def _rms(errors):
    return np.sqrt(np.mean(np.square(errors), axis=-1))


def _scores(estimate, truth, align=False):
    """Total and inclination. Without a magnetometer, the first 100 rows set the heading."""
    if align:
        offset = np.angle(np.exp(1j * np.radians(attitude_errors(estimate[:100], truth[:100])[1])).sum())
        estimate = Rotation.from_rotvec([0, 0, -offset]) * estimate
    return _rms(attitude_errors(estimate, truth))[::2]


def _covered(estimates, rows, truth):
    """The share of rows whose true roll and pitch lie within the 95% ellipse of the published ones."""
    _, pitch, roll = truth.as_euler("ZYX", degrees=True).T
    misses = {
        "roll": (estimates.mean["roll"][rows] - roll + 180) % 360 - 180,
        "pitch": estimates.mean["pitch"][rows] + pitch,
    }
    return np.mean(sum((miss / estimates.std[name][rows]) ** 2 for name, miss in misses.items()) < 5.991)


def _trial(spec, frame):
    import vqf

    table, rows = imu_table(frame), np.flatnonzero(frame["scored"] > 0)
    truth = Rotation.from_quat(frame[[f"true_q{part}" for part in "xyzw"]].to_numpy()[rows])
    blind = {key: column for key, column in table.items() if key != "mag"}
    live, smoothed, without = track(spec, imu=table), track(spec, True, imu=table), track(spec, imu=blind)
    samples, step = [table[key].copy() for key in _UNITS], float(np.median(np.diff(table["ts"])))
    peer, offline = vqf.VQF(step).updateBatch(*samples), vqf.offlineVQF(*samples, step)
    peers = [
        Rotation.from_quat(q[rows][:, [1, 2, 3, 0]])
        for q in (peer["quat9D"], peer["quat6D"], offline["quat9D"])
    ]
    found = [
        [*_scores(first, truth), _scores(second, truth, True)[0], _scores(third, truth)[1]]
        for first, second, third in ([one.rotation[rows] for one in (live, without, smoothed)], peers)
    ]
    return [*found[0], *found[1], 100 * _covered(live, rows, truth)]


def attitude(data: Path) -> Iterator[Figure]:
    spec = preset_spec("imu")
    trials = np.array(
        [_trial(spec, pd.read_csv(path)) for path in sorted(data.glob("inertial/attitude/*.gz"))]
    )
    means = trials.mean(axis=0)
    names = ("total", "inclination", "total without the magnetometer", "inclination, smoothed")
    for index, (name, limit) in enumerate(zip(names, (2.3, 0.9, 6.3, 0.7), strict=True)):
        yield Figure(name, means[index], "°", limit)
        yield Figure(f"{name}, VQF", means[4 + index], "°")
    yield Figure("worst trial's total over VQF's", max(trials[:, 0] / trials[:, 4]), "")
    yield Figure("inclination within its 95% region", means[8], "%", least=80)
    yield Figure("the same in the worst trial", trials[:, 8].min(), "%")


def flight(path: Path):
    """The samples, those of them that are scored, and the true roll and pitch at these."""
    table, frame = imu_table(pd.read_csv(path)), pd.read_csv(str(path).replace("_imu", "_truth"))
    rows = np.flatnonzero((table["ts"] >= 10) & (table["ts"] <= frame["t_s"].iloc[-1]))
    roll, pitch = (
        np.interp(table["ts"][rows], frame["t_s"], frame[f"{name}_deg"]) for name in ("roll", "pitch")
    )
    return table, rows, Rotation.from_euler("YX", np.column_stack([-pitch, roll]), degrees=True)


def tilt_errors(estimate, truth):
    """The angle between the true and the estimated vertical, in degrees."""
    ours, theirs = (own.inv().apply([0, 0, 1]) for own in (estimate, truth))
    return np.degrees(np.arccos(np.minimum(np.sum(ours * theirs, axis=1), 1)))


def drones(data: Path) -> Iterator[Figure]:
    import vqf

    spec, flights = preset_spec("imu"), []
    for path in sorted(data.glob("quadrotor/*_imu.csv")):
        table, rows, truth = flight(path)
        live = track(spec, imu=table)
        peer = vqf.VQF(float(np.median(np.diff(table["ts"])))).updateBatch(
            table["gyro"].copy(), table["accel"].copy()
        )
        tilts = (live.rotation[rows], Rotation.from_quat(peer["quat6D"][rows][:, [1, 2, 3, 0]]))
        flights.append([*(_rms(tilt_errors(own, truth)) for own in tilts), 100 * _covered(live, rows, truth)])
    ours, theirs, covered = np.mean(flights, axis=0)
    yield Figure("tilt, VQF", theirs, "°")
    yield Figure("tilt", ours, "°", 1.1 * theirs)
    yield Figure("tilt within its 95% region", covered, "%", least=70)


def recording(data, name):
    return [
        pd.read_csv(next(data.glob(f"inertial/navigation/{name}_{part}.csv*")))
        for part in ("imu", "gnss", "truth")
    ]


def end_errors(spec, imu, gps, truth, runs):
    """For each outage, the error at its last true position, and the square of that in published stds."""
    origin, errors = (gps["lat"][0], gps["lon"][0]), []
    true_time, true_place = truth["t_s"].to_numpy(), metres(truth["lat_deg"], truth["lon_deg"], origin)
    for outages in runs:
        withheld = np.any([(gps["ts"] > start) & (gps["ts"] <= end) for start, end in outages], axis=0)
        found = track(spec, imu=imu, gps=rows_of(gps, ~withheld))
        for _, end in outages:
            row = np.searchsorted(true_time, end, "right") - 1
            at = np.searchsorted(found.time, true_time[row], "right") - 1
            velocity = np.array([found.mean["v_east"][at], found.mean["v_north"][at]])
            lat, lon = found.mean["lat"][at], found.mean["lon"][at]
            miss = (
                metres(lat, lon, origin)[0] + velocity * (true_time[row] - found.time[at]) - true_place[row]
            )
            std = metres(lat + found.std["lat"][at], lon + found.std["lon"][at], (lat, lon))[0]
            errors.append((np.hypot(*miss), np.sum((miss / std) ** 2)))
    return np.array(errors).T


def navigation(data: Path) -> Iterator[Figure]:
    outages, squares = json.loads((data / "inertial/navigation/outages.json").read_text()), []
    for (name, wheeled), limits in _END_ERRORS.items():
        spec, (imu, gnss, truth) = preset_spec("ins", {"wheeled": wheeled}), recording(data, name)
        variants = {"": gps_table(gnss, False), ", with velocity": gps_table(gnss, True)}
        if name == "car":
            variants[", fixes at 1 Hz"] = rows_of(variants[""], slice(None, None, 4))
        for variant, gps in variants.items():
            for length, limit in zip(("10", "30"), limits, strict=True):
                errors, square = end_errors(spec, imu_table(imu), gps, truth, outages[name][length])
                squares += list(square)
                label = f"{name}{', wheeled' * wheeled}{variant}: after {length} s"
                yield Figure(label, _rms(errors), limit=None if variant else limit)
    yield Figure("ends of outages within their 95% region", 100 * np.mean(np.array(squares) < 5.991), "%")


def _cpu_each(work, count):
    times = []
    for _ in range(3):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return min(times) / count * 1e6


def cost(data: Path) -> Iterator[Figure]:
    """Of the engine, in batches of 500 as a busy daemon gets them."""
    from ahrs.filters import Madgwick

    table = imu_table(pd.read_csv(min(data.glob("inertial/attitude/*.gz"))))
    few = [table[key][:10_000] for key in _UNITS]
    peer = _cpu_each(lambda: Madgwick(*few, frequency=285.7), 10_000)
    yield Figure("AHRS Madgwick", peer, "µs")
    imu, gnss, _ = recording(data, "car")
    car = {"imu": imu_table(imu), "gps": gps_table(gnss, True)}
    for label, spec, tables, limit in (
        ("imu", preset_spec("imu"), {"imu": table}, 1 / 10),
        ("ins", preset_spec("ins"), car, 1 / 3),
        ("ins, wheeled", preset_spec("ins", {"wheeled": True}), car, 1 / 3),
    ):
        readings = readings_of(spec, **tables)
        batches = [
            readings.take(rows) for rows in np.array_split(np.arange(len(readings)), len(readings) // 500)
        ]

        def work(spec=spec, batches=batches):
            engine = make_engine(spec)
            for batch in batches:
                engine.process(batch)

        own = _cpu_each(work, len(tables["imu"]["ts"]))
        yield Figure(label, own, "µs")
        yield Figure(f"{label} over Madgwick", own / peer, "", limit)


def through_mosquitto(data: Path) -> Iterator[Figure]:
    imu, gnss, _ = recording(data, "car")
    with tempfile.TemporaryDirectory() as folder:
        gap = live_against_sorted(Path(folder), imu_table(imu), gps_table(gnss, True))
    yield Figure("the car, delayed and with a kill, against the sorted replay", gap, "", limit=1e-9)
