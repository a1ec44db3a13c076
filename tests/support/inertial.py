"""The presets imu and ins through the engine, and simulated units whose truth comes from SciPy."""

import json
import subprocess
import sys
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from kalmq.config.loader import parse_yaml, validate_config
from kalmq.config.presets import preset
from kalmq.engine.batch import NO_TIME, Readings
from kalmq.models.resolve import resolve
from tests.support.brokers import any_broker
from tests.support.clients import publish
from tests.support.daemon import DaemonProcess
from tests.support.fusion import make_engine
from tests.support.needs import wait_until

EPOCH = 1772615700
FIELD = np.array([0.0, 15.0, -41.0])
HOME = (59.9139, 10.7522)
GRAVITY = np.array([0, 0, 9.819])
"""At `HOME`."""


def preset_config(name, model=None, **sensors):
    """As printed, but for these keys of the model and of the sensors."""
    data = parse_yaml(preset(name).text, name=name)[0]
    (block,) = data["filters"].values()
    block["model"] |= model or {}
    for sensor, keys in sensors.items():
        block["sensors"][sensor] |= keys
    return validate_config(data)


def preset_spec(name, model=None, **sensors):
    (spec,) = resolve(preset_config(name, model, **sensors)).values()
    return spec


def readings_of(spec, **sensors):
    """In time order. Each sensor has a table: "ts" in seconds from `EPOCH`, and the values by payload key."""
    parts = []
    for index, sensor in enumerate(spec.sensors):
        table = sensors[sensor.name]
        count = len(table["ts"])
        values = np.full((count, spec.width), np.nan)
        for place, column in enumerate(sensor.columns):
            key, _, item = column.path.rstrip("]").partition("[")
            if key in table:
                values[:, place] = table[key][:, int(item)] if item else table[key]
        time = EPOCH * 10**9 + np.rint(table["ts"] * 1e6).astype(np.int64) * 1000
        blank = np.full(count, NO_TIME), np.zeros(count, np.uint32), np.zeros(count, np.uint8)
        parts.append(Readings(["d"] * count, np.full(count, index, np.int32), time, *blank, values))
    joined = Readings.join(parts)
    return joined.take(np.argsort(joined.time, kind="stable"))


def messages_of(topic, table):
    """(time, topic, payload) for each row of such a table."""
    rows = zip(*(column.tolist() for column in table.values()), strict=True)
    payloads = [dict(zip(table, row, strict=True)) for row in rows]
    return [(one["ts"], topic, one | {"ts": round(EPOCH + one["ts"], 6)}) for one in payloads]


class Track:
    """Estimates by name."""

    def __init__(self, spec, estimates):
        self.time = (estimates.time - EPOCH * 10**9) / 1e9
        self.mean = dict(zip(spec.names, estimates.mean.T, strict=True))
        self.std = dict(zip(spec.names, estimates.std.T, strict=True))
        self.rotation = Rotation.from_quat(np.column_stack([self.mean[f"q{part}"] for part in "xyzw"]))


def track(spec, smooth=False, **sensors):
    engine = make_engine(spec, smooth=smooth)
    result = engine.process(readings_of(spec, **sensors))
    return Track(spec, engine.finish() if smooth else result.estimates)


def attitude_errors(estimate, truth):
    """In degrees: the whole angle, its part about the vertical, and the inclination that is left."""
    x, y, z, w = (estimate * truth.inv()).as_quat().T
    total = 2 * np.arctan2(np.sqrt(x * x + y * y + z * z), abs(w))
    heading = 2 * np.arctan2(np.copysign(1, w) * z, abs(w))
    return np.degrees([total, heading, 2 * np.arctan2(np.hypot(x, y), np.hypot(w, z))])


def metres(lat, lon, origin=HOME):
    """East and north on the WGS84 tangent plane."""
    return np.column_stack([lon - origin[1], lat - origin[0]]) * _degree(origin[0])


def _degree(lat):
    squeeze, phi = 6.69437999014e-3, np.radians(lat)
    bend = 1 - squeeze * np.sin(phi) ** 2
    return np.radians([6378137 / np.sqrt(bend) * np.cos(phi), 6378137 * (1 - squeeze) / bend**1.5])


def _samples(time, rotation, velocity):
    """The exact means over the interval that ends at each stamp. The first stamp gets none."""
    step = np.diff(time)[:, None]
    turn = (rotation[:-1].inv() * rotation[1:]).as_rotvec()
    middle = rotation[:-1] * Rotation.from_rotvec(turn / 2)
    return turn / step, middle.inv().apply(np.diff(velocity, axis=0) / step + GRAVITY)


def waved(rng, start, seconds, rate=100, turning=1.0, shaking=0.0):
    """A unit in a hand: its table, and its true rotations."""
    time = np.arange(round(seconds * rate) + 1) / rate
    waves = np.sin(time[:, None] * rng.uniform(0.5, 2, 6))
    rotation = start * Rotation.from_rotvec(turning * waves[:, :3])
    gyro, accel = _samples(time, rotation, shaking * waves[:, 3:])
    noise = rng.normal(size=(3, len(gyro), 3))
    table = {
        "ts": time[1:],
        "gyro": gyro + rng.normal(0, 0.01, 3) + 0.003 * noise[0],
        "accel": accel + 0.05 * noise[1],
        "mag": rotation[1:].inv().apply(FIELD) + 0.5 * noise[2],
    }
    return table, rotation[1:]


def afloat(rng, seconds, rate=25):
    """The same for a unit on a boat, in waves of 5 to 9 s."""
    time = np.arange(seconds * rate + 1) / rate
    pace = 2 * np.pi / rng.uniform(5, 9) * rng.uniform(0.9, 1.1, 6)
    waves = np.sin(time[:, None] * pace + rng.uniform(0, 2 * np.pi, 6))
    rotation = Rotation.from_rotvec(waves[:, :3] * [0.2, 0.09, 0.1])
    gyro, accel = _samples(time, rotation, waves[:, 3:] * [0.7, 0.8, 1.2])
    gyro += rng.normal(0, 0.003, 3) + rng.normal(0, 0.002, gyro.shape)
    return {"ts": time[1:], "gyro": gyro, "accel": accel + rng.normal(0, 0.03, accel.shape)}, rotation[1:]


class Drive(NamedTuple):
    imu: dict
    gps: dict
    place: np.ndarray
    """With the rest, the truth at each sample."""
    velocity: np.ndarray
    rotation: Rotation


def drive(rng, seconds, heading, parked=10, speed=0.0, mount=(0, 0), fixes=1.0, rate=50, accuracy=1.0):
    """A car with the errors that the preset declares. `heading` is its first, in degrees from north."""
    time = np.arange(round(seconds * rate) + 1) / rate
    driven = np.maximum(time - parked, 0)
    pace = speed + 6 * (1 - np.cos(driven * rng.uniform(0.2, 0.3)))
    bend = 0.02 * np.sin(driven * rng.uniform(0.15, 0.25))
    yaw = np.radians(90 - heading) + np.cumsum(bend * pace) / rate
    car = Rotation.from_euler("ZY", np.column_stack([yaw, 0.03 * np.sin(driven / 7)]))
    velocity = car.apply([1, 0, 0]) * pace[:, None]
    place = np.cumsum(velocity[1:] + velocity[:-1], axis=0) / (2 * rate)
    rotation = car * Rotation.from_euler("ZY", mount, degrees=True).inv()
    gyro, accel = _samples(time, rotation, velocity)

    def error(start, walk, white):
        steps = rng.normal(size=(2, len(gyro), 3)) / np.sqrt(rate)
        return rng.normal(0, start, 3) + walk * np.cumsum(steps[0], axis=0) + white * rate * steps[1]

    imu = {"ts": time[1:], "gyro": gyro + error(0.01, 3e-5, 1e-3), "accel": accel + error(0.2, 1e-3, 0.05)}
    # The fixes fall between samples.
    stamps = np.arange(0.507, seconds, 1 / fixes)
    seen = np.column_stack([np.interp(stamps, time[1:], axis) for axis in place.T])
    seen += accuracy * rng.normal(size=seen.shape) * [1, 1, 2]
    lat = HOME[0] + seen[:, 1] / _degree(HOME[0])[1]
    lon = HOME[1] + seen[:, 0] / _degree(HOME[0])[0]
    gps = {
        "ts": stamps,
        "lat": lat,
        "lon": lon,
        "altitude": seen[:, 2],
        "accuracy": np.full(len(lat), accuracy),
    }
    return Drive(imu, gps, place, velocity[1:], rotation[1:])


def rows_of(table, chosen):
    return {key: column[chosen] for key, column in table.items()}


def live_against_sorted(folder, imu, gps):
    """The largest difference in the last estimate: delayed and with a kill half way, against in order."""
    messages = [*messages_of("nav/d/imu", imu), *messages_of("nav/d/gps", gps)]
    rng = np.random.default_rng(0)
    arrivals = [time + rng.uniform(0, 2 if topic.endswith("gps") else 0.1) for time, topic, _ in messages]
    stream = [messages[index][1:] for index in np.argsort(arrivals)]
    with (
        any_broker(folder / "broker") as broker,
        DaemonProcess(folder, broker.url, preset("ins").text) as daemon,
    ):
        publish(broker, stream[: len(stream) // 2])
        wait_until(lambda: daemon.metric("kalmq_messages_total") > len(stream) // 4, 300, "some messages")
        daemon.kill()
        publish(broker, stream[len(stream) // 2 :])
        daemon.start()
        publish(broker, [("nav/end/imu", {"ts": EPOCH, "gyro": [0, 0, 0], "accel": [0, 0, 9.8]})])
        wait_until(lambda: daemon.get("/api/device?filter=nav&device=end")[0] == 200, 600, "every message")
        # On a slow machine the newcomer is served before a backlog of the other.
        daemon.wait_until_none_waits(600)
        live = json.loads(daemon.get("/api/device?filter=nav&device=d")[1])["estimate"]
    recording = folder / "sorted.jsonl"
    ordered = sorted(messages, key=lambda message: message[0])
    recording.write_text("".join(json.dumps({"topic": t, "payload": p}) + "\n" for _, t, p in ordered))
    command = [sys.executable, "-m", "kalmq", "replay", str(daemon.config_path), str(recording)]
    last = json.loads(subprocess.run(command, capture_output=True, check=True).stdout.splitlines()[-1])
    return max(
        abs(live[part][name] - value) for part in ("state", "std") for name, value in last[part].items()
    )
