"""The entries' equations against outside knowledge. A simulation shares them, so it cannot check them."""

import math

import numpy as np
import pytest
from geographiclib.geodesic import Geodesic
from scipy.integrate import solve_ivp

from kalmq.config.loader import parse_config
from kalmq.models.expressions import evaluate
from kalmq.models.library import expand

EARTH = Geodesic.WGS84


class Equations:
    def __init__(self, model, sensor="use: gps"):
        text = f"filters: {{f: {{model: {{{model}}}, sensors: {{s: {{topic: t, {sensor}}}}}}}}}"
        config = expand("f", parse_config(text).filters["f"])
        self.states, self.sensor = config.model.states, config.sensors["s"]
        self.fields = self.sensor.fields
        self._parameters = {name: parameter.value for name, parameter in config.model.parameters.items()}

    def __call__(self, formula, msg=None, row=None, **values):
        values |= {f"msg.{name}": value for name, value in (msg or {}).items()}
        values |= {f"row.{name}": value for name, value in (row or {}).items()}
        return evaluate(str(formula or 0), self._parameters | values)

    def coast(self, seconds, **values):
        """The states after a time. Values that are not states are held inputs."""

        def rates(_, now):
            at = values | dict(zip(self.states, now, strict=True))
            return [self(state.rate, **at) for state in self.states.values()]

        start = [values[name] for name in self.states]
        end = solve_ivp(rates, (0, seconds), start, "DOP853", rtol=1e-11, atol=1e-12).y[:, -1]
        return dict(zip(self.states, end, strict=True))


def metres_between(lat1, lon1, lat2, lon2):
    return EARTH.Inverse(lat1, lon1, lat2, lon2)["s12"]


@pytest.mark.parametrize("model", ["constant_velocity", "damped_velocity", "constant_turn", "unicycle"])
@pytest.mark.parametrize(
    ("lat", "lon", "course"),
    [(-5, 30, 40), (-17, 175, 100), (70, -170, -60)],
    ids=["equator", "date line", "arctic"],
)
def test_a_coasting_device_follows_the_geodesic_for_2000_km(model, lat, lon, course):
    speed, seconds = 250.0, 8000.0
    distance = speed * seconds
    if model == "damped_velocity":
        model += ", time_constant: 1d"
        distance = speed * 86400 * -math.expm1(-seconds / 86400)
    velocity = {
        "v_east": speed * math.sin(math.radians(course)),
        "v_north": speed * math.cos(math.radians(course)),
    }
    equations = Equations(f"use: {model}, geographic: true")
    end = equations.coast(seconds, lat=lat, lon=lon, course=course, speed=speed, turn_rate=0, **velocity)
    expected = EARTH.Direct(lat, lon, course, distance)
    assert metres_between(end["lat"], end["lon"], expected["lat2"], expected["lon2"]) < 0.01
    heading = end["course"] if "course" in end else math.degrees(math.atan2(end["v_east"], end["v_north"]))
    assert heading == pytest.approx(expected["azi2"], abs=1e-6)


@pytest.mark.parametrize("model", ["constant_turn", "unicycle"])
def test_a_positive_turn_rate_is_a_left_turn_on_the_plane_and_on_the_earth(model):
    motion = {"speed": 10 * math.pi, "turn_rate": math.pi / 10}
    planar = Equations(f"use: {model}", "use: direct").coast(5, x=0, y=0, heading=0, **motion)
    assert (planar["x"], planar["y"]) == pytest.approx((100, 100))
    end = Equations(f"use: {model}, geographic: true").coast(5, lat=48, lon=11, course=90, **motion)
    line = EARTH.Inverse(48, 11, end["lat"], end["lon"])
    assert (line["s12"], line["azi1"], end["course"]) == pytest.approx((100 * math.sqrt(2), 45, 0), abs=0.01)


@pytest.mark.parametrize("lat", [0, -45, 80])
def test_noise_and_bias_on_the_earth_are_in_metres(lat):
    equations = Equations("use: random_walk, geographic: true, noise: 2", "use: gps, std: 7, bias_std: 1")
    at = {"lat": lat, "lon": 10, "s_bias_north": 3, "s_bias_east": 3}
    for metres, degrees in {
        2: lambda name: equations(equations.states[name].noise, **at),
        7: lambda name: equations(equations.fields[name].std, **at),
        3: lambda name: equations(equations.fields[name].measures, **at) - at[name],
    }.items():
        assert metres_between(lat, 10, lat + degrees("lat"), 10) == pytest.approx(metres, rel=1e-6)
        assert metres_between(lat, 10, lat, 10 + degrees("lon")) == pytest.approx(metres, rel=1e-6)


@pytest.mark.parametrize(
    ("reported", "metres"), [(10, 5), (1, 2), (0, 30), (-1, 30), (math.nan, 30), (2e5, 1e5)]
)
def test_a_reported_accuracy_is_scaled_has_a_floor_and_falls_back(reported, metres):
    sensor = "use: gps, accuracy: acc, accuracy_scale: 0.5, std: 30, std_min: 2"
    equations = Equations("use: random_walk, geographic: true", sensor)
    degrees = equations(equations.fields["lon"].std, {"accuracy": reported}, lat=60)
    assert metres_between(60, 0, 60, degrees) == pytest.approx(metres, rel=1e-4)


def test_a_course_runs_clockwise_from_north():
    equations = Equations("use: constant_velocity, geographic: true", "use: gps, speed: v, course: c")
    found = [
        equations(equations.fields[key].value, {"speed": 2, "course": 300}) for key in ("v_east", "v_north")
    ]
    assert found == pytest.approx([-math.sqrt(3), 1])


def test_the_barometer_follows_the_standard_atmosphere():
    equations = Equations("use: altitude", "use: barometer")
    table = {0: 1013.25, 1000: 898.75, 5000: 540.20, 11000: 226.32}
    found = [equations(equations.fields["pressure"].measures, altitude=metres) for metres in table]
    assert found == pytest.approx(list(table.values()), abs=0.01)


def test_an_accelerometer_at_rest_sets_no_acceleration():
    equations = Equations("use: altitude", "use: accelerometer")
    assert equations(equations.fields["acceleration"].value, {"acceleration": 9.80665}) == 0


def test_a_faster_right_wheel_turns_left():
    equations = Equations("use: unicycle", "use: odometry, wheels: [l, r], track: 0.5")
    wheels = {"left": 1, "right": 2}
    assert {field.sets: equations(field.value, wheels) for field in equations.fields.values()} == {
        "speed": 1.5,
        "turn_rate": 2,
    }


def test_each_way_to_give_anchors_gives_the_same_distance():
    model, common = "use: constant_velocity", "use: range, height: 1"
    anchors = "anchors: {a: {x: 4, y: -3, z: 13, offset: 0.5}}"
    table = Equations(model, f"{common}, {anchors}")
    one_message = Equations(model, f"{common}, {anchors}, field: 'd.{{anchor}}'")
    payload = Equations(model, f"{common}, anchor_fields: [p, q, r]")
    at = {"x": 1, "y": 1}
    assert table(table.fields["range"].measures, row=table.sensor.table.rows["a"], **at) == pytest.approx(
        13.5
    )
    assert one_message(one_message.fields["d.a"].measures, **at) == pytest.approx(13.5)
    sent = {"anchor_x": 4, "anchor_y": -3, "anchor_z": 13}
    assert payload(payload.fields["range"].measures, sent, **at) == pytest.approx(13)


def test_signal_strength_falls_by_ten_times_the_exponent_per_decade():
    equations = Equations("use: constant, axes: x", "use: rssi, power: -50, exponent: 3, anchors: {a: [0]}")
    found = [equations(equations.fields["rssi"].measures, row={"x": 0}, x=metres) for metres in (1, 10, 100)]
    assert found == pytest.approx([-50, -80, -110], abs=0.1)


@pytest.mark.parametrize(("compass", "degrees"), [("false", 126.8699), ("true", -36.8699)])
def test_range_bearing_and_range_rate_from_a_station(compass, degrees):
    sensor = f"use: range_bearing, position: [4, -3], range_rate: rate, compass: {compass}"
    equations = Equations("use: constant_turn", sensor)
    found = [equations(field.measures, x=1, y=1, heading=0, speed=10) for field in equations.fields.values()]
    assert found == pytest.approx([5, math.radians(degrees), -6])


@pytest.mark.parametrize("compass", [False, True])
def test_the_converted_position_is_unbiased_and_has_the_stated_covariance(compass):
    sensor = (
        f"use: range_bearing_cartesian, position: [5, 0], range_std: 2, bearing_std: 0.3, compass: {compass}"
    )
    equations = Equations("use: constant_velocity", sensor)
    # Gauss-Hermite quadrature gives the moments over both errors.
    nodes, weights = np.polynomial.hermite_e.hermegauss(9)
    bearing = math.atan2(30, 40) if compass else math.atan2(40, 30)
    readings = [
        {"range": 50 + 2 * first, "bearing": bearing + 0.3 * second} for first in nodes for second in nodes
    ]
    points = [
        [equations(field.value, reading) for field in equations.fields.values()] for reading in readings
    ]
    weight = np.outer(weights, weights).ravel()
    stated = [[equations(cell, x=35, y=40) for cell in row] for row in equations.sensor.covariance]
    np.testing.assert_allclose(np.average(points, axis=0, weights=weight), [35, 40], rtol=1e-8)
    np.testing.assert_allclose(np.cov(np.transpose(points), aweights=weight, ddof=0), stated, rtol=1e-7)


def test_the_autoregressive_model_weighs_the_newest_value_first():
    equations = Equations("use: autoregressive, step: 1s, mean: 10, coefficients: [3, 2, 1]", "use: direct")
    found = [
        equations(state.next, level=110, level_lag1=20, level_lag2=11) for state in equations.states.values()
    ]
    assert found == [331, 110, 20]


def test_a_bias_with_a_time_constant_keeps_its_spread_in_both_kinds_of_time():
    sensor = "use: direct, bias_std: 3, bias_time_constant: 20s"
    flowing = Equations("use: constant", sensor)
    bias = flowing.states["s_bias"]
    assert flowing(bias.noise) ** 2 / (-2 * flowing(bias.rate, s_bias=1)) == pytest.approx(9)
    stepping = Equations("use: autoregressive, step: 4s, coefficients: 0.5", sensor)
    bias = stepping.states["s_bias"]
    assert stepping(bias.next, s_bias=1) == pytest.approx(flowing.coast(4, level=0, s_bias=1)["s_bias"])
    assert stepping(bias.noise) ** 2 / (1 - stepping(bias.next, s_bias=1) ** 2) == pytest.approx(9)
