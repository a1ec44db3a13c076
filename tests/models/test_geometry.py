"""Vectors and rotations in the model language, against SciPy."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from kalmq.config.errors import ConfigError
from kalmq.estimators.groups import OUTPUTS
from kalmq.estimators.system import System
from kalmq.estimators.workspace import Workspace
from tests.support.fusion import fuse, make_spec

STATES = {"r": {"kind": "rotation"}, "v": {"kind": "vector"}}
SEEN = {"s": {"seen": {"kind": "vector", "measures": "rotate(r, v)", "std": 1}}}
UP = np.array([0.0, 0.0, 1.0])


def euler(r):
    return r.as_euler("ZYX")[::-1]


def quaternion(r):
    return np.roll(r.as_quat(canonical=True), 1)


FORMULAS = {
    "rotate(r, v)": lambda r, v: r.apply(v),
    "rotate(inverse(r), cross(v, [0, 0, 1])) / norm(v)": lambda r, v: (
        r.inv().apply(np.cross(v, UP)) / np.linalg.norm(v)
    ),
    "[roll(r), pitch(r), yaw(r)]": lambda r, v: euler(r),
    "[quaternion_x(r), quaternion_y(r), quaternion_z(r)] * quaternion_w(r)": lambda r, v: (
        quaternion(r)[1:] * quaternion(r)[0]
    ),
    "rotate(about_x(v[0]) * r * about_y(v[1]) * about_z(2), [1, 2, 3])": lambda r, v: (
        Rotation.from_euler("x", v[0]) * r * Rotation.from_euler("YZ", [v[1], 2])
    ).apply([1, 2, 3]),
    "[quaternion_x(both), quaternion_y(both), quaternion_z(both)] * quaternion_w(both)": lambda r, v: (
        (q := quaternion(Rotation.from_euler("z", v[2]) * r.inv()))[1:] * q[0]
    ),
    "rotate(level(v), v)": lambda r, v: UP * np.linalg.norm(v),
    "dot(v, [1, 2, 3]) * sin(v) - v": lambda r, v: (v @ [1, 2, 3]) * np.sin(v) - v,
}


@pytest.fixture(scope="module")
def space():
    outputs = {f"o{index}": text for index, text in enumerate([*FORMULAS, "error(r) + fixed(v)"])}
    model = {"states": STATES, "terms": {"both": "about_z(v_z) * inverse(r)"}, "outputs": outputs}
    return Workspace(make_spec(model, SEEN))


def outputs_at(space, rotation, v):
    count = len(space.spec.outputs)
    out = space.evaluate(OUTPUTS, [*rotation.as_rotvec(), *v], (), (), space.constants(None))
    return out[:count].reshape(-1, 3), out[count : 7 * count].reshape(-1, 3, 6)


@pytest.mark.parametrize("turn", [(0, 0, 0), (0.3, -1.2, 2.0), (0.1, 3.1, 0.2), (1e-9, 0, 0)])
def test_values_and_slopes_equal_scipys(space, turn):
    rotation, v = Rotation.from_rotvec(turn), np.array([0.4, -0.7, 1.3])
    values, slopes = outputs_at(space, rotation, v)
    for index, (text, formula) in enumerate(FORMULAS.items()):

        def moved(step, formula=formula):
            return formula(Rotation.from_rotvec(step[:3]) * rotation, v + step[3:])

        numeric = np.column_stack([(moved(step) - moved(-step)) / 2e-6 for step in 1e-6 * np.eye(6)])
        assert values[index] == pytest.approx(formula(rotation, v), abs=1e-12), text
        assert slopes[index] == pytest.approx(numeric, abs=1e-7), text


def test_error_is_a_slope_without_a_value_and_fixed_a_value_without_a_slope(space):
    values, slopes = outputs_at(space, Rotation.from_rotvec([1, 2, 0]), [4, 5, 6])
    assert values[-1].tolist() == [4, 5, 6]
    assert slopes[-1].tolist() == np.eye(3, 6).tolist()


def test_a_vector_model_is_the_model_of_its_numbers():
    whole = {
        "p": {"kind": "vector", "rate": "v"},
        "v": {"kind": "vector", "noise": [1, 2, 3], "initial_std": 5},
    }
    apart = {f"p_{axis}": {"rate": f"v_{axis}"} for axis in "xyz"}
    apart |= {f"v_{axis}": {"noise": size, "initial_std": 5} for size, axis in enumerate("xyz", 1)}
    specs = (
        make_spec(whole, {"s": {"at": {"kind": "vector", "measures": "p", "std": 0.5}}}),
        make_spec(apart, {"s": {f"at_{axis}": {"measures": f"p_{axis}", "std": 0.5} for axis in "xyz"}}),
    )
    readings = [(t, "s", {"at_x": t, "at_y": -t, "at_z": t * t / 9}) for t in range(9)]
    first, second = (fuse(spec, readings).estimates for spec in specs)
    assert specs[0].names == specs[1].names
    assert (first.mean.tolist(), first.std.tolist()) == (second.mean.tolist(), second.std.tolist())


def test_an_inputs_noise_reaches_the_states_through_the_rates():
    model = {
        "r": {"kind": "rotation", "rate": "w"},
        "x": {"rate": "x * w_z / 2 if x > 0 else 0", "noise": 0.5},
    }
    fields = {"w": {"kind": "vector", "sets": "w", "density": [0.1, 0.2, 0.3]}}
    turn = Rotation.from_rotvec([0.5, -1, 0.2])
    noise = System(make_spec(model, {"s": fields})).dynamics([*turn.as_rotvec(), 3], [1, 2, 3])[2]
    gains = np.vstack([turn.as_matrix(), [0, 0, 1.5]]) * [0.1, 0.2, 0.3]
    assert noise == pytest.approx(gains @ gains.T + np.diag([0, 0, 0, 0.25]))


@pytest.mark.parametrize(
    ("model", "field", "settings", "message"),
    [
        ({}, {"measures": "v_x"}, {}, "measures is a number. Give a vector"),
        ({}, {"kind": "number"}, {}, 'measures is a vector. Take a number from it, or add "kind: vector"'),
        ({}, {"measures": "r * v"}, {}, r"rotate\(r, v\) turns a vector"),
        ({}, {"measures": "rotate(v, r)"}, {}, "Give it a rotation and a vector"),
        ({}, {"measures": "v * v_x[1]"}, {}, "Only a vector has items"),
        ({}, {"mount": ["x", "x", "z"]}, {}, "each of x, y and z once"),
        ({}, {"assumes": "v"}, {}, 'an assumption has no "measures"'),
        ({}, {"over": 1}, {}, "only an input can be an average"),
        ({}, {"std": "auto"}, {}, '"auto" cannot be learnt beside a rotation'),
        ({}, {}, {"estimator": "ukf"}, "a rotation needs the EKF"),
        ({"step": "1s"}, {}, {}, "need continuous time"),
        ({"terms": {"a": "b", "b": "1"}}, {}, {}, '"b" is used before it is defined'),
        ({"terms": {"v": "1"}}, {}, {}, '"v" is a term and something else'),
        ({"states": STATES | {"v_x": {}}}, {}, {}, '"v_x" is also part of a vector'),
        (
            {"states": STATES | {"r": {"kind": "rotation", "initial": [1, 2, 3]}}},
            {},
            {},
            "initial is a vector",
        ),
        ({"outputs": {"o": "r"}}, {}, {}, "value is a rotation"),
    ],
)
def test_mistakes_are_named(model, field, settings, message):
    with pytest.raises(ConfigError, match=message):
        make_spec({"states": STATES} | model, {"s": {"seen": SEEN["s"]["seen"] | field}}, **settings)
