import subprocess
import sys

import pytest

from kalmq.config.errors import SettingError
from kalmq.config.loader import parse_config
from kalmq.config.model import ModelConfig
from kalmq.config.sensor import SensorConfig
from kalmq.models.library import entry, entry_names, expand, noise_settings
from kalmq.models.library.options import check_options

ANCHORS = "anchors: {a: [0, 0], b: [4, 3]}"
SENSOR = ("filters", "f", "sensors", "s")
MODEL = ("filters", "f", "model")


def written(model, sensor="use: direct", **more):
    sensors = ", ".join(f"'{name}': {{topic: t, {text}}}" for name, text in ({"s": sensor} | more).items())
    return parse_config(f"filters: {{f: {{model: {{{model}}}, sensors: {{{sensors}}}}}}}").filters["f"]


def expanded(*arguments, **more):
    return expand("f", written(*arguments, **more))


def test_an_entry_stands_for_the_equations_that_one_would_write():
    by_hand = written(
        "states: {x: {rate: vx}, vx: {noise: 0.5, initial: 0, initial_std: 2}}",
        "fields: {pos.0: {measures: x, std: 0.1}}",
    )
    used = expanded(
        "use: constant_velocity, axes: x, noise: 0.5, velocity_std: 2", "use: direct, field: pos.0, std: 0.1"
    )
    assert used.model_dump() == by_hand.model_dump()
    assert expand("f", used).model_dump() == used.model_dump()


def test_any_number_of_axes_with_any_names():
    config = expanded("use: constant_acceleration, axes: [x, depth]")
    assert list(config.model.states) == ["x", "depth", "vx", "depth_rate", "ax", "depth_acceleration"]
    assert list(config.sensors["s"].fields) == ["x", "depth"]


def test_own_keys_go_over_the_entrys_one_by_one():
    config = expanded(
        "use: constant_velocity, noise: 2, states: {vy: {noise: 0}, s_x_bias: {noise: 3}, load: {noise: 1}}",
        "use: direct, std: 4, bias_std: 5, fields: {y: {std: 6}, kg: {measures: load, std: 1}}",
    )
    states, fields = config.model.states, config.sensors["s"].fields
    assert (states["vx"].noise, states["vy"].noise, states["vy"].initial_std) == (2, 0, 30)
    assert (states["s_x_bias"].noise, states["s_x_bias"].initial_std, states["load"].noise) == (3, 5, 1)
    assert {key: field.std for key, field in fields.items()} == {"x": 4, "y": 6, "kg": 1}
    assert fields["y"].measures == "y + s_y_bias"


def test_a_density_takes_the_place_of_the_entrys_std():
    field = (
        expanded("use: constant", "use: direct, fields: {level: {density: 2}}").sensors["s"].fields["level"]
    )
    assert (field.std, field.density) == (None, 2)


def test_own_parameters_go_over_options():
    model = "use: gauss_markov, mean: 12, time_constant: 5m, parameters: {mean: {value: 11, tune: true}}"
    parameters = expanded(model).model.parameters
    assert (parameters["mean"].value, parameters["mean"].tune) == (11, True)
    assert parameters["time_constant"].value == 300


def test_other_numbers_leave_every_formula_as_it_was():
    def formulas(number):
        config = expanded(
            f"use: damped_velocity, geographic: true, noise: {number}, time_constant: {number}",
            f"use: gps, accuracy: acc, std: {number}, bias_std: {number}, bias_time_constant: {number}",
        )
        assert {parameter.value for parameter in config.model.parameters.values()} >= {number}
        return config.model.states, config.sensors["s"].fields

    assert formulas(2) == formulas(7)


def test_a_sensors_state_widens_a_full_process_covariance():
    config = expanded("states: {x: {}, v: {}}, covariance: [[1, 2], [2, 5]]", "use: direct, bias_std: 1")
    assert config.model.covariance == [[1, 2, 0], [2, 5, 0], [0, 0, 0]]


def test_sensors_with_awkward_names_get_states_of_their_own():
    biased = "use: direct, bias_std: 1"
    config = expanded("use: constant", **dict.fromkeys(["DS18B20-1", "DS18B20:1", "2", "ø"], biased))
    assert len(config.model.states) == 5
    assert all(name.isidentifier() and name[0].isalpha() for name in config.model.states)


def test_a_direct_sensor_wraps_as_its_state_does():
    planar = expanded("use: constant_turn", "use: direct, measures: heading")
    on_earth = expanded("use: constant_turn, geographic: true", "use: direct, measures: course")
    assert planar.sensors["s"].fields["heading"].angle
    assert on_earth.sensors["s"].fields["course"].period == 360


@pytest.mark.parametrize(
    "path", ["{{ 7 * 7 }}", "{% raw %}", "a: {b: c}", 'x\\"}\\nstates: {}', "<0>", "# *&!"]
)
def test_text_arrives_as_it_was_written(path):
    config = expanded("use: constant_velocity", f'use: range, field: "{path}", anchors: {{"{path}": [1, 2]}}')
    text = path.replace('\\"', '"').replace("\\n", "\n")
    assert list(config.sensors["s"].fields) == [text]
    assert config.sensors["s"].table.rows == {text: {"x": 1, "y": 2}}
    assert list(config.model.states) == ["x", "y", "vx", "vy"]


def test_a_formula_keeps_its_meaning_inside_an_equation():
    config = expanded("use: constant, axes: [a, b]", "use: direct, field: d, measures: a - b, scale_std: 0.1")
    assert config.sensors["s"].fields["d"].measures == "s_scale * (a - b)"


def test_noise_settings_are_those_in_use_with_their_defaults():
    config = written("use: unicycle, noise: 0.5", f"use: landmark, bearing: null, {ANCHORS}")
    assert noise_settings("f", config) == {
        (*MODEL, "noise"): 0.5,
        (*MODEL, "heading_noise"): 0.02,
        (*SENSOR, "range_std"): 0.3,
    }
    assert noise_settings("f", written("use: constant", "use: direct, std: msg.accuracy")) == {}


@pytest.mark.parametrize(
    ("model", "sensor", "location", "words"),
    [
        ("use: constant_velocty", "", (*MODEL, "use"), 'Did you mean "constant_velocity"?'),
        ("use: ../sensors/gps", "", (*MODEL, "use"), "the library has no model"),
        ("use: random_walk, nosie: 1", "", (*MODEL, "nosie"), 'Did you mean "noise"?'),
        ("use: random_walk, colour: 1", "", (*MODEL, "colour"), "random_walk takes: axes, noise."),
        ("state: {x: {}}", "", (*MODEL, "state"), 'Did you mean "states"?'),
        ("use: constant", "tme: ts", (*SENSOR, "tme"), 'Did you mean "time"?'),
        ("use: constant", "std: 1", (*SENSOR, "std"), 'named with "use:"'),
        ("use: gauss_markov, mean: 1", "", (*MODEL, "time_constant"), "needs a value"),
        ("use: damped_velocity, time_constant: 5 fortnights", "", (*MODEL, "time_constant"), "duration"),
        ("use: random_walk, noise: -1", "", (*MODEL, "noise"), "must not be negative"),
        ("use: random_walk, noise: nan", "", (*MODEL, "noise"), "finite"),
        ("use: random_walk, noise: [1, 2]", "", (*MODEL, "noise"), "finite number"),
        ("use: random_walk, noise: null", "", (*MODEL, "noise"), "needs a value"),
        ("use: random_walk, noise: '1) + (2'", "", (*MODEL, "noise"), "a syntax error"),
        ("use: random_walk, axes: 'a: {}, b'", "", (*MODEL, "axes"), "must be a name"),
        ("use: random_walk, axes: [x, x]", "", (*MODEL, "axes"), "twice"),
        ("use: constant_velocity, axes: [x, vx]", "", (*MODEL, "use"), '"vx" twice'),
        ("use: random_walk, axes: x, geographic: true", "", (*MODEL, "axes"), "lat and lon"),
        ("use: level_trend, geographic: true", "", (*MODEL, "geographic"), "constant_velocity"),
        ("use: autoregressive, coefficients: 0.5", "", (*MODEL, "use"), "step: 1s"),
        ("use: constant", "use: direct, std: 0", (*SENSOR, "std"), "above 0"),
        ("use: constant", "use: direct, bias_noise: 1", (*SENSOR, "bias_noise"), '"bias_std"'),
        ("use: constant", "use: direct, measures: 2 * level", (*SENSOR, "measures"), '"field"'),
        ("use: constant, axes: s_bias", "use: direct, bias_std: 1", SENSOR, "Rename the sensor"),
        ("use: constant_velocity", "use: direct, field: a", (*SENSOR, "field"), "each of: x, y"),
        ("states: {a: {}, b: {}}", "use: direct", (*SENSOR, "use"), "one of: a, b"),
        ("use: constant_velocity", "use: gps", (*SENSOR, "use"), "geographic: true"),
        ("use: random_walk, geographic: true", "use: gps, speed: v", (*SENSOR, "speed"), "velocity"),
        ("use: random_walk, geographic: true", "use: gps, lat: p, lon: p", (*SENSOR, "use"), '"p" twice'),
        ("use: random_walk, geographic: true", f"use: range, {ANCHORS}", (*SENSOR, "use"), "in metres"),
        ("use: constant_velocity", "use: range", (*SENSOR, "anchors"), '"anchor_fields"'),
        ("use: constant_velocity", "use: range, anchors: {a: [1, b]}", (*SENSOR, "anchors"), 'for "a"'),
        ("use: constant_velocity", "use: rssi, anchors: {a: [1, 2], b: [1]}", (*SENSOR, "anchors"), "same"),
        ("use: constant, axes: [x, y, z]", f"use: range, {ANCHORS}", (*SENSOR, "anchors"), "x, y, z"),
        ("use: constant_velocity", f"use: landmark, {ANCHORS}", (*SENSOR, "use"), '"heading"'),
        (
            "use: constant, axes: [x, y]",
            "use: range_bearing, range_rate: r",
            (*SENSOR, "range_rate"),
            "velocity",
        ),
        ("use: constant_turn", "use: odometry", (*SENSOR, "use"), "use: direct"),
        ("use: constant", "use: odometry", (*SENSOR, "use"), "unicycle"),
        ("use: constant", "use: accelerometer", (*SENSOR, "use"), "altitude"),
        ("use: unicycle", "use: odometry, wheels: [l, r]", (*SENSOR, "wheels"), '"track"'),
    ],
)
def test_a_mistake_is_named_with_its_place_and_remedy(model, sensor, location, words):
    with pytest.raises(SettingError) as raised:
        expanded(model, sensor or "use: direct")
    assert raised.value.location == location
    assert words in raised.value.message


@pytest.mark.parametrize(("family", "section"), [("models", ModelConfig), ("sensors", SensorConfig)])
def test_options_have_valid_defaults_and_are_not_hidden_by_a_key_of_their_block(family, section):
    for name in entry_names(family):
        found = entry(family, name)
        assert not found.options.keys() & section.model_fields.keys(), name
        required = {
            key: [[0, 1], [1, 2]] if option.kind == "table" else 1
            for key, option in found.options.items()
            if option.required
        }
        assert check_options(found, required, ()).keys() == found.options.keys()


@pytest.mark.slow
def test_jinja_is_not_loaded_for_a_filter_that_uses_no_entry():
    script = """
import sys
from kalmq.config.loader import parse_config
from kalmq.models.library import expand
text = "filters: {f: {model: {states: {x: {}}}, sensors: {s: {topic: t, fields: {x: {sets: u}}}}}}"
expand("f", parse_config(text).filters["f"])
sys.exit("jinja2" in sys.modules)
"""
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0
