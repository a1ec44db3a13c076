"""Observability of models whose answer is known from theory."""

import pytest

from kalmq.config.loader import validate_config
from kalmq.models.resolve import resolve
from kalmq.tools.analyze.observability import observability_warnings, unobservable
from tests.support.fusion import make_spec
from tests.support.inertial import preset_spec

VELOCITY = {"x": {"rate": "v"}, "v": {"noise": 1}}
UNICYCLE = {"x": {"rate": "u * cos(h)"}, "y": {"rate": "u * sin(h)"}, "h": {"rate": "w"}}
DECAYS = {"a": {"rate": "-a / 86400"}, "b": {"rate": "-b / 3600"}, "c": {}}


def spec_of(states, *measures, **model):
    fields = {f"f{index}": {"measures": text, "std": 1} for index, text in enumerate(measures)}
    if states is UNICYCLE:
        fields |= {"u": {"sets": "u"}, "w": {"sets": "w"}}
    block = {"model": {"states": states, **model}, "sensors": {"s": {"topic": "t", "fields": fields}}}
    return resolve(validate_config({"filters": {"f": block}}))["f"]


@pytest.mark.parametrize(
    ("states", "measures", "hidden"),
    [
        pytest.param(VELOCITY, ["x"], [], id="position gives velocity"),
        pytest.param(VELOCITY, ["v"], [("x",)], id="velocity does not give position"),
        pytest.param(VELOCITY | {"b": {}}, ["1e-6 * x + 1e3 * b"], [("x", "b")], id="a bias, in any units"),
        pytest.param(DECAYS, ["a + b + c"], [], id="slow modes that differ"),
        pytest.param({"g": {}, "o": {}}, ["g * msg.raw + o"], [], id="a changing regressor"),
        pytest.param(UNICYCLE, ["x", "y"], [], id="motion gives heading"),
        pytest.param(UNICYCLE, ["hypot(x - 5, y)"], [("x", "y", "h")], id="one range leaves a rotation"),
    ],
)
def test_finds_the_hidden_states(states, measures, hidden):
    assert [group.states for group in unobservable(spec_of(states, *measures))] == hidden


def test_a_discrete_model_is_followed_step_by_step():
    spec = spec_of({"a": {"next": "b"}, "b": {"next": "0.5 * a"}, "c": {"next": "a"}}, "a", step=1)

    ((location, message),) = observability_warnings(spec)

    assert location == ("filters", "f", "model", "states", "c")
    assert 'no sensor observes the state "c"' in message


def test_an_imu_without_a_compass_cannot_tell_its_heading():
    assert unobservable(preset_spec("imu")) == []
    assert [group.states for group in unobservable(preset_spec("imu", imu={"mag": None}))] == [
        ("attitude_z",)
    ]


def test_a_hidden_state_that_nothing_reads_is_named():
    states = {"x": {"noise": 1}, "spare": {"hidden": True, "noise": 1, "initial": 0, "initial_std": 1}}
    spec = make_spec(states, {"s": {"x": {"measures": "x", "std": 1}}})
    assert [group.states for group in unobservable(spec)] == [("spare",)]
