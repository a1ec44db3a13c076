"""Every model preset, simulated: against the independent equations, and through a replay."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import kalmq
from kalmq.config.presets import presets
from kalmq.estimators.system import System
from kalmq.models.resolve import resolve
from kalmq.tools.simulate import Plan, motion
from kalmq.tools.simulate.request import Request, make_plans
from kalmq.tools.simulate.start import first_states
from kalmq.tools.simulate.traffic import Traffic
from tests.support.reference.discretising import discretise, repeat
from tests.support.reference.equations import Equations
from tests.support.reference.motion import choose_motion

MODELS = {name: preset.text for name, preset in presets().items() if preset.family == "models"}
PLAIN = [name for name in MODELS if name not in ("imu", "ins", "battery")]
"""The independent equations know no hidden states."""


def spec_of(text):
    return next(iter(resolve(kalmq.parse_config(text)).values()))


def replayed(text, devices, seconds):
    """The report, and each estimate with the truth at its reading."""
    config = kalmq.parse_config(text)
    traffic = Traffic(make_plans(resolve(config), Request(devices), Plan(seed=1)))
    sent, fuser = traffic.advance(seconds) + traffic.finish(), kalmq.Fuser(config)
    estimates = fuser.feed_many([(each.topic, each.payload, each.received / 1e9) for each in sent])
    truths = {(each.truth["device"], round(each.truth["time"], 4)): each.truth["state"] for each in sent}
    return fuser.report(), [
        (each, truths.get((each["device"], round(each["time"], 4)))) for each in estimates
    ]


@pytest.mark.parametrize("name", PLAIN)
def test_a_step_has_the_mean_and_spread_of_the_independent_simulator(name):
    spec, count, random = spec_of(MODELS[name]), 3000, np.random.default_rng(0)
    system, seconds = System(spec, ["d"]), 3 * (spec.config.model.step or 1)
    inputs = np.tile(random.uniform(0.2, 1, len(spec.inputs)), (count, 1))
    start = np.tile(first_states(system, Plan(devices=1), inputs[:1], random), (count, 1))
    found = motion.advance(system, start, inputs, seconds, random) - start
    equations = Equations(spec, ["d"] * count)
    expected = choose_motion(equations, random, start, inputs).advance(start, inputs, seconds) - start
    found, expected = (motion_of(each, system.periods) for each in (found, expected))
    assert (abs(found.mean(axis=0) - expected.mean(axis=0)) <= 0.12 * expected.std(axis=0) + 1e-9).all()
    assert_allclose(found.std(axis=0), expected.std(axis=0), rtol=0.1, atol=1e-9)


def motion_of(shifts, periods):
    return np.where(
        periods > 0, (shifts + periods / 2) % np.where(periods > 0, periods, 1) - periods / 2, shifts
    )


@pytest.mark.parametrize("name", PLAIN)
@pytest.mark.parametrize("steps", [0, 1, 7, 5000])
def test_the_transition_that_analyze_uses_is_that_of_the_matrix_exponential(name, steps):
    spec = spec_of(MODELS[name])
    system, random = System(spec), np.random.default_rng(0)
    x, u = random.uniform(0.5, 1.5, system.size), random.uniform(0.5, 1.5, len(spec.inputs))
    _, A, Q = system.dynamics(x, u)
    expected = discretise(A, Q, steps) if system.step is None else repeat(A, Q, steps)
    for found, wanted in zip(system.transition(x, u, steps * (system.step or 1)), expected, strict=True):
        assert_allclose(found, wanted, rtol=1e-6, atol=1e-9 * abs(wanted).max())


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in MODELS if name != "imu"])
def test_a_replay_of_the_simulation_has_unit_nis(name):
    devices, readings = (6, 70) if name == "ins" else (12, 400)
    report, _ = replayed(MODELS[name], devices, readings * (spec_of(MODELS[name]).config.model.step or 1))
    sensors = {row["sensor"] for row in report["sensors"] if row["nis_mean"] is not None}
    assert sensors
    for sensor in sensors:
        nis = np.mean([row["nis_mean"] for row in report["sensors"] if row["sensor"] == sensor])
        # A resistance that rests at its bound of 0 wanders less than its noise says.
        assert nis == pytest.approx(1, abs=0.25 if name == "battery" else 0.15), sensor


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "old", "new", "degrees"),
    [
        ("imu", "", "", 3),
        ("imu", "declination: 0 ", "declination: 20 ", 3),
        ("imu", "mount: [x, y, z]", "mount: [y, x, -z]", 3),
        # The heading is no better known than how the IMU is mounted, which starts at ±8°.
        ("ins", "wheeled: false", "wheeled: true", 8),
    ],
)
def test_a_simulated_attitude_is_found_within_its_published_uncertainty(name, old, new, degrees, caplog):
    _, pairs = replayed(MODELS[name].replace(old, new), 2, 40)
    late = pairs[len(pairs) // 2 :]
    for angle in ("roll", "pitch", "heading"):
        errors = np.array([(each["state"][angle] - true[angle] + 180) % 360 - 180 for each, true in late])
        assert np.sqrt(np.mean(errors**2)) < degrees
        assert np.mean(abs(errors) < 3 * np.array([each["std"][angle] for each, _ in late])) > 0.9
    assert np.ptp([true["heading"] for _, true in late]) > 20
    assert not [record for record in caplog.records if record.levelname != "INFO"]
