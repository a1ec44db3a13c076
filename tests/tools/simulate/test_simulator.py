"""Simulated truth and readings, against closed forms and SciPy."""

import numpy as np
import pytest
from scipy import integrate, linalg, stats
from scipy.spatial.transform import Rotation

from kalmq.config.loader import parse_config
from kalmq.models.expressions import evaluate
from kalmq.models.operations import FUNCTIONS
from kalmq.models.resolve import resolve
from kalmq.tools.simulate import Fault, Plan, Simulation, Simulator, simulate
from kalmq.tools.simulate.plan import SimulationError
from tests.support.reference.formulas import formula

GAUGE = "x: {measures: x, std: 2}"


def spec_of(model, fields=GAUGE, sensor="", block=""):
    text = f"""
        filters:
          f: {{model: {{{model}}}, {block}
               sensors: {{s: {{topic: "t/{{device}}", time: ts, {sensor} fields: {{{fields}}}}}}}}}
    """
    return resolve(parse_config(text))["f"]


def by_device(simulation, values):
    """Shape (devices, readings of one, …), in time order."""
    order = np.lexsort((simulation.readings.time, simulation.device))
    return values[order].reshape(simulation.device.max() + 1, -1, *values.shape[1:])


def assert_covariance(samples, expected):
    scale = np.sqrt(np.outer(np.diag(expected), np.diag(expected)))
    found = np.atleast_2d(np.cov(samples.T))
    np.testing.assert_allclose(found / scale, expected / scale, atol=4 * np.sqrt(2 / len(samples)))


WALK = "states: {x: {noise: 1, initial: 0}}"


@pytest.mark.parametrize(
    "text",
    [
        f"{name}({', '.join('ab'[: len(function.slopes)])})"
        for name, function in FUNCTIONS.items()
        if name != "interp"
    ]
    + [
        "interp(a, [[0.3, 1], [0.6, 4]]) + (a < b and not b > 0.5 or a > 0.6)",
        "-a ** b % 0.3 / pi",
        "a ** 2 if a < b else b",
        "(a <= b) - (a >= b) + (a == b) - 3 * (a != b) + (a > b)",
    ],
)
def test_formulas_on_arrays_agree_with_the_scalar_evaluator(text):
    a, b = [0.2, 0.7, 0.5], [0.9, 0.1, 0.5]
    expected = [evaluate(text, {"a": one, "b": other}) for one, other in zip(a, b, strict=True)]
    np.testing.assert_allclose(formula(text)({"a": np.array(a), "b": np.array(b)}), expected)


@pytest.mark.parametrize("rate", ["v", "min(v, 1e9)"], ids=["linear", "nonlinear"])
def test_twice_integrated_noise_has_its_exact_covariance_after_one_long_step(rate):
    states = f'x: {{rate: "{rate}", initial: 0}}, v: {{rate: a, initial: 0}}, a: {{noise: 0.5, initial: 0}}'
    run = simulate(spec_of(f"states: {{{states}}}"), Plan(devices=8000, rate=0.1), 20)
    t = 10
    expected = [[t**5 / 20, t**4 / 8, t**3 / 6], [t**4 / 8, t**3 / 3, t**2 / 2], [t**3 / 6, t**2 / 2, t]]
    assert_covariance(by_device(run, run.truth)[:, 1], 0.25 * np.array(expected))


@pytest.mark.parametrize("rate", ["(5 - x) / 2", "min((5 - x) / 2, 1e9)"], ids=["linear", "nonlinear"])
def test_damped_state_settles_when_readings_are_far_apart(rate):
    model = f'states: {{x: {{rate: "{rate}", noise: 3, initial: 5}}}}'
    run = simulate(spec_of(model), Plan(devices=4000, rate=0.01), 200)
    settled = by_device(run, run.truth)[:, 1]
    assert settled.mean() == pytest.approx(5, abs=0.2)
    assert_covariance(settled, np.array([[9.0]]))


def test_pendulum_follows_solve_ivp():
    model = "states: {x: {rate: w, initial: 2.5}, w: {rate: -9 * sin(x), initial: 0}}"
    run = simulate(spec_of(model), Plan(devices=1), 5)
    exact = integrate.solve_ivp(
        lambda _, y: [y[1], -9 * np.sin(y[0])], (0, 4), [2.5, 0], t_eval=range(5), rtol=1e-11, atol=1e-11
    )
    np.testing.assert_allclose(run.truth, exact.y.T, atol=1e-3)


def test_disturbances_and_full_covariances_shape_the_noise():
    model = """states: {x: {initial: 0}, y: {initial: 0, noise: 1}}, covariance: [[2, -1], [-1, 2]],
               disturbances: {gust: {noise: 2, into: {x: 1, y: 0.5}}}"""
    fields = "x: {measures: x, std: 1}, y: {measures: y}"
    run = simulate(spec_of(model, fields, "covariance: [[3, 2], [2, 9]],"), Plan(devices=8000), 2)
    assert_covariance(by_device(run, run.truth)[:, 1], np.array([[6, 1], [1, 4]]))
    assert_covariance(run.readings.values - run.truth, np.array([[4, 2], [2, 9]]))


def test_stationary_start_solves_lyapunovs_equation():
    model = "step: 1s, stationary: true, states: {x: {next: 3 + 0.9 * x - 0.4 * y, noise: 1}, y: {next: x}}"
    run = simulate(spec_of(model), Plan(devices=8000), 1)
    assert_covariance(run.truth, linalg.solve_discrete_lyapunov([[0.9, -0.4], [1, 0]], np.diag([1, 0])))
    np.testing.assert_allclose(run.truth.mean(axis=0), 6, atol=0.1)


def test_reading_is_correlated_with_the_noise_of_the_step_it_starts():
    model = "step: 500ms, states: {x: {next: 0.5 * x, noise: 1, initial: 0}}"
    run = simulate(spec_of(model, sensor="cross_covariance: {x: {x: 1.2}},"), Plan(devices=100), 50)
    truth, error = (
        by_device(run, run.truth[:, 0]),
        by_device(run, run.readings.values[:, 0] - run.truth[:, 0]),
    )
    pairs = np.stack([(truth[:, 1:] - 0.5 * truth[:, :-1]).ravel(), error[:, :-1].ravel()], axis=1)
    assert_covariance(pairs, np.array([[1, 1.2], [1.2, 4]]))
    assert not (run.readings.time % 500_000_000).any()


def test_input_holds_until_its_next_value_and_parameters_differ_by_device():
    model = "states: {x: {rate: gain * u, initial: 0}}"
    block = "parameters: {gain: 1}, devices: {sim-1: {gain: 3}},"
    run = simulate(spec_of(model, "u: {sets: u}", block=block), Plan(2, rate=2, values={"u": (4, 5)}), 10)
    sent, truth = by_device(run, run.readings.values[:, 0]), by_device(run, run.truth[:, 0])
    assert 4 <= sent.min() < sent.max() <= 5
    np.testing.assert_allclose(np.diff(truth), sent[:, :-1] * 0.5 * [[1], [3]])


def test_reported_accuracy_density_and_heavy_tails_set_the_noise():
    fields = """a: {measures: x, std: msg.accuracy}, b: {measures: x, density: 1},
                c: {measures: x, std: 2, student_t: 4}"""
    plan = Plan(devices=200, rate=4, values={"msg.accuracy": (1, 50)})
    run = simulate(spec_of(WALK, fields, block="estimator: particle,"), plan, 10)
    assert stats.kstest(run.error[:, 0] / run.readings.values[:, 3], "norm").pvalue > 0.01
    assert stats.kstest(run.error[:, 1] / 2, "norm").pvalue > 0.01
    assert stats.kstest(run.error[:, 2] / np.sqrt(2), stats.t(4).cdf).pvalue > 0.01


def test_computed_fields_are_sent_as_a_device_would_send_them():
    model = "states: {x: {noise: 5, initial: 0, initial_std: 9}, y: {noise: 5, initial: 0, initial_std: 9}}"
    fields = """east: {value: msg.speed * sin(radians(msg.course)), measures: x, std: 0.3},
                north: {value: msg.speed * cos(radians(msg.course)), measures: y, std: 0.3}"""
    run = simulate(spec_of(model, fields, "values: {course: {range: [0, 360]}},"), Plan(devices=100), 20)
    speed, course = run.readings.values.T
    assert speed.min() >= 0 and 0 <= course.min() < course.max() <= 360
    sent = speed[:, None] * np.stack([np.sin(np.radians(course)), np.cos(np.radians(course))], axis=1)
    assert stats.kstest((sent - run.truth).ravel() / 0.3, "norm").pvalue > 0.01
    assert np.abs(sent - run.truth).max() < 1.5


def test_late_and_repeated_readings_come_in_the_shares_asked_for():
    run = simulate(spec_of(WALK), Plan(devices=100, late=0.2, delay=5, duplicates=0.1, outliers=0.05), 100)
    readings = run.readings
    assert (np.diff(readings.received) >= 0).all()
    _, first = np.unique(np.stack([run.device, readings.time]), axis=1, return_index=True)
    assert len(first) == 10_000
    assert len(run) == pytest.approx(11_000, abs=100)
    delay = (readings.received - readings.time)[first] / 1e9
    assert (delay > 0.01).mean() == pytest.approx(0.2, abs=0.02)
    assert delay.max() == pytest.approx(5, abs=0.05)
    assert run.outlier.mean() == pytest.approx(0.05, abs=0.01)
    np.testing.assert_array_equal(np.abs(run.error[:, 0]) >= 20, run.outlier)


def test_instalments_lose_nothing_and_keep_arrival_order():
    simulator = Simulator(spec_of(WALK), Plan(devices=5, rate=3, late=0.5))
    run = Simulation.join([*(simulator.advance(tenths / 10) for tenths in range(100)), simulator.finish()])
    assert (np.diff(run.readings.received) >= 0).all()
    assert (np.diff(by_device(run, run.readings.time)) == 333_333_000).all()
    assert len(run) == 5 * 30


def test_seed_decides_the_run():
    one, same, other = (simulate(spec_of(WALK), Plan(seed=seed), 5).readings.values for seed in (1, 1, 2))
    np.testing.assert_array_equal(one, same)
    assert (one != other).all()


def test_faults_strike_their_devices_from_their_start():
    faults = [
        Fault("s", [0], 1000, noise=3),
        Fault("s", [1], 1000, bias=2),
        Fault("s", [2], 1000, stuck=True),
    ]
    run = simulate(spec_of(WALK), Plan(devices=4, faults=faults), 2000)
    error, values = by_device(run, run.error[:, 0]), by_device(run, run.readings.values[:, 0])
    np.testing.assert_allclose(error[:, :1000].std(axis=1), 2, rtol=0.1)
    np.testing.assert_allclose(error[[0, 1, 3], 1000:].std(axis=1), [6, 2, 2], rtol=0.1)
    np.testing.assert_allclose(error[[1, 3], 1000:].mean(axis=1), [4, 0], atol=0.3)
    assert [len(set(row)) for row in values] == [2000, 2000, 1001, 2000]
    silent = simulate(spec_of(WALK), Plan(devices=2, faults=[Fault("s", [1], 4, silent=True)]), 10)
    assert np.bincount(silent.device).tolist() == [10, 4]


@pytest.mark.parametrize(
    ("model", "plan", "message"),
    [
        (WALK, Plan(rates={"ss": 1}), 'no sensor "ss". Did you mean "s"'),
        (WALK, Plan(values={"q": (0, 1)}), '"q" is not a state'),
        ("states: {x: {rate: 50 * x, initial: 1}}", Plan(), "no longer finite"),
        ("states: {x: {rate: log(x), initial: -1}}", Plan(), "no longer finite"),
    ],
)
def test_what_cannot_be_simulated_is_explained(model, plan, message):
    with pytest.raises(SimulationError, match=message):
        simulate(spec_of(model), plan, 100)


def test_a_rotation_turns_by_its_inputs_and_gathers_their_noise():
    model = "states: {r: {kind: rotation, rate: spin, initial: 0}}"
    fields = "spin: {kind: vector, sets: spin, density: 0.01}, x: {measures: r_x, std: 1}"
    values = {"spin_x": (0, 0), "spin_y": (0.3, 0.3), "spin_z": (0.4, 0.4)}
    run = simulate(spec_of(model, fields), Plan(devices=4000, rate=0.25, values=values), 5)
    errors = Rotation.from_rotvec(by_device(run, run.truth)[:, 1]) * Rotation.from_rotvec([0, 1.2, 1.6]).inv()
    np.testing.assert_allclose(errors.as_rotvec().mean(axis=0), 0, atol=0.002)
    assert_covariance(errors.as_rotvec(), 4e-4 * np.eye(3))


def test_an_input_that_ends_its_interval_moves_the_state_before_its_stamp():
    spec = spec_of("states: {x: {rate: u, initial: 0}}", "u: {sets: u}", "interval: ending,")
    run = simulate(spec, Plan(devices=2, rate=2), 10)
    sent, truth = by_device(run, run.readings.values[:, 0]), by_device(run, run.truth[:, 0])
    np.testing.assert_allclose(np.diff(truth), sent[:, 1:] * 0.5)


def test_a_hidden_state_acts_but_is_not_in_the_truth_and_an_average_follows_its_value():
    model = "states: {x: {rate: v, initial: 0}, v: {hidden: true, initial: 3}}, outputs: {seen: mean}"
    fields = f"{GAUGE}, mean: {{sets: mean, value: v, over: 2}}"
    run = simulate(spec_of(model, fields), Plan(devices=1), 5)
    seconds = np.arange(5)
    np.testing.assert_allclose(run.truth.T, [3 * seconds, 3 * (1 - np.exp(-seconds / 2))])


def test_assumptions_that_are_not_made_true_draw_a_warning(caplog):
    simulate(spec_of(WALK, f"{GAUGE}, calm: {{assumes: x, std: 1}}"), Plan(), 2)
    assert "does not make its assumptions true" in caplog.text
