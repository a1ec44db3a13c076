"""The presets imu and ins, on units whose motion SciPy works out."""

import json

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import kalmq
from kalmq.engine.batch import Event
from tests.support.fusion import disorder, in_pieces, make_engine
from tests.support.inertial import (
    FIELD,
    HOME,
    Track,
    afloat,
    attitude_errors,
    drive,
    messages_of,
    metres,
    preset_config,
    preset_spec,
    readings_of,
    rows_of,
    track,
    waved,
)

LEVEL = Rotation.identity()


@pytest.fixture(scope="module")
def imu():
    return preset_spec("imu")


@pytest.fixture(scope="module")
def ins():
    return {wheeled: preset_spec("ins", {"wheeled": wheeled}) for wheeled in (False, True)}


@pytest.mark.slow
@pytest.mark.parametrize(("turning", "shaking", "degrees"), [(0, 0, 2), (1, 0, 3), (1, 0.3, 8)])
def test_from_any_attitude_it_is_right_within_five_seconds(imu, turning, shaking, degrees):
    rng = np.random.default_rng(0)
    awkward = Rotation.from_euler("ZYX", [[-90, 0, 0], [180, 0, 0], [0, 0, 180], [0, 90, 0]], degrees=True)
    for start in [*awkward, *Rotation.random(96, rng)]:
        table, truth = waved(rng, start, 6, turning=turning, shaking=shaking)
        assert attitude_errors(track(imu, imu=table).rotation, truth)[0][500:].max() < degrees


def test_roll_pitch_and_heading_are_a_pilots():
    # Nose to the south-west and 20° up, with the right side 30° down.
    pose = Rotation.from_euler("ZYX", [-135, -20, 30], degrees=True)
    assert pose.apply([1, 0, 0])[2] > 0 > pose.apply([0, -1, 0])[2]
    table, _ = waved(np.random.default_rng(0), pose, 10, turning=0)
    found = track(preset_spec("imu", {"declination": 10}), imu=table)
    assert [found.mean[name][-1] for name in ("roll", "pitch", "heading")] == pytest.approx(
        [30, 20, 235], abs=1
    )


def test_without_a_magnetometer_the_heading_stays_unknown(imu):
    table, truth = waved(np.random.default_rng(1), LEVEL, 120, turning=0.5, shaking=1)
    del table["mag"]
    found = track(imu, imu=table)
    assert found.std["heading"].min() > 90
    assert attitude_errors(found.rotation, truth)[2][2000:].mean() < 1


def test_it_learns_a_bias_at_rest_and_while_it_moves(imu):
    for turning, tolerance in ((0, 5e-4), (1, 2e-3)):
        table, truth = waved(np.random.default_rng(2), LEVEL, 120, turning=turning)
        table["gyro"] += [0.03, -0.04, 0.05]
        exact = (truth[:-1].inv() * truth[1:]).as_rotvec() * 100
        found = track(imu, imu=table)
        learnt = [found.mean[f"gyro_bias_{axis}"][-1] for axis in "xyz"]
        assert learnt == pytest.approx(np.mean(table["gyro"][1:] - exact, axis=0), abs=tolerance)


@pytest.mark.slow
def test_it_rides_out_shaking_and_a_magnet_and_accepts_a_field_that_lasts(imu):
    table, truth = waved(np.random.default_rng(3), LEVEL, 90, shaking=3)
    # This turns the field by 70°, and the shaking tips the acceleration by up to 30°.
    table["mag"][6000:7500] += truth[6000:7500].inv().apply([40, 0, 10])
    assert attitude_errors(track(imu, imu=table).rotation, truth)[0][4000:].max() < 7
    table, truth = waved(np.random.default_rng(3), LEVEL, 4000, rate=25, turning=0.3)
    table["mag"][:500] += truth[:500].inv().apply([30, 0, 0.3 * FIELD[2]])
    assert attitude_errors(track(imu, imu=table).rotation, truth)[0][-500:].max() < 2


def test_a_magnetometer_may_be_slower_late_or_dead(imu):
    table, truth = waved(np.random.default_rng(4), Rotation.from_euler("z", 3), 60, turning=0.5)
    table["mag"][np.arange(6000) % 5 > 0] = np.nan
    table["mag"][:1000] = 0
    found = track(imu, imu=table)
    assert found.std["heading"][999] > 90
    assert attitude_errors(found.rotation, truth)[0][-1000:].max() < 2


@pytest.mark.parametrize(
    ("key", "error", "samples"), [("gyro", 7.85, 20), ("gyro", 14.8, 20), ("gyro", 1e9, 1), ("accel", 1e9, 1)]
)
def test_a_missed_turn_or_a_corrupt_sample_is_righted(imu, key, error, samples):
    table, truth = waved(np.random.default_rng(5), LEVEL, 90, turning=0.3)
    table[key][6000 : 6000 + samples, 0] += error
    assert attitude_errors(track(imu, imu=table).rotation, truth)[2][8000:].max() < 1.5


def squares(found, trip, since):
    """Of the errors in place, velocity and attitude, in published stds."""
    rows = np.flatnonzero(trip.imu["ts"] > since)[::25]
    at = np.searchsorted(found.time, trip.imu["ts"][rows] - 1e-7)
    mean, std = ({name: column[at] for name, column in part.items()} for part in (found.mean, found.std))
    yaw, pitch, roll = trip.rotation[rows].as_euler("ZYX", degrees=True).T
    truth = dict(zip(("v_east", "v_north", "v_up"), trip.velocity[rows].T, strict=True))
    truth |= {"altitude": trip.place[rows, 2], "heading": 90 - yaw, "pitch": -pitch, "roll": roll}
    place = metres(mean["lat"], mean["lon"]) - trip.place[rows, :2]
    place /= metres(HOME[0] + std["lat"], HOME[1] + std["lon"])
    rest = [((mean[name] - value + 180) % 360 - 180) / std[name] for name, value in truth.items()]
    return np.vstack([place.T, rest]) ** 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("wheeled", "how"),
    [
        (False, {}),
        (False, {"speed": 15, "parked": 0}),
        (False, {"speed": 10, "parked": 20, "mount": (90, 0)}),
        (False, {"accuracy": 0.03, "fixes": 4}),
        (True, {"mount": (5, -6)}),
    ],
    ids=["from rest", "under way", "sideways", "RTK", "wheeled"],
)
def test_on_drives_it_finds_its_heading_and_is_honest(ins, wheeled, how):
    means = []
    for seed in range(12):
        trip = drive(np.random.default_rng(seed), 250, 30 * seed, **how)
        found = track(ins[wheeled], imu=trip.imu, gps=trip.gps)
        means.append(squares(found, trip, 100).mean())
        assert found.std["heading"][200] > 15 and found.std["heading"][-1] < 3
    assert np.mean(means) == pytest.approx(1, abs=0.2)


@pytest.mark.slow
def test_wheels_show_the_mount_and_carry_it_through_an_outage(ins):
    ends = {False: [], True: []}
    for seed in range(6):
        trip = drive(np.random.default_rng(seed), 260, 60 * seed, mount=(5, -6), accuracy=0.1)
        for wheeled, spec in ins.items():
            found = track(spec, imu=trip.imu, gps=rows_of(trip.gps, trip.gps["ts"] < 230))
            miss = metres(found.mean["lat"][-1], found.mean["lon"][-1])[0] - trip.place[-1, :2]
            ends[wheeled].append(np.hypot(*miss))
        assert [found.mean["mount_yaw"][-1], found.mean["mount_pitch"][-1]] == pytest.approx([5, -6], abs=0.7)
    assert np.mean(ends[True]) < 0.4 * np.mean(ends[False]) < 20


def test_a_wild_fix_stays_out_and_a_lasting_jump_is_followed(ins):
    trip = drive(np.random.default_rng(1), 200, 0)
    trip.gps["lat"][100] += 1e-3
    trip.gps["lat"][150:] += 1e-3
    found = track(ins[False], imu=trip.imu, gps=trip.gps)
    north = metres(found.mean["lat"], found.mean["lon"])[:, 1] - np.interp(
        found.time, trip.imu["ts"], trip.place[:, 1]
    )
    assert abs(north[(found.time > 60) & (found.time < 150)]).max() < 5
    assert abs(north[found.time > 165] - 111.4).max() < 5


def test_order_and_a_restart_change_nothing(ins):
    spec, rng = ins[True], np.random.default_rng(5)
    trip = drive(rng, 40, 100, rate=25)
    readings = readings_of(spec, imu=trip.imu, gps=trip.gps)
    expected = make_engine(spec).process(readings).estimates
    shuffled, first, second = disorder(readings, rng, 3), make_engine(spec), make_engine(spec)
    in_pieces(first, shuffled.take(np.arange(700)), rng)
    second.restore(["d"], first.export(["d"]), first.layout)
    in_pieces(second, shuffled.take(np.arange(700, len(shuffled))), rng)
    last = second.latest(["d"])
    assert (last.mean[0].tolist(), last.std[0].tolist()) == (
        expected.mean[-1].tolist(),
        expected.std[-1].tolist(),
    )


def test_a_start_in_a_swell_is_ridden_out(imu):
    rng = np.random.default_rng(0)
    worst, covered = [], []
    for _ in range(8):
        table, truth = afloat(rng, 30)
        found = track(imu, imu=table)
        tilt = attitude_errors(found.rotation, truth)[2][125:]
        worst.append(tilt.max())
        covered.append(np.mean(tilt < 2.45 * found.std["roll"][125:]))
    assert max(worst) < 6 and np.mean(covered) > 0.8


def test_vibration_from_the_first_sample_teaches_no_false_bias(imu):
    rng = np.random.default_rng(0)
    for _ in range(8):
        table, truth = waved(rng, LEVEL, 20, turning=0.2, shaking=0.5)
        del table["mag"]
        rotors = 8 * np.sin(table["ts"][:, None] * rng.uniform(150, 300, 3) + rng.uniform(0, 6, 3))
        table["accel"] += rotors + rng.normal(0, 1, rotors.shape)
        found = track(imu, imu=table)
        assert attitude_errors(found.rotation, truth)[2][1000:].max() < 5
        assert max(abs(found.mean[f"gyro_bias_{axis}"][-1]) for axis in "xy") < 0.04


@pytest.mark.parametrize(
    "paths", [{}, {"accel": ["accel[0]", "accel[1]", "accel[2]"], "mount": ["x", "y", "z"]}]
)
def test_zeros_from_a_unit_that_boots_are_no_samples(paths):
    table, truth = waved(np.random.default_rng(0), Rotation.from_euler("ZX", [2, 0.6]), 5, rate=25, turning=0)
    for key in ("gyro", "accel", "mag"):
        table[key][:3] = 0
    fuser = kalmq.Fuser(preset_config("imu", imu=paths))
    found = [
        one
        for _, topic, payload in messages_of("imu/d", table)
        for one in fuser.feed(topic, json.dumps(payload))
    ]
    assert len(found) == len(truth) - 3
    assert found[-1]["state"]["heading"] == pytest.approx((90 - np.degrees(2)) % 360, abs=2)


def test_a_start_beside_a_magnet_is_forgotten_soon(imu):
    table, truth = waved(np.random.default_rng(3), LEVEL, 30, rate=50, turning=0)
    table["mag"][:150] += [30, 0, -12]
    errors = attitude_errors(track(imu, imu=table).rotation, truth)[0]
    assert errors[149] > 45 and errors[750:].max() < 2


@pytest.mark.parametrize(
    ("key", "value"), [("gyro", 34.9), ("gyro", -4.4), ("accel", 157), ("accel", -32768)]
)
def test_one_saturated_sample_does_a_resting_navigator_no_lasting_harm(ins, key, value):
    trip = drive(np.random.default_rng(2), 120, 0, parked=120)
    clean = track(ins[False], imu=trip.imu, gps=trip.gps)
    trip.imu[key][500] = value
    found = track(ins[False], imu=trip.imu, gps=trip.gps)
    assert [found.mean[name][-1] for name in ("roll", "pitch")] == pytest.approx(
        [clean.mean[name][-1] for name in ("roll", "pitch")], abs=2
    )


def test_a_filter_that_stays_contradicted_starts_again_and_doubts_its_biases(ins):
    trip = drive(np.random.default_rng(1), 240, 0)
    assert (
        Event.CONTRADICTED
        not in make_engine(ins[False]).process(readings_of(ins[False], imu=trip.imu, gps=trip.gps)).event
    )
    trip.imu["gyro"][3000:, 0] += 0.05
    result = make_engine(ins[False]).process(readings_of(ins[False], imu=trip.imu, gps=trip.gps))
    assert (result.event == Event.CONTRADICTED).sum() == 1
    found = Track(ins[False], result.estimates)
    assert attitude_errors(found.rotation[-1:], trip.rotation[-1:])[2] < 1
