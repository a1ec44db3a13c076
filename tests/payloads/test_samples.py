"""An IMU's messages: batches, units and mounts."""

import json

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from kalmq.config.loader import parse_yaml
from kalmq.config.presets import preset
from tests.support.decoding import NOW, S, T, batch, decoder, reasons, rows
from tests.support.fusion import make_engine
from tests.support.inertial import messages_of, preset_spec, waved

GYRO, ACCEL = [[0.1, 0.2, 0.3], [0.4, 0.5, 0.6], [0.7, 0.8, 0.9]], [[0, 0, 9.8], [0, 1, 9.7], [1, 0, 9.6]]
STAMPS = [T, T + 0.25, T + 0.5]
SINGLE = [{"ts": ts, "gyro": g, "accel": a} for ts, g, a in zip(STAMPS, GYRO, ACCEL, strict=True)]
UNSTAMPED = [{"gyro": g, "accel": a} for g, a in zip(GYRO, ACCEL, strict=True)]


def decode(*payloads, **sensor):
    data = parse_yaml(preset("imu").text, name="imu")[0]
    data["filters"]["imu"]["sensors"]["imu"] |= sensor
    return decoder(data).decode(batch(*(("imu/a", json.dumps(payload)) for payload in payloads)))


@pytest.mark.parametrize(
    ("payload", "sensor"),
    [
        (SINGLE, {}),
        (SINGLE[::-1], {}),
        ({"ts": STAMPS, "gyro": GYRO, "accel": ACCEL}, {}),
        ({"ts": T, "rate": 4, "gyro": GYRO, "accel": ACCEL}, {}),
        ({"ts": T, "gyro": GYRO, "accel": ACCEL}, {"time": {"field": "ts", "rate": 4}}),
        ({"ts": T, "rate": 4, "samples": UNSTAMPED}, {"each": "samples"}),
    ],
)
def test_a_batch_gives_the_readings_of_single_messages_and_one_estimate(payload, sensor):
    together, apart = decode(payload, **sensor), decode(*SINGLE)
    assert rows(together) == rows(apart) and len(rows(apart)) == 3
    spec = preset_spec("imu")
    one, three = (make_engine(spec).process(each.readings["imu"]).estimates for each in (together, apart))
    assert (len(one), len(three)) == (1, 3)
    assert one.mean[0].tolist() == three.mean[-1].tolist()


def test_without_stamps_a_batch_ends_at_its_arrival():
    found = decode({"gyro": GYRO, "accel": ACCEL}, time={"rate": 4})
    assert [row.time for row in rows(found)] == [NOW - S // 2, NOW - S // 4, NOW]


@pytest.mark.parametrize(
    ("payload", "expected"),
    [
        ({"ts": T, "rate": 4, "gyro": GYRO, "accel": ACCEL[:2]}, ["invalid:wrong_type"]),
        *(
            ({"ts": T, "rate": rate, "gyro": GYRO, "accel": ACCEL}, ["invalid:bad_time"] * 3)
            for rate in (None, 0, "x", 1e300)
        ),
    ],
)
def test_a_broken_batch_is_refused_and_counted(payload, expected):
    found = decode(payload)
    assert (rows(found), reasons(found)) == ([], expected)


def test_units_mounts_and_paths():
    payload = {"ts": T, "g": {"x": 180, "y": 90, "z": 0}, "accel": [0, 0.5, 1], "mag": [0.1, 0.2, 0.3]}
    units = {"gyro_unit": "°/s", "accel_unit": "g", "mag_unit": "gauss", "gyro": ["g.x", "g.y", "g.z"]}
    (row,) = rows(decode(payload, mount=["y", "-x", "z"], mag_mount=["x", "y", "-z"], **units))
    assert row.values == pytest.approx([np.pi / 2, -np.pi, 0, 9.80665 / 2, 0, 9.80665, 10, 20, -30])
    (row,) = rows(decode(payload, fields={"accel": {"scale": -1}}, **units))
    assert row.values[3:6] == pytest.approx([0, -9.80665 / 2, -9.80665])


@pytest.mark.parametrize(
    ("gyro", "accel", "advice"),
    [
        (1, 1, None),
        (1, 1 / 9.81, 'in g. Set its unit to "g"'),
        (1, 1000 / 9.81, 'Set its unit to "mg"'),
        (1, 9.81, "in m/s² already"),
        (1, 16384 / 9.81, "raw counts"),
        (1, 0.003, "remove gravity"),
        (57.3, 1, 'in degrees. Set its unit to "deg/s"'),
    ],
)
def test_wrong_units_are_named_once(caplog, gyro, accel, advice):
    table, _ = waved(np.random.default_rng(0), Rotation.identity(), 10, turning=0.2, shaking=0.3)
    table["gyro"], table["accel"] = table["gyro"] * gyro, table["accel"] * accel
    assert len(rows(decode(*(payload for _, _, payload in messages_of("", table))))) == 1000
    assert [advice in message for message in caplog.messages] == [True] * bool(advice)
