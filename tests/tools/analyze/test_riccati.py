"""The steady state and the innovations model, against SciPy's solvers and plain recursions."""

import numpy as np
import pytest
from scipy import linalg, signal

from kalmq import parse_config
from kalmq.estimators.system import System
from kalmq.models.resolve import resolve
from kalmq.tools.analyze.innovations import innovations_model
from kalmq.tools.analyze.linear import LinearModel, LinearSensor, View
from kalmq.tools.analyze.steady import steady_state
from tests.support.reference.discretising import discretise, repeat

VELOCITY = np.array([[0.0, 1.0], [0.0, 0.0]])


def sensor(name, H, R, interval, cross=None):
    H, R = np.atleast_2d(H).astype(float), np.atleast_2d(R).astype(float)
    view = View(H, R, np.zeros(H.T.shape) if cross is None else cross)
    return LinearSensor(name, tuple(f"f{i}" for i in range(len(H))), interval, (view,))


def model(A, Q, *sensors, step=None, prior=np.inf):
    A, Q = np.atleast_2d(A).astype(float), np.atleast_2d(Q).astype(float)
    names = tuple(f"s{i}" for i in range(len(A)))

    def transition(dt):
        return discretise(A, Q, dt) if step is None else repeat(A, Q, round(dt / step))

    return LinearModel(
        names, names, transition, step, np.diag(np.full(len(A), prior)), np.eye(len(A)), sensors
    )


def random_discrete(seed, states=4, fields=2, radius=0.95):
    random = np.random.default_rng(seed)
    F = random.normal(size=(states, states))
    F *= radius / np.abs(np.linalg.eigvals(F)).max()
    root = random.normal(size=(states + fields, states + fields + 1))
    joint = root @ root.T
    H = random.normal(size=(fields, states))
    return F, joint[:states, :states], H, joint[states:, states:], joint[:states, states:]


def spectrum_from_definition(F, Q, H, R, cross, hertz, interval):
    found = []
    for z in np.exp(2j * np.pi * hertz * interval):
        G = H @ np.linalg.inv(z * np.eye(len(F)) - F)
        found.append(G @ Q @ G.conj().T + R + G @ cross + cross.T @ G.conj().T)
    return 2 * interval * np.array(found)


@pytest.mark.parametrize("radius", [0.5, 0.99, 1.2])
@pytest.mark.parametrize("seed", range(4))
def test_correlated_noise_matches_scipys_riccati_solution(seed, radius):
    F, Q, H, R, cross = random_discrete(seed, radius=radius)
    P = linalg.solve_discrete_are(F.T, H.T, Q, R, s=cross)
    gain = P @ H.T @ np.linalg.inv(H @ P @ H.T + R)

    steady = steady_state(model(F, Q, sensor("a", H, R, 0.5, cross), step=0.5))

    np.testing.assert_allclose(steady.worst, np.sqrt(np.diag(P)), rtol=1e-9)
    np.testing.assert_allclose(steady.best, np.sqrt(np.diag(P - gain @ H @ P)), rtol=1e-9)
    np.testing.assert_allclose(steady.gains["a"], gain, rtol=1e-7)
    predictor = (F @ P @ H.T + cross) @ np.linalg.inv(H @ P @ H.T + R)
    slowest = np.abs(np.linalg.eigvals(F - predictor @ H)).max()
    assert steady.memory == pytest.approx(-0.5 / np.log(slowest))


@pytest.mark.parametrize("radius", [0.5, 0.99, 1.2])
@pytest.mark.parametrize("seed", range(4))
def test_spectral_factor_reproduces_the_spectrum_and_the_whitening_filter_flattens_it(seed, radius):
    F, Q, H, R, cross = random_discrete(seed, radius=radius)
    own = sensor("a", H, R, 0.5, cross)
    hertz = np.geomspace(1e-3, 1, 200)
    expected = spectrum_from_definition(F, Q, H, R, cross, hertz, 0.5)

    found = innovations_model(model(F, Q, own, step=0.5), own.views[0], 0.5)

    np.testing.assert_allclose(found.spectrum(hertz), expected, rtol=1e-8)
    # As the summary prints it: I - H (zI - F + K H)^-1 K.
    z = np.exp(2j * np.pi * hertz * 0.5)[:, None, None] * np.eye(len(found.F))
    whitening = np.eye(len(found.S)) - found.H @ np.linalg.inv(z - found.F + found.K @ found.H) @ found.K
    whitened = whitening @ expected @ whitening.conj().swapaxes(1, 2)
    np.testing.assert_allclose(whitened, np.broadcast_to(found.S, whitened.shape), rtol=1e-8)
    assert np.abs(np.linalg.eigvals(found.F - found.K @ found.H)).max() < 1


@pytest.mark.parametrize(
    ("noise", "std", "dt"), [(1, 0.3, 1), (0.01, 5, 0.1), (1e-5, 1e-6, 60), (30, 1e3, 0.01)]
)
def test_spectral_factor_of_constant_velocity_as_polynomials(noise, std, dt):
    own = sensor("a", [1, 0], std**2, dt)
    F, Q = np.array([[1, dt], [0, 1]]), noise**2 * np.array([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]])
    hertz = np.geomspace(1e-3, 0.5, 100) / dt
    view = own.views[0]
    expected = spectrum_from_definition(F, Q, view.H, view.R, view.cross, hertz, dt)[:, 0, 0].real

    found = innovations_model(model(VELOCITY, np.diag([0, noise**2]), own), view, dt)

    c, a = found.polynomials()
    np.testing.assert_allclose(a, [1, -2, 1], atol=1e-12)
    response = signal.freqz(c, a, worN=hertz, fs=1 / dt)[1]
    np.testing.assert_allclose(2 * dt * found.S[0, 0] * np.abs(response) ** 2, expected, rtol=1e-8)


def test_innovations_model_keeps_only_what_the_sensor_sees():
    own = sensor("a", [1, 1, 0], 0.25, 1.0)
    found = innovations_model(model(np.zeros((3, 3)), np.diag([0.09, 0.16, 1]), own), own.views[0], 1.0)

    # The sum of two random walks is one, with q = 0.25: P = (q + √(q² + 4 q r)) / 2.
    assert found.states == ("0.707 s0 + 0.707 s1",)
    assert found.S[0, 0] == pytest.approx((0.25 + np.sqrt(0.25**2 + 0.25)) / 2 + 0.25)


def recursion(A, Q, sensors, tick, ticks, P):
    """The standard deviations before and after each tick's readings."""
    F, noise = discretise(A, Q, tick)
    rows = []
    for index in range(ticks):
        before = np.sqrt(np.diag(P))
        for own in sensors:
            if index % round(own.interval / tick) == 0:
                H, R = own.views[0].H, own.views[0].R
                P = P - P @ H.T @ np.linalg.solve(H @ P @ H.T + R, H @ P)
        rows.append((before, np.sqrt(np.diag(P))))
        P = F @ P @ F.T + noise
    return np.array(rows)


def test_sensors_at_different_rates_match_a_long_recursion():
    sensors = [sensor("position", [1, 0], 9, 1.5), sensor("speed", [0, 1], 0.04, 0.2)]
    Q = np.diag([0, 0.25])
    rows = recursion(VELOCITY, Q, sensors, 0.1, 12_000, 1e4 * np.eye(2))

    steady = steady_state(model(VELOCITY, Q, *sensors, prior=1e4))

    assert steady.cycle.period == pytest.approx(3)
    np.testing.assert_allclose(steady.best, rows[-30:].min(axis=(0, 1)), rtol=1e-8)
    np.testing.assert_allclose(steady.worst, rows[-30:].max(axis=(0, 1)), rtol=1e-8)
    ratio = rows[:, 1, 0] / np.tile(rows[-30:, 1, 0], 400)
    assert steady.settling[0] == pytest.approx(0.1 * np.flatnonzero(ratio > 1.1)[-1], abs=0.21)


@pytest.mark.slow
def test_a_very_fast_sensor_beside_a_very_slow_one_approaches_the_continuous_solution():
    fast, slow = sensor("fast", [1, 0], 1, 1e-3), sensor("slow", [0, 1], 1, 3600)
    steady = steady_state(model(np.zeros((2, 2)), np.diag([1e-8, 1e-4]), fast, slow))

    assert steady.best[0] == pytest.approx((1e-8 * 1e-3) ** 0.25, rel=2e-3)


def test_a_state_without_process_noise_improves_for_ever():
    steady = steady_state(model(np.zeros((2, 2)), np.diag([0, 1]), sensor("a", np.eye(2), np.eye(2), 1)))

    assert (steady.best[0], steady.worst[0], steady.memory) == (0, 0, np.inf)
    assert steady.worst[1] ** 2 == pytest.approx((1 + np.sqrt(5)) / 2)


@pytest.mark.parametrize(
    ("rate", "noise", "prior", "expected"),
    [
        (0, 1, 1, np.inf),
        (0, 0, np.inf, np.inf),
        (0.3, 1, 1, np.inf),
        (0, 0, 4, 2),
        (-0.5, 9, np.inf, 3),
    ],
)
def test_an_unseen_state_is_bounded_only_by_its_model_or_its_prior(rate, noise, prior, expected):
    seen = sensor("a", [1, 0], 1, 1)
    steady = steady_state(model(np.diag([0, rate]), np.diag([1, noise]), seen, prior=prior))

    assert steady.worst.tolist() == pytest.approx([np.sqrt((1 + np.sqrt(5)) / 2), expected])


def test_states_seen_only_as_a_sum_have_no_bound():
    A = linalg.block_diag(VELOCITY, VELOCITY)
    steady = steady_state(model(A, np.diag([0, 1, 0, 1]), sensor("a", [1, 0, 1, 0], 1, 1)))

    assert np.isinf(steady.worst).all()


def test_a_damped_model_is_right_over_a_gap_of_a_year():
    config = parse_config("""
        filters:
          f:
            model: {states: {x: {rate: -0.1 * x, noise: 2}}}
            sensors: {s: {topic: "s/{device}", fields: {x: {measures: x, std: 1}}}}
    """)
    F, Q = System(resolve(config)["f"]).transition([0.0], [], 3e7)

    assert (F[0, 0], Q[0, 0]) == pytest.approx((0, 20))
