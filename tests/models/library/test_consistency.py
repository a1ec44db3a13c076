"""Each preset's stated uncertainty against its errors (NEES), in a world that its comments describe."""

import re

import numpy as np
import pytest

from kalmq.config.presets import preset
from tests.support.fleets import Fleet

WORLDS = {}


def filtered_preset(name):
    """A trend over a given time is no state of the filter, and has tests of its own."""
    return preset(name).text.replace("trend_over: 1d", "trend_noise: auto")


def world(devices, name=None, auto=(), **edits):
    """Register a world for the preset of its name, with numbers for `auto` and keys for its last sensor."""

    def register(function):
        added = "".join(f"        {key}: {value}\n" for key, value in edits.items())
        text = filtered_preset(name or function.__name__)
        for value in auto:
            text = text.replace(": auto", f": {value}", 1)
        WORLDS[function.__name__] = function, devices, text + added
        return function

    return register


def coasting(state):
    return {"x": state["vx"], "y": state["vy"]}


def damped(time_constant):
    return lambda state: coasting(state) | {name: -state[name] / time_constant for name in ("vx", "vy")}


def start_moving(fleet, reach, speed_std):
    position = {name: fleet.uniform(-reach, reach) for name in "xy"}
    fleet.start(**position, vx=fleet.normal(speed_std), vy=fleet.normal(speed_std))


def send_position(fleet, topic, std):
    fleet.send(topic, x=fleet.normal(std, fleet["x"]), y=fleet.normal(std, fleet["y"]))


def seen_from(fleet, x, y):
    """The offset as a complex number: its size is the range, and its angle the bearing."""
    return fleet["x"] - x + 1j * (fleet["y"] - y)


@world(2000, auto=[2])
def constant(fleet, rounds=4):
    fleet.start(weight=fleet.uniform(0, 5000))
    for _ in range(rounds):
        fleet.advance(1)
        fleet.send("scales/{}/weight", grams=fleet.normal(2, fleet["weight"]))


@world(1000)
def calibration(fleet):
    fleet.start(gain=fleet.uniform(0.5, 3), offset=fleet.uniform(-5, 5))
    for _ in range(10):
        fleet.advance(1)
        raw = fleet.uniform(0, 10)
        reference = fleet.normal(0.05, fleet["gain"] * raw + fleet["offset"])
        fleet.send("probes/{}/calibration", raw=raw, reference=reference)


@world(200, auto=[0.02, 0.3])
def random_walk(fleet, rounds=10):
    fleet.start(temperature=fleet.uniform(-20, 40))
    for gap in [5, 300, 60] * rounds:
        fleet.advance(gap, temperature=0.02)
        fleet.send("sensors/{}/temperature", value=fleet.normal(0.3, fleet["temperature"]))


@world(500, "thermometers", auto=[0.01, 0.1, 0.1, 0.2], scale_std=0.02)
def thermometers_with_a_scale(fleet):
    fleet.start(temperature=fleet.uniform(10, 30), window_scale=fleet.normal(0.02, 1))
    fleet.start(desk_bias=fleet.normal(1), window_bias=fleet.normal(1))
    for _ in range(10):
        fleet.advance(600, temperature=0.01, desk_bias=0.001, window_bias=0.001)
        true = fleet["temperature"]
        fleet.send("rooms/{}/wall", temperature=fleet.normal(0.1, true))
        fleet.send("rooms/{}/desk", temperature=fleet.normal(0.1, true + fleet["desk_bias"]))
        distorted = fleet["window_scale"] * true + fleet["window_bias"]
        fleet.send("rooms/{}/window", temperature=fleet.normal(0.2, distorted))


@world(200, auto=[0.001, 0.00001, 0.02])
def level_trend(fleet, rounds=30):
    fleet.start(level=fleet.uniform(0, 5), level_trend=fleet.normal(0.01))
    for _ in range(rounds):
        fleet.advance(120, lambda state: {"level": state["level_trend"]}, level=0.001, level_trend=1e-5)
        fleet.send("tanks/{}/level", metres=fleet.normal(0.02, fleet["level"]))


@world(200, auto=[0.02, 0.05])
def gauss_markov(fleet, rounds=10):
    fleet.start(voltage=fleet.normal(0.02 * np.sqrt(30 / 2), 12))
    for gap in [1, 40, 10] * rounds:
        fleet.advance(gap, lambda state: {"voltage": (12 - state["voltage"]) / 30}, voltage=0.02)
        fleet.send("supplies/{}/voltage", volts=fleet.normal(0.05, fleet["voltage"]))


@world(200)
def autoregressive(fleet):
    fleet.start(heave=fleet.normal(0), heave_lag1=fleet.normal(0))
    for second in range(-100, 40):
        newest = fleet.normal(0.1, 1.5 * fleet["heave"] - 0.8 * fleet["heave_lag1"])
        fleet.start(heave=newest, heave_lag1=fleet["heave"])
        fleet.seconds = second
        if second >= 0 and second % 5:
            fleet.send("buoys/{}/heave", heave=fleet.normal(0.2, newest))


@world(200)
def constant_velocity(fleet):
    start_moving(fleet, 1000, 5)
    for gap in [0.2, 3, 1] * 10:
        fleet.advance(gap, coasting, vx=0.5, vy=0.5)
        send_position(fleet, "objects/{}/position", 0.5)


@world(200)
def damped_velocity(fleet):
    start_moving(fleet, 1000, 0.5 * np.sqrt(20 / 2))
    for gap in [0.2, 30, 1] * 10:
        fleet.advance(gap, damped(20), vx=0.5, vy=0.5)
        send_position(fleet, "carts/{}/position", 0.3)


@world(200)
def constant_acceleration(fleet):
    start_moving(fleet, 2000, 10)
    fleet.start(ax=fleet.normal(0.5), ay=fleet.normal(0.5))
    for _ in range(40):
        fleet.advance(
            1, lambda state: coasting(state) | {"vx": state["ax"], "vy": state["ay"]}, ax=0.1, ay=0.1
        )
        line = seen_from(fleet, -500, -500)
        fleet.send(
            "targets/{}/plot", range=fleet.normal(2, abs(line)), bearing=fleet.normal(0.005, np.angle(line))
        )


@world(200)
def radar(fleet):
    start_moving(fleet, 2000, 5)
    for _ in range(40):
        fleet.advance(1, coasting, vx=0.3, vy=0.3)
        line = seen_from(fleet, -300, -300)
        receding = np.real((fleet["vx"] + 1j * fleet["vy"]) * np.conj(line)) / abs(line)
        fleet.send(
            "radar/{}",
            range=fleet.normal(1, abs(line)),
            bearing=fleet.normal(0.005, np.angle(line)),
            doppler=fleet.normal(0.3, receding),
        )


def driving(heading, speed, turn_rate):
    return {"x": speed * np.cos(heading), "y": speed * np.sin(heading), "heading": turn_rate}


@world(200)
def constant_turn(fleet):
    fleet.start(x=fleet.normal(100), y=fleet.normal(100), heading=fleet.uniform(-np.pi, np.pi))
    fleet.start(speed=fleet.normal(3), turn_rate=fleet.normal(0.05))
    for tick in range(60):
        noise = {"x": 0.1, "y": 0.1, "speed": 0.1, "turn_rate": 0.01}
        fleet.advance(
            0.5, lambda state: driving(state["heading"], state["speed"], state["turn_rate"]), **noise
        )
        if tick % 2:
            heading, speed = fleet.normal(0.03, fleet["heading"]), fleet.normal(0.1, fleet["speed"])
            fleet.send("boats/{}/motion", heading=heading, speed=speed)
        else:
            send_position(fleet, "boats/{}/position", 1)


@world(200)
def unicycle(fleet):
    fleet.start(x=fleet.uniform(-10, 10), y=fleet.uniform(-10, 10), heading=fleet.uniform(-np.pi, np.pi))
    fleet.start(speed_scale=fleet.normal(0.05, 1), turn_scale=fleet.normal(0.05, 1))
    fleet.start(camera_scale=fleet.normal(0.03, 1))
    places = [("door", -30, -20), ("pillar", 35, -25), ("dock", 0, 40)]
    landmarks, early = (
        [(*own, fleet.lasting(0.03), fleet.lasting(0.005)) for own in places],
        fleet.lasting(0.1),
    )
    for name, x, y, too_far, too_left in landmarks * 10:
        speed, turn = fleet.uniform(0, 1), fleet.normal(0.3)
        fleet.send("robots/{}/odometry", speed=speed, turn_rate=turn)
        true, slip = (speed * fleet["speed_scale"], turn * fleet["turn_scale"]), 0.05**2 * abs(turn)
        fleet.advance(
            1,
            lambda state, u=true: driving(state["heading"], *u),
            x=0.02,
            y=0.02,
            heading=(1e-4 + slip) ** 0.5,
        )
        rates = driving(fleet["heading"], *true)
        line = -seen_from(fleet, x - early * rates["x"], y - early * rates["y"])
        bearing = np.angle(line * np.exp(-1j * (fleet["heading"] + early * rates["heading"])))
        values = (
            fleet.normal(0.15, fleet["camera_scale"] * abs(line) + too_far),
            fleet.normal(0.02, bearing + too_left),
        )
        fleet.send("robots/{}/landmark/" + name, range=values[0], bearing=values[1])


@world(400)
def altitude(fleet):
    fleet.start(
        altitude=fleet.uniform(0, 4000), climb_rate=fleet.normal(10), acceleration_bias=fleet.normal(0.3)
    )
    for _ in range(20):
        felt = fleet.normal(1)
        fleet.send("drones/{}/imu", az=felt + 9.80665)

        def rates(state, felt=felt):
            return {"altitude": state["climb_rate"], "climb_rate": felt - state["acceleration_bias"]}

        fleet.advance(0.5, rates, climb_rate=0.1, acceleration_bias=0.001)
        kelvin = 288.15 - 0.0065 * fleet["altitude"]
        pressure = 1013.25 * (kelvin / 288.15) ** (9.80665 / (287.053 * 0.0065))
        fleet.send("drones/{}/barometer", pressure=fleet.normal(0.05, pressure))


CORNERS = [(-1, -1), (1, -1), (1, 1), (-1, 1)]


def carried(state):
    return damped(10)(state) | {"uwb_z": (1 - state["uwb_z"]) / 4}


@world(300)
def uwb(fleet):
    start_moving(fleet, 10, np.sqrt(10 / 2))
    fleet.start(uwb_bias=fleet.normal(0.05), uwb_scale=fleet.normal(0.02, 1), uwb_z=fleet.normal(0.4, 1))
    common, early = fleet.lasting(0.15), fleet.lasting(0.15)
    for number, (x, y), own in [(n, at, fleet.lasting(0.03)) for n, at in enumerate(CORNERS, 1)] * 12:
        fleet.advance(0.1, carried, vx=1, vy=1, uwb_z=0.4 * np.sqrt(2 / 4))
        line = seen_from(fleet, 15 * x - early * fleet["vx"], 15 * y - early * fleet["vy"])
        distance = (
            fleet["uwb_scale"] * np.hypot(abs(line), 2.5 - fleet["uwb_z"]) + fleet["uwb_bias"] + common + own
        )
        fleet.send(f"uwb/{{}}/a{number}", range=fleet.normal(0.15, distance))


@world(200, auto=[-60])
def ble(fleet):
    rooms = zip(["hall", "kitchen", "office", "store"], CORNERS, strict=True)
    receivers = [(name, 12 * x, 12 * y, 2.5) for name, (x, y) in rooms] + [("stairs", 0, 0, 4)]
    fleet.start(x=fleet.normal(5), y=fleet.normal(5))
    power = -60 + fleet.lasting(2)
    for name, x, y, z, walls in [(*own, fleet.lasting(4)) for own in receivers] * 10:
        fleet.advance(1, lambda state: {axis: -state[axis] / 100 for axis in "xy"}, x=0.7, y=0.7)
        distance = np.hypot(abs(seen_from(fleet, x, y)), z - 1)
        fleet.send("ble/{}/" + name, rssi=fleet.normal(6, walls + power - 25 * np.log10(distance)))


def without_budget(text):
    return re.sub(r" +(\w*systematic|latency_std):.*\n", "", text)


def settled_errors(name, config=without_budget, systematic=False):
    simulate, devices, text = WORLDS[name]
    simulate(fleet := Fleet(devices, systematic=systematic))
    return fleet.fuse(config(text)).since(fleet.seconds / 2)


@pytest.mark.slow
@pytest.mark.parametrize("name", WORLDS)
def test_errors_are_as_large_as_stated(name):
    errors = settled_errors(name)
    assert errors.nees() == pytest.approx(1, abs=0.1)
    assert errors.nees_by_state() == pytest.approx(dict.fromkeys(errors.names, 1), abs=0.2)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["uwb", "unicycle", "ble"])
def test_a_budget_covers_most_of_the_errors_that_it_declares(name):
    """It is of first order, and these sensors are curved."""
    excess = [settled_errors(name, config, True).nees() - 1 for config in (str, without_budget)]
    assert -0.1 < excess[0] < 0.6 * excess[1]


@pytest.mark.parametrize("name", ["constant", "random_walk", "level_trend", "gauss_markov"])
def test_a_preset_that_learns_does_nearly_as_well_as_one_that_is_told(name):
    simulate, _, told = WORLDS[name]
    simulate(fleet := Fleet(100), 100)
    learning, knowing = (fleet.fuse(text).since(fleet.seconds / 2) for text in (filtered_preset(name), told))
    assert (learning.error.std(axis=0) < 1.15 * knowing.error.std(axis=0)).all()
    assert learning.nees() == pytest.approx(1, abs=0.3)


@pytest.mark.parametrize(("noise", "low", "high"), [(0.35, 1.2, 2), (0.7, 0.5, 0.85)])
def test_process_noise_that_is_off_by_a_root_of_two_would_show(noise, low, high):
    errors = settled_errors("constant_velocity", lambda text: text.replace("noise: 0.5", f"noise: {noise}"))
    assert low < errors.nees() < high


@pytest.mark.parametrize("parked", [0, 5])
def test_positions_and_odometry_find_any_heading_without_a_compass(parked):
    config = """\
filters:
  robots:
    model: {use: unicycle, noise: 0.02, heading_noise: 0.02}
    sensors:
      wheels: {topic: "{device}/wheels", time: ts, use: odometry}
      position: {topic: "{device}/position", time: ts, use: direct, std: 0.5}
"""
    fleet = Fleet(100)
    fleet.start(x=fleet.normal(10), y=fleet.normal(10), heading=fleet.uniform(-np.pi, np.pi))
    for speed in [0] * parked + [1] * 10:
        fleet.send("{}/wheels", speed=speed, turn_rate=0)
        fleet.advance(1, lambda state, v=speed: driving(state["heading"], v, 0), x=0.02, y=0.02, heading=0.02)
        send_position(fleet, "{}/position", 0.5)
    assert fleet.fuse(config).since(parked + 3).nees() == pytest.approx(1, abs=0.25)
