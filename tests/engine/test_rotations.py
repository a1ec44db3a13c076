"""A user's own model with a rotation, and inputs of the interval that ends at their stamp."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.spatial.transform import Rotation

from kalmq.estimators.system import System
from tests.support.fusion import Reading, batch, events, fuse, make_engine, make_spec, outcomes

STARS = {"a": [1.0, 0.0, 0.0], "b": [0.0, 0.6, 0.8]}
SPIN = np.array([0.5, -0.3, 0.8])


def tracker(**settings):
    """A tumbling body that sees two known directions. Nothing is known of it at first."""
    model = {
        "r": {"kind": "rotation", "rate": "w", "noise": 0.01},
        "w": {"kind": "vector", "noise": 0.02, "initial_std": 1},
    }
    fields = {
        name: {"kind": "vector", "measures": f"rotate(inverse(r), {star})", "std": 0.02}
        for name, star in STARS.items()
    }
    return make_spec(model, {"eye": fields}, **settings)


def tumble(rng, start, count=200):
    truth, spin = [start], SPIN
    for _ in range(count - 1):
        kick = rng.normal(0, 0.02 * np.sqrt(0.1), 3)
        step = (spin + kick / 2) * 0.1 + rng.normal(0, 0.01 * np.sqrt(0.1), 3)
        truth, spin = [*truth, truth[-1] * Rotation.from_rotvec(step)], spin + kick
    return Rotation.concatenate(truth)


def sightings(rng, truth):
    seen = {
        name: truth.inv().apply(star) + rng.normal(0, 0.02, (len(truth), 3)) for name, star in STARS.items()
    }
    return [
        (row / 10, "eye", {f"{n}_{axis}": seen[n][row, i] for n in STARS for i, axis in enumerate("xyz")})
        for row in range(len(truth))
    ]


def misses(estimates, truth):
    rows = np.rint(estimates.time / 1e8).astype(int)
    return (truth[rows] * Rotation.from_rotvec(estimates.mean[:, :3].copy()).inv()).as_rotvec()


def test_prediction_equals_the_integrated_matrix_and_its_linearisation():
    model = {
        "r": {"kind": "rotation", "rate": "w"},
        "w": {"kind": "vector", "rate": "cross(w, [0, 0, 1]) + 0.3 * rotate(inverse(r), [1, 0, 0])"},
    }
    system = System(make_spec(model, {"s": {"v": {"measures": "w_x", "std": 1}}}))
    start = Rotation.from_rotvec([2.0, -1.0, 1.5])

    def flow(_, y):
        R, w = y[:9].reshape(3, 3), y[9:]
        return np.r_[(R @ np.cross(np.eye(3), w)).ravel(), np.cross(w, [0, 0, 1]) + 0.3 * R[0]]

    def end(step):
        first = np.r_[(Rotation.from_rotvec(step[:3]) * start).as_matrix().ravel(), SPIN + step[3:]]
        y = solve_ivp(flow, (0, 3), first, rtol=1e-11, atol=1e-11).y[:, -1]
        return Rotation.from_matrix(y[:9].reshape(3, 3)), y[9:]

    def apart(a, b):
        return np.r_[(a[0] * b[0].inv()).as_rotvec(), a[1] - b[1]]

    x, P, F = system.predict([*start.as_rotvec(), *SPIN], np.eye(6), (), 3)
    slopes = np.column_stack([apart(end(step), end(-step)) / 2e-5 for step in 1e-5 * np.eye(6)])
    assert abs(apart((Rotation.from_rotvec(x[:3]), x[3:]), end(np.zeros(6)))).max() < 1e-3
    assert abs(F - slopes).max() < 1e-3
    assert abs(P - slopes @ slopes.T).max() < 5e-3


@pytest.mark.many_readings
def test_it_starts_from_any_attitude_and_is_honest_live_and_smoothed():
    spec, rng, live, smoothed, gain = tracker(), np.random.default_rng(0), [], [], []
    starts = [
        *Rotation.random(18, rng),
        Rotation.from_rotvec([0, 0, np.pi]),
        Rotation.from_rotvec([np.pi, 0, 0]),
    ]
    for start in starts:
        truth, engine = tumble(rng, start), make_engine(spec, smooth=True)
        found = engine.process(batch(spec, sightings(rng, truth))).estimates, engine.finish()
        assert len(found[0]) >= 195 and abs(misses(found[0], truth)).max() < 0.15
        for squares, estimates in zip((live, smoothed), found, strict=True):
            squares.append(np.mean((misses(estimates, truth) / estimates.std[:, :3]) ** 2))
        gain.append(misses(found[1], truth).std() / misses(found[0], truth).std())
    assert np.mean(live) == pytest.approx(1, abs=0.1)
    assert np.mean(smoothed) == pytest.approx(1, abs=0.15)
    assert np.mean(gain) < 0.75


@pytest.mark.many_readings
def test_a_fixed_lag_gives_what_smoothing_the_readings_so_far_does():
    rng = np.random.default_rng(1)
    readings = sightings(rng, tumble(rng, Rotation.identity(), 80))
    lagged, spec = fuse(tracker(publish={"smoothed": {"lag": "2s"}}), readings).smoothed, tracker()
    for row in (15, 30, 33, 55):
        engine = make_engine(spec, smooth=True)
        engine.process(batch(spec, readings[: row + 21]))
        whole = engine.finish()
        pair = [one.mean[one.time == row * 10**8][0, :3] for one in (lagged, whole)]
        assert (Rotation.from_rotvec(pair[0]) * Rotation.from_rotvec(pair[1]).inv()).magnitude() < 2e-4


@pytest.mark.many_readings
@pytest.mark.parametrize("jolt", [(0, 0, np.pi), (1.5, -1.5, 0), (0.4, 0, 0)])
def test_it_recovers_from_a_jolt_and_ignores_a_lone_one(jolt):
    rng = np.random.default_rng(2)
    calm = tumble(rng, Rotation.identity())
    jolted = Rotation.from_rotvec(jolt) * calm
    shown = Rotation.concatenate([calm[:50], jolted[50:51], calm[51:100], jolted[100:]])
    result = fuse(tracker(), sightings(rng, shown))
    assert outcomes(result)[50] == "gated" and "recovered" in events(result).values()
    rows = np.rint(result.estimates.time / 1e8)
    assert abs(misses(result.estimates, calm)[rows < 100]).max() < 0.1
    assert abs(misses(result.estimates, jolted)[rows > 110]).max() < 0.1


def meter(interval, **more):
    model = {
        "total": {"rate": "flow", "initial": 0, "initial_std": 1e-9},
        "other": {"initial": 0, "initial_std": 1},
    }
    sensors = {
        "meter": {"interval": interval, "fields": {"flow": {"sets": "flow", "density": 0.5}} | more},
        "probe": {"v": {"measures": "other", "std": 1}},
    }
    return make_spec(model, sensors)


FLOWS = [(time, "meter", {"flow": flow}) for time, flow in enumerate([1, 10, 100, 1000])]


@pytest.mark.parametrize(("interval", "total"), [("starting", 111), ("ending", 1110)])
@pytest.mark.parametrize("between", [[], [0.3, 1.2, 1.9, 2]])
def test_an_input_covers_its_whole_interval_whatever_falls_into_it(interval, total, between):
    readings = sorted([*FLOWS, *((time, "probe", {"v": 0}) for time in between)], key=lambda one: one[0])
    last = fuse(meter(interval), readings).estimates
    assert (last.mean[-1, 0], last.std[-1, 0]) == pytest.approx((total, 0.5 * np.sqrt(3)))


def test_missing_samples_widen_the_estimate_and_an_outage_restarts_it():
    readings = [(-1, "probe", {"v": 0}), *FLOWS, (8, "meter", {"flow": 1010})]
    result = fuse(meter("ending"), [*readings, (50, "probe", {"v": 0}), (60, "meter", {"flow": 1})])
    assert events(result) == {0: "no_inputs", 6: "no_inputs", 7: "inputs_resumed"}
    assert result.estimates.std[-2, 0] == pytest.approx(np.hypot(0.5 * np.sqrt(8), 4 * 10 / 2))
    assert result.estimates.mean[-1, 0] == 0


def test_averages_and_stds_become_inputs():
    model = {"states": {"x": {"noise": 1}}, "outputs": {"slow_now": "slow", "doubt_now": "doubt"}}
    fields = {
        "v": {"measures": "x", "std": 2},
        "slow": {"sets": "slow", "value": "msg.w", "over": 3},
        "doubt": {"sets": "doubt", "std_of": "3 * x"},
    }
    found = fuse(make_spec(model, {"s": fields}), [(t, "s", {"v": 0, "w": 5}) for t in (0, 1, 4)]).estimates
    assert found.mean[:, 1] == pytest.approx(5 * (1 - np.exp(-np.array([0, 1, 4]) / 3)))
    assert found.mean[1, 2] == pytest.approx(3 * np.sqrt(4 + 1))


def test_an_assumption_updates_without_the_gate_and_a_hidden_state_is_not_published():
    model = {
        "h": {"hidden": True, "initial": 100, "initial_std": 1},
        "x": {"rate": "u", "initial": 0, "initial_std": 1},
    }
    spec = make_spec(model, {"s": {"u": {"sets": "u"}, "same": {"assumes": "x - h", "std": 1}}})
    found = fuse(spec, [(0, "s", {"u": 0})]).estimates
    assert spec.names == ("x",) and np.isnan(found.nis[0])
    assert (found.mean[0, 0], found.std[0, 0]) == pytest.approx((100 / 3, np.sqrt(2 / 3)))


def test_a_forecast_does_not_hold_such_an_input_for_ever():
    spec = meter("ending")
    engine = make_engine(spec)
    engine.process(batch(spec, [Reading(*one, received=one[0]) for one in FLOWS]))
    totals = [engine.forecast(["d"], (3 + later) * 10**9)[0].mean[0, 0] for later in (1, 1000)]
    assert totals == pytest.approx([1110 + 1000, 1110 + 10 * 1000])
