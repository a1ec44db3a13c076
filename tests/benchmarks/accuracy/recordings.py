"""The public recordings as MQTT messages, and their truth. The messages never hold any of the truth."""

import csv
import json
from pathlib import Path
from typing import NamedTuple

import numpy as np

UWB_RUNS = {"A1": "A/Case_1", "A2": "A/Case_2", "B3": "B/Case_3", "B4": "B/Case_4"}
BLE_WALKS = {
    "straight_01": "straight_01",
    "straight_05": "straight_05",
    "rectangular": "rectangular_without_rotation",
}
MOTE_PAIRS = {"indoor": (1, 2), "outdoor": (3, 4)}
MOTE_INTERVAL_S = 5


class Message(NamedTuple):
    time: float
    """When the reading was taken, in seconds."""
    topic: str
    payload: dict


class Truth(NamedTuple):
    time: np.ndarray
    values: np.ndarray

    def at(self, times: np.ndarray) -> np.ndarray:
        return np.column_stack([np.interp(times, self.time, column) for column in self.values.T])


def in_time_order(messages: list[Message]) -> list[Message]:
    return sorted(messages, key=lambda message: message.time)


def read_rows(path: Path) -> list[dict[str, str]]:
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


def uwb_outdoor(data: Path, run: str) -> tuple[list[Message], Truth]:
    """The truth covers the stretch that the authors score."""
    folder = data / "uwb-outdoor" / "LOS" / f"Trajectory_{UWB_RUNS[run]}"
    messages = []
    for path in sorted(folder.glob("A*.csv")):
        for row in read_rows(path):
            payload = {"ts": int(row["field.stamp"]), "range": float(row["field.distanceFromTag"])}
            payload |= {axis: float(row[f"field.{axis}"]) for axis in "xyz"}
            messages.append(Message(payload["ts"] / 1e9, f"uwb/{run}/{path.stem}", payload))
    stamp, x, y, z, _ = np.loadtxt(folder / "trajectory.csv", delimiter=",", skiprows=1).T
    if run.startswith("A"):
        begins, ends = (x > 49.3) & (y > -5), (x <= 12) & (y > 3.4)
    else:
        begins, ends = (x < 8.6) & (y < -7), (x > 8.6) & (y < -7)
    first = np.flatnonzero(begins)[0]
    rows = np.arange(first, first + np.flatnonzero(ends[first:])[0] + 1)
    rows = rows[np.abs(z[rows]) < 0.5]
    return in_time_order(messages), Truth(stamp[rows] / 1e9, np.column_stack([x[rows], y[rows]]))


def uwb_indoor(data: Path) -> tuple[list[Message], Truth]:
    messages, truth = [], []
    for line in (data / "uwb-indoor" / "Data_Indoor_UWB.txt").read_text().splitlines():
        kind, *words = line.split()
        time, *values = map(float, words)
        if kind == "range2":
            payload = {"ts": time, "range": values[0], "x": values[2], "y": values[3]}
            messages.append(Message(time, f"robots/indoor/uwb/{words[5]}", payload))
        elif kind == "odom2diff":
            messages.append(
                Message(time, "robots/indoor/wheels", {"ts": time, "v1": values[0], "v2": values[1]})
            )
        elif kind == "gt2":
            truth.append([time, *values])
    table = np.array(sorted(truth))
    return in_time_order(messages), Truth(table[:, 0], table[:, 1:])


def drive_highway(data: Path) -> tuple[list[Message], Truth]:
    """The truth is Earth-centred, in metres."""
    folder = data / "drive-highway"
    fix = {"lat": 0, "lon": 1, "speed": 2, "course": 5}
    sources = {
        "wheels": ("CAN/speed", {"speed": 0}),
        "gyro": ("IMU/gyro", {"down": 2}),
        "ublox": ("GNSS/live_gnss_ublox", fix),
        "qcom": ("GNSS/live_gnss_qcom", fix),
    }
    messages = []
    for sensor, (path, columns) in sources.items():
        times, rows = (np.load(folder / "processed_log" / path / name).tolist() for name in ("t", "value"))
        for time, row in zip(times, rows, strict=True):
            payload = {"ts": time} | {name: row[column] for name, column in columns.items()}
            messages.append(Message(time, f"cars/highway/{sensor}", payload))
    pose = folder / "global_pose"
    return in_time_order(messages), Truth(np.load(pose / "frame_times"), np.load(pose / "frame_positions"))


def ble(data: Path, walk: str) -> tuple[list[Message], Truth]:
    listing = (data / "ble" / "tetam.dev").read_text().splitlines()[0]
    receivers = json.loads(listing.removeprefix("Dongles:"))
    messages, truth = [], []
    for line in (data / "ble" / f"{BLE_WALKS[walk]}_all_sensors.mbd").read_text().splitlines():
        time, receiver, _, rssi, x, y, *_ = line.split(",")
        payload = {"ts": float(time), "rssi": float(rssi)} | dict(
            zip("xyz", receivers[receiver][0], strict=True)
        )
        messages.append(Message(float(time), f"ble/{walk}/{receiver}", payload))
        truth.append([float(time), float(x), float(y)])
    table = np.array(sorted(truth))
    return in_time_order(messages), Truth(table[:, 0], table[:, 1:])


def motes(data: Path, pair: str) -> tuple[list[Message], np.ndarray, np.ndarray]:
    """Also the temperatures and the authors' labels, each of shape (readings, 2 motes)."""
    rows = read_rows(data / "motes" / "data.csv")
    series = [[row for row in rows if int(row["mote_id"]) == mote] for mote in MOTE_PAIRS[pair]]
    both = list(zip(*series, strict=False))
    temperatures = np.array([[float(row["temperature"]) for row in two] for two in both])
    labels = np.array([[row["label"] == "1" for row in two] for two in both])
    messages = [
        Message(time, f"rooms/{pair}/{sensor}", {"ts": time, "temperature": value})
        for time, values in zip(mote_times(len(both)).tolist(), temperatures.tolist(), strict=True)
        for sensor, value in zip(("wall", "desk"), values, strict=True)
    ]
    return messages, temperatures, labels


def mote_times(count: int) -> np.ndarray:
    return MOTE_INTERVAL_S * np.arange(1.0, count + 1)


def lidar_radar(data: Path) -> tuple[list[Message], Truth]:
    """The truth is x, y, vx and vy."""
    sensors = {"L": ("lidar", ["x", "y"]), "R": ("radar", ["range", "bearing", "range_rate"])}
    messages, truth = [], []
    for line in (data / "lidar-radar" / "obj_pose-laser-radar-synthetic-input.txt").read_text().splitlines():
        kind, *words = line.split()
        sensor, names = sensors[kind]
        stamp, *rest = words[len(names) :]
        payload = {"ts": int(stamp)} | dict(zip(names, map(float, words), strict=False))
        messages.append(Message(int(stamp) / 1e6, f"targets/synthetic/{sensor}", payload))
        truth.append([float(word) for word in rest[:4]])
    return messages, Truth(np.array([message.time for message in messages]), np.array(truth))


def mobile_delays(data: Path) -> list[list[float]]:
    """Each phone's delivery delays in seconds, in the order sent. The phone with the longest comes first."""
    delays: dict[str, list[float]] = {}
    rows = read_rows(data / "mobile-delays" / "d-1.csv")
    for row in sorted(rows, key=lambda row: int(row["taken_ms"])):
        delays.setdefault(row["device"], []).append((int(row["received_ms"]) - int(row["taken_ms"])) / 1000)
    return sorted(delays.values(), key=max, reverse=True)
