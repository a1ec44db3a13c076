"""An estimator that the engine has never heard of: an α–β tracker with its own state."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from kalmq.estimators.groups import Belief, Reading, Update
from kalmq.estimators.interface import Algorithm
from kalmq.estimators.observation import USABLE
from kalmq.estimators.registry import ESTIMATORS
from kalmq.kernels.algebra import copy
from kalmq.kernels.native import Structure, kernel
from tests.support.fusion import batch, disorder, make_engine, make_spec, outcomes

ALPHA, BETA = 0.5, 0.1


class Gains(Structure):
    alpha: float
    beta: float


@kernel
def start(gains: Gains, belief: Belief) -> int:
    copy(belief.x, belief.own, 2)
    return USABLE


@kernel
def predict(gains: Gains, belief: Belief, elapsed: float) -> int:
    belief.own[0] += belief.own[1] * elapsed
    return USABLE


@kernel
def take(gains: Gains, belief: Belief, reading: Reading, update: Update) -> int:
    belief.own[0] += gains.alpha * update.innovation[0]
    belief.own[1] += gains.beta * update.innovation[0]
    return USABLE


@kernel
def summarise(gains: Gains, belief: Belief) -> int:
    copy(belief.own, belief.x, 2)
    return USABLE


def fixed_gain(space):
    operations = {"start": start, "predict": predict, "update": take, "summarise": summarise}
    return Algorithm(Gains(alpha=ALPHA, beta=BETA), operations, state={"place": [], "speed": []})


@pytest.fixture
def spec(monkeypatch):
    monkeypatch.setitem(ESTIMATORS, "ekf", fixed_gain)
    prior = {"initial": 0, "initial_std": 10}
    return make_spec({"x": {"rate": "v", **prior}, "v": prior}, {"s": {"x": {"measures": "x", "std": 1}}})


def test_it_runs_through_late_readings_and_restarts(spec):
    rng = np.random.default_rng(0)
    values = 0.7 * np.arange(200) + rng.normal(size=200)
    place = speed = 0.0
    for value in values:
        miss = value - place - speed
        place, speed = place + speed + ALPHA * miss, speed + BETA * miss

    readings = disorder(batch(spec, [(time, "s", {"x": x}) for time, x in enumerate(values)]), rng, 20)
    engine, seen = make_engine(spec), []
    for rows in np.array_split(np.arange(len(readings)), 7):
        devices, stored, engine = engine.devices, engine.export(engine.devices), make_engine(spec)
        engine.restore(devices, stored, json.loads(json.dumps(engine.layout)))
        seen += outcomes(engine.process(readings.take(rows)))
    assert seen.count("late") > 100
    assert_allclose(engine.latest(["d"]).mean[0], [place, speed], rtol=1e-12)
    assert_array_equal(engine.latest(["d"]).std[0], [10, 10])
