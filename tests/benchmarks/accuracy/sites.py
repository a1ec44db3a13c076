"""The recordings with a true track as a newcomer would send them: in a preset's topics and fields."""

import csv
import math
from collections.abc import Iterator
from datetime import UTC, datetime
from io import StringIO
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from geographiclib.constants import Constants
from ruamel.yaml import YAML
from scipy.io import loadmat

from kalmq.config.presets import preset
from tests.benchmarks.accuracy import recordings
from tests.benchmarks.accuracy.recordings import Message, Truth, in_time_order
from tests.support import tags

TROLLEY_ANCHORS = [
    (-3.4203, 3.0053),
    (0.0016, 3.011),
    (3.6056, 2.9795),
    (3.6011, -0.0008),
    (3.5674, -3.0087),
    (-0.0072, -2.9652),
    (-3.4673, -2.9587),
    (-3.4858, -0.0098),
]
TROLLEY_TAG = complex(-0.0689, -0.1423)
INDOOR_TRACK = 0.157


class Run(NamedTuple):
    name: str
    config: str
    messages: list[Message]
    truth: Truth
    """x and y, or latitude and longitude."""


def with_facts(name, **facts):
    """A preset with other values for keys that it has, and publishing its covariance."""
    yaml, text = YAML(), StringIO()
    data = yaml.load(preset(name).text)
    (block,) = data["filters"].values()
    for key, value in facts.items():
        (owner,) = (own for own in (block["model"], *block["sensors"].values()) if key in own)
        owner[key] = value
    block["publish"] = {"covariance": True}
    yaml.dump(data, text)
    return text.getvalue()


def message(time, topic, **values):
    return Message(time, topic, {"ts": time, **values})


def _anchored(messages, topic, field, axes):
    """From messages that carry their anchor's place: the table of anchors, and messages that only name it."""
    named = [(each.topic.rpartition("/")[2], each) for each in messages]
    anchors = {f"a{name}": [each.payload[axis] for axis in axes] for name, each in named}
    return anchors, [
        message(own.time, f"{topic}/a{name}", **{field: own.payload[field]}) for name, own in named
    ]


def uwb_outdoor(data: Path) -> Iterator[Run]:
    for run in recordings.UWB_RUNS:
        messages, truth = recordings.uwb_outdoor(data, run)
        anchors, messages = _anchored(messages, "uwb/tag", "range", "xyz")
        yield Run(run, with_facts("uwb", anchors=anchors, height=1), messages, truth)


def _plaza(data: Path, topic: str):
    matrices = loadmat(data / "plaza" / "Plaza1_.mat")
    anchors = {f"a{name:.0f}": [x, y] for name, x, y in matrices["TL"].tolist()}
    ranges = [
        message(t, f"{topic}/a{name:.0f}", range=value) for t, _, name, value in matrices["TD"].tolist()
    ]
    return anchors, ranges, matrices["DR"], Truth(matrices["GT"][:, 0], matrices["GT"][:, 1:3])


def plaza(data: Path) -> Iterator[Run]:
    anchors, ranges, _, truth = _plaza(data, "uwb/mower")
    yield Run("", with_facts("uwb", anchors=anchors), in_time_order(ranges), truth)


def plaza_with_odometry(data: Path) -> Iterator[Run]:
    anchors, ranges, steps, truth = _plaza(data, "robots/mower/landmark")
    rates = np.column_stack([steps[1:, 0], steps[1:, 1:] / np.diff(steps[:, :1], axis=0)])
    odometry = [message(t, "robots/mower/odometry", speed=v, turn_rate=w) for t, v, w in rates.tolist()]
    yield Run("", with_facts("unicycle", anchors=anchors), in_time_order(ranges + odometry), truth)


def uwb_indoor(data: Path) -> Iterator[Run]:
    messages, truth = recordings.uwb_indoor(data)
    ranges = [each for each in messages if "range" in each.payload]
    anchors, ranges = _anchored(ranges, "robots/cart/landmark", "range", "xy")
    wheels = [(time, own["v1"], own["v2"]) for time, _, own in messages if "v1" in own]
    odometry = [
        message(
            time, "robots/cart/odometry", speed=(left + right) / 2, turn_rate=(right - left) / INDOOR_TRACK
        )
        for time, left, right in wheels
    ]
    yield Run("", with_facts("unicycle", anchors=anchors), in_time_order(ranges + odometry), truth)


def _timed_rows(path: Path, skip: int) -> np.ndarray:
    with path.open(newline="") as file:
        rows = [row for row in list(csv.reader(file))[skip:] if all(row)]
    stamps = [datetime.strptime(row[0], "%Y-%m-%d %H:%M:%S.%f").replace(tzinfo=UTC) for row in rows]
    return np.array([[at.timestamp(), *map(float, row[1:])] for at, row in zip(stamps, rows, strict=True)])


def uwb_trolley(data: Path) -> Iterator[Run]:
    ranges = _timed_rows(data / "uwb-trolley" / "UWB_dynamic_exp_fast.csv", 0)[::10].tolist()
    poses = _timed_rows(data / "uwb-trolley" / "motion_capture_dynamic_exp_fast.csv", 1)
    tag = poses[:, 1] + 1j * poses[:, 2] + TROLLEY_TAG * np.exp(2j * np.arctan2(poses[:, 6], poses[:, 5]))
    anchors = {f"a{index}": [*place, 1.045] for index, place in enumerate(TROLLEY_ANCHORS)}
    messages = [message(row[0], f"uwb/tag/a{a}", range=row[1 + 3 * a]) for row in ranges for a in range(8)]
    truth = Truth(poses[:, 0], np.column_stack([tag.real, tag.imag]))
    yield Run("", with_facts("uwb", anchors=anchors, height=0.97), messages, truth)


def ble(data: Path, receivers: slice = slice(None)) -> Iterator[Run]:
    """`receivers` chooses among them, in the order of their addresses."""
    for walk in recordings.BLE_WALKS:
        messages, truth = recordings.ble(data, walk)
        topics = sorted({each.topic for each in messages})[receivers]
        messages = [each for each in messages if each.topic in topics]
        anchors, messages = _anchored(messages, "ble/beacon", "rssi", "xyz")
        yield Run(walk, with_facts("ble", anchors=anchors, height=1.8, mean=9.5), messages, truth)


def ble_flat(data: Path) -> Iterator[Run]:
    places = pd.read_csv(data / "ble-flat" / "anchors.csv").itertuples(index=False)
    config = with_facts("ble", anchors={f"r{name}": place for name, *place in places}, height=1, mean=4)
    for path in sorted((data / "ble-flat").glob("run*.csv")):
        table = pd.read_csv(path)
        heard = table[["t_s", "receiver", "rssi_dbm"]].itertuples(index=False)
        messages = [message(time, f"ble/tag/{receiver}", rssi=rssi) for time, receiver, rssi in heard]
        truth = Truth(table["t_s"].to_numpy(), table[["true_x_m", "true_y_m"]].to_numpy())
        yield Run(path.stem, config, messages, truth)


def hand_held(data: Path) -> Iterator[Run]:
    """Simulated, so it needs no data."""
    for seed, anchors in enumerate([tags.ROOM, tags.LOPSIDED] * 2):
        rows, truth = tags.carried(np.random.default_rng(seed), anchors)
        messages = [message(time, f"uwb/tag/{anchor}", range=value) for time, anchor, value in rows]
        config = with_facts("uwb", anchors=anchors, height=tags.MIDDLE_HEIGHT)
        yield Run(str(seed), config, messages, Truth(np.array([row[0] for row in rows]), truth[:, :2]))


def gps_phone(data: Path) -> Iterator[Run]:
    for phone in ("Pixel4", "Pixel4XLModded"):
        fixes, truth = (
            pd.read_csv(data / "gps-phone" / f"{phone}_{part}.csv") for part in ("fixes", "truth")
        )
        messages = [
            message(time, "trackers/phone/gps", lat=lat, lon=lon, speed=speed, course=course)
            for time, lat, lon, speed, course in fixes.itertuples(index=False)
        ]
        yield Run(phone, with_facts("gps"), messages, Truth(truth["t_s"].to_numpy(), truth.to_numpy()[:, 1:]))


def _solutions(path: Path) -> np.ndarray:
    rows = [line.split() for line in path.read_text().splitlines() if not line.startswith("%")]
    rows = [row[:17] for row in rows]
    stamps = [datetime.strptime(a + b, "%Y/%m/%d%H:%M:%S.%f").replace(tzinfo=UTC) for a, b, *_ in rows]
    return np.array([[at.timestamp(), *map(float, row[2:])] for at, row in zip(stamps, rows, strict=True)])


def gps_city(data: Path) -> Iterator[Run]:
    fixes, truth = (
        _solutions(data / "gps-city" / f"{name}.pos") for name in ("rover_1Hz_spp", "reference_1Hz")
    )
    messages = []
    for time, lat, lon, _, _, _, sd_north, sd_east, *_, north, east in fixes.tolist():
        fix = {"lat": lat, "lon": lon, "accuracy": math.hypot(sd_north, sd_east) / math.sqrt(2)}
        velocity = {"speed": math.hypot(north, east), "course": math.degrees(math.atan2(east, north)) % 360}
        messages.append(message(time, "trackers/car/gps", **fix, **velocity))
    yield Run("", with_facts("gps"), messages, Truth(truth[:, 0], truth[:, 1:3]))


def drive_highway(data: Path) -> Iterator[Run]:
    recorded, truth = recordings.drive_highway(data)
    messages = []
    for time, topic, payload in recorded:
        if topic.endswith("ublox"):
            messages.append(Message(time, "vehicles/car/gps", payload))
        elif not topic.endswith("qcom"):
            motion = {"turn_rate": -payload["down"]} if "down" in payload else {"speed": payload["speed"]}
            messages.append(message(time, "vehicles/car/motion", **motion))
    x, y, z = truth.values.T
    # Bowring's formula, which is exact to a micrometre near the ground.
    a, f, across = Constants.WGS84_a, Constants.WGS84_f, np.hypot(x, y)
    e2, angle = f * (2 - f), np.arctan2(z, across * (1 - f))
    lat = np.arctan2(z + e2 * a / (1 - f) * np.sin(angle) ** 3, across - e2 * a * np.cos(angle) ** 3)
    truth = Truth(truth.time, np.degrees(np.column_stack([lat, np.arctan2(y, x)])))
    yield Run("", with_facts("vehicle"), messages, truth)
