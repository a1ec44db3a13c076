"""Geographic models through the decoder and the engine, against motion worked out in other coordinates."""

import json

import numpy as np
import pytest
from geographiclib.geodesic import Geodesic

from kalmq import Fuser, parse_config
from kalmq.config.presets import preset
from tests.support.fleets import Fleet, displaced, local_axes

EARTH = Geodesic.WGS84
TRACKER = """\
filters:
  trackers:
    model: {{{}, geographic: true}}
    sensors:
      gps: {{topic: "trackers/{{device}}/gps", time: ts, use: gps, accuracy: accuracy{}}}
"""
MOTION = ", speed: speed, course: course"
CONFIGS = {
    "random_walk": TRACKER.format("use: random_walk, noise: 2", ""),
    "constant_velocity": TRACKER.format("use: constant_velocity, noise: 0.5", MOTION),
    "constant_turn": TRACKER.format("use: constant_turn, speed_noise: 0.2, turn_noise: 0.01", MOTION),
    "damped_velocity": preset("gps").text,
    "unicycle": preset("vehicle").text,
}
TOPIC = "trackers/{}/gps"


def scattered(size):
    """Half of the devices stand where the equator meets the date line, and half at 78° S, 0° E."""
    fleet = Fleet(size)
    far = np.arange(size) % 2
    lat, lon = displaced(-78.0 * far, 180.0 * (1 - far), fleet.normal(10), fleet.normal(10))
    fleet.start(lat=lat, lon=lon)
    return fleet


def travel(fleet, seconds, rates=lambda _: {}, slip=0.0, **noise):
    """Move in the tangent plane by `rates` of east and north, then carry the directions to the new place."""
    fleet.start(east=fleet.normal(0), north=fleet.normal(0))
    fleet.advance(seconds, rates, east=slip, north=slip, **noise)
    lat, lon = displaced(fleet["lat"], fleet["lon"], fleet["east"], fleet["north"])
    old_north, (east, north, _) = local_axes(fleet["lat"], fleet["lon"])[1], local_axes(lat, lon)
    twist = np.arctan2(np.sum(old_north * east, axis=0), np.sum(old_north * north, axis=0))
    fleet.start(lat=lat, lon=lon)
    if "course" in fleet.state:
        fleet.start(course=fleet["course"] + np.degrees(twist))
    elif "v_east" in fleet.state:
        velocity = (fleet["v_north"] + 1j * fleet["v_east"]) * np.exp(1j * twist)
        fleet.start(v_north=velocity.real, v_east=velocity.imag)


def fix(fleet, std, velocity=None, slow=0.0):
    """What a receiver reports. The velocity is north + i east, so that its angle is the course."""
    east, north = slow * np.random.default_rng(7).standard_normal((2, fleet.size))
    lat, lon = displaced(fleet["lat"], fleet["lon"], fleet.normal(std, east), fleet.normal(std, north))
    if velocity is None:
        return {"lat": lat, "lon": lon, "accuracy": std}
    felt = velocity + fleet.normal(0.5) + 1j * fleet.normal(0.5)
    return {
        "lat": lat,
        "lon": lon,
        "accuracy": std,
        "speed": abs(felt),
        "course": np.angle(felt, deg=True) % 360,
    }


def along(course, speed):
    return speed * np.exp(1j * np.radians(course))


def steering(course, speed, turn_rate):
    velocity = along(course, speed)
    return {"east": velocity.imag, "north": velocity.real, "course": -np.degrees(turn_rate)}


def assert_consistent(fleet, model):
    errors = fleet.fuse(CONFIGS[model]).since(fleet.seconds / 2)
    assert errors.nees() == pytest.approx(1, abs=0.1)
    assert errors.nees_by_state() == pytest.approx(dict.fromkeys(errors.names, 1), abs=0.2)


def test_a_random_walk_is_as_uncertain_as_stated():
    fleet = scattered(100)
    for _ in range(30):
        travel(fleet, 5, slip=2)
        fleet.send(TOPIC, **fix(fleet, fleet.uniform(2, 10)))
    assert_consistent(fleet, "random_walk")


@pytest.mark.parametrize(
    ("model", "noise", "time_constant"), [("constant_velocity", 0.5, np.inf), ("damped_velocity", 1.5, 120)]
)
def test_a_velocity_model_is_as_uncertain_as_stated(model, noise, time_constant):
    def rates(state):
        slowing = {name: -state[name] / time_constant for name in ("v_east", "v_north")}
        return {"east": state["v_east"], "north": state["v_north"], **slowing}

    fleet = scattered(100)
    fleet.start(v_east=fleet.normal(10), v_north=fleet.normal(10))
    for gap in [1, 10, 3] * 10:
        travel(fleet, gap, rates, v_east=noise, v_north=noise)
        std, share = fleet.uniform(2, 10), 0.7 if model == "damped_velocity" else 0
        fleet.send(TOPIC, **fix(fleet, std, fleet["v_north"] + 1j * fleet["v_east"], slow=share * std))
    assert_consistent(fleet, model)


def test_a_turning_vehicle_is_as_uncertain_as_stated():
    def rates(state):
        return steering(state["course"], state["speed"], state["turn_rate"])

    fleet = scattered(200)
    fleet.start(course=fleet.uniform(0, 360), speed=fleet.uniform(5, 30), turn_rate=fleet.normal(0.1))
    for _ in range(30):
        travel(fleet, 1, rates, slip=0.1, speed=0.2, turn_rate=0.01)
        fleet.send(TOPIC, **fix(fleet, fleet.uniform(1, 3), along(fleet["course"], fleet["speed"])))
    assert_consistent(fleet, "constant_turn")


def test_a_vehicle_with_odometry_is_as_uncertain_as_stated_also_in_a_tunnel():
    fleet = scattered(300)
    fleet.start(
        course=fleet.uniform(0, 360), speed_scale=fleet.normal(0.02, 1), turn_bias=fleet.normal(0.005)
    )
    wheels = fleet.uniform(5, 30)
    for second in range(30):
        gyro, speed = fleet.normal(0.1), wheels * fleet["speed_scale"]
        fleet.send("vehicles/{}/motion", speed=wheels, turn_rate=gyro)

        def rates(state, gyro=gyro, speed=speed):
            return steering(state["course"], speed, gyro - state["turn_bias"])

        travel(fleet, 0.5, rates, slip=0.3, course=np.degrees(0.005), turn_bias=1e-5)
        if not 15 <= second < 25:
            fleet.send("vehicles/{}/gps", **fix(fleet, 3, along(fleet["course"], speed), slow=2))
        travel(fleet, 0.5, rates, slip=0.3, course=np.degrees(0.005), turn_bias=1e-5)
    assert_consistent(fleet, "unicycle")


@pytest.mark.slow
@pytest.mark.parametrize("model", ["constant_velocity", "damped_velocity", "constant_turn", "unicycle"])
def test_the_fused_track_beats_its_fixes_on_every_stretch_of_2000_km(model):
    """Across the equator, the date line both ways, both at once, and the Arctic."""
    starts = [(-5, 30, 40), (-17, 175, 100), (52, -170, -80), (-6, 174, 45), (75, -170, -30)]
    lines = [EARTH.Line(*start) for start in starts]
    speed, gap, std, steps = 40.0, 25, 3 if model == "unicycle" else 30, 2000
    fleet = Fleet(len(lines))
    fleet.start(speed=np.full(fleet.size, speed), speed_scale=np.ones(fleet.size))
    fleet.start(turn_rate=np.zeros(fleet.size), turn_bias=np.zeros(fleet.size))
    for step in range(steps + 1):
        points = [line.Position(speed * gap * step) for line in lines]
        lat, lon, course = (np.array([point[key] for point in points]) for key in ("lat2", "lon2", "azi2"))
        velocity = along(course, speed)
        fleet.seconds = gap * step
        fleet.start(lat=lat, lon=lon, course=course, v_north=velocity.real, v_east=velocity.imag)
        if model == "unicycle":
            if not step:
                fleet.send("vehicles/{}/motion", speed=speed, turn_rate=0)
            fleet.send("vehicles/{}/gps", **fix(fleet, std, velocity))
        else:
            fleet.send(TOPIC, **fix(fleet, std, velocity))
    # Fixes so far apart do not show their jitter, so the preset is told their accuracy.
    errors = fleet.fuse(CONFIGS[model].replace("std: auto ", "accuracy: accuracy ", model == "unicycle"))
    assert len(errors.error) >= fleet.size * steps
    stated = np.sqrt(np.diagonal(errors.covariance, axis1=1, axis2=2))
    assert np.abs(errors.error / stated).max() < 5
    metres_north = errors.error[:, errors.names.index("lat")] * 111_000
    for stretch in np.array_split(metres_north, 10):
        assert np.sqrt(np.mean(stretch**2)) < std


@pytest.mark.parametrize(("aside", "shown_at"), [(150, 20), (30_000, 19)])
def test_a_rejected_fix_holds_a_tracker_back_only_if_it_is_far_from_its_way(aside, shown_at):
    fuser = Fuser(parse_config(TRACKER.format("use: constant_velocity, noise: 0.05", "")))
    for step in range(21):
        place = {"lat": step / 111, "lon": aside / 111e3 * (step == 20), "accuracy": 3}
        found = fuser.feed("trackers/a/gps", json.dumps({"ts": 1772600000 + 25 * step, **place}))
    [last] = found
    assert (last["outcome"], 111 * last["lat"]) == ("gated", pytest.approx(shown_at, abs=0.01))
    assert abs(last["lat"] - 20 / 111) < 2 * last["std"]["lat"]
