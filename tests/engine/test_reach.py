"""What a model rules out: a journey that is too fast, a total that falls, and a state far from its prior."""

import numpy as np
import pytest

from kalmq import ConfigError, Fuser, parse_config
from tests.support.fusion import batch, events, fuse, make_engine, make_spec, ns, outcomes

METRES = np.array([111_230.0, 71_700.0])
HOME = np.array([50.0, 8.0])


def track(times, places, std=3.0, **model):
    """Places are in metres north and east. Returns how far each estimate is from home, and the result."""
    spec = make_spec(
        {"use": "damped_velocity", "geographic": True, "noise": 1} | model,
        {"gps": {"use": "gps", "std": std}},
    )
    fixes = HOME + np.array(places, float) / METRES
    result = fuse(
        spec, [(t, "gps", {"lat": lat, "lon": lon}) for t, (lat, lon) in zip(times, fixes, strict=True)]
    )
    return (result.estimates.mean[:, :2] - HOME) * METRES, result


@pytest.mark.parametrize("repeats", [3, 12])
@pytest.mark.parametrize("wrong", [(20_000, 0), (-9000, 25_000)])
def test_a_far_place_that_is_repeated_is_not_followed(wrong, repeats):
    truth = np.array([(0, 50.0 * k) for k in range(60)])
    places = truth.copy()
    places[30 : 30 + repeats] = wrong
    found, _ = track(5 * np.arange(60), places)
    assert np.abs(found - truth).max() < 50 * repeats + 10
    assert np.abs(found - truth)[30 + repeats :].max() < 20


@pytest.mark.parametrize(("before", "needed"), [(1, 2), (6, 7), (50, 31)])
def test_a_place_out_of_reach_wins_by_outlasting_the_fixes_before_it_or_thirty(before, needed):
    found, _ = track(np.arange(90), [(80_000, 0)] * before + [(0, 0)] * (90 - before))
    arrived = np.flatnonzero(np.abs(found[:, 0]) < 50)[0]
    assert before < arrived + 1 <= before + needed + 1
    assert arrived + 1 >= before + needed or before == 1


@pytest.mark.parametrize(("max_speed", "outcome"), [(None, "fused"), (40, "fused"), (8, "gated")])
def test_max_speed_rejects_a_fix_that_the_gate_would_let_in(max_speed, outcome):
    _, result = track(300 * np.arange(8), [(0, 0)] * 7 + [(0, 3000)], max_speed=max_speed)
    assert outcomes(result)[-1] == outcome


@pytest.mark.parametrize(("east", "followed"), [(600, True), (60_000, False)])
def test_after_an_outage_a_fix_within_reach_is_followed_at_once(east, followed):
    times, places = [*range(40), 70, 71, 72], [(25.0 * k, 0) for k in range(40)]
    places += [(1100, east + 25 * k) for k in range(3)]
    found, _ = track(times, places, std=0.2, noise=0.2)
    assert (np.abs(found - places)[40:].max(axis=1) < 2).tolist() == [followed] * 3


def meter(values, **model):
    model = {"use": "level_trend", "noise": "auto", "trend_noise": "auto"} | model
    spec = make_spec(
        model | {"states": {"level": {"total": True}}}, {"s": {"use": "direct", "field": "v", "std": "auto"}}
    )
    engine = make_engine(spec)
    result = engine.process(batch(spec, [(60 * k, "s", {"v": value}) for k, value in enumerate(values)]))
    return result.estimates.mean[:, 0], engine


def rising(count, start=800.0):
    return np.round(start + np.cumsum(np.random.default_rng(0).uniform(0.02, 0.03, count)), 3)


@pytest.mark.many_readings
@pytest.mark.parametrize("readings", [1, 4, 150])
@pytest.mark.parametrize("missing", [3, 500])
def test_a_total_does_not_fall_while_a_part_of_its_sum_is_missing(missing, readings):
    truth = rising(400)
    truth[220:] = truth[220]
    values = truth.copy()
    values[200 : 200 + readings] -= missing
    found, _ = meter(values)
    assert np.diff(found).min() >= 0
    assert (found <= truth).all() and found[-1] == pytest.approx(truth[-1], abs=0.01)


def test_a_total_follows_a_reset_but_not_a_lone_zero():
    values = np.concatenate([rising(60), rising(20, 0)])
    values[30] = 0
    found, _ = meter(values)
    assert np.diff(found[:60]).min() >= 0
    assert np.abs(found - values)[62:].max() < 0.03


@pytest.mark.parametrize("wrong", [slice(0, 1), slice(40, 43)], ids=["first", "burst"])
def test_a_total_comes_back_from_a_wrong_high_value(wrong):
    truth = rising(60)
    values = truth.copy()
    values[wrong] = 3000
    assert np.abs(meter(values)[0] - truth)[wrong.stop + 2 :].max() < 0.05


def test_a_total_runs_ahead_of_its_last_reading_only_in_a_forecast():
    values = rising(60)
    _, engine = meter(values)
    timed, ahead = engine.forecast(["d"], ns(60 * 69), 600)
    assert timed.mean[0, 0] <= values[-1] < ahead.mean[0, 0] - 0.3


def test_a_state_can_be_made_a_total_without_losing_its_devices():
    sensors = {"s": {"use": "direct", "field": "v", "std": 0.1}}
    plain, total = (make_spec({"level": {"noise": 1, "total": each}}, sensors) for each in (False, True))
    before, after = make_engine(plain), make_engine(total)
    before.process(batch(plain, [(k, "s", {"v": 50 + k}) for k in range(9)]))
    after.restore(["d"], before.export(["d"]), before.layout)
    result = after.process(batch(total, [(9, "s", {"v": 59}), (10, "s", {"v": 57.5})]))
    assert outcomes(result) == ["fused", "gated"]


QUANTITIES = """
filters:
  home:
    quantities: {energy: {total: true}, wind: {period: 360}}
    sensors:
      s: {topic: "in/{device}", time: ts}
"""


def test_a_quantity_can_be_a_total_or_wrap():
    rng = np.random.default_rng(0)
    energy, wind = rising(80) - 90 * (np.arange(80) // 10 == 5), rng.normal(0, 6, 80) % 360
    found = Fuser(parse_config(QUANTITIES)).feed_many(
        ("in/a", f'{{"ts": {1_772_000_000 + 60 * k}, "energy": {energy[k]}, "wind": {wind[k]}}}')
        for k in range(80)
    )
    energy, wind = (
        np.array([own["state"][name] for own in found if name in own["state"]]) for name in ("energy", "wind")
    )
    assert len(energy) == 80 and np.diff(energy).min() >= 0
    assert ((wind >= 0) & (wind < 360)).all() and np.minimum(wind, 360 - wind).max() < 20


@pytest.mark.parametrize(
    ("model", "words"),
    [
        ({"states": {"a": {}}, "max_speed": 3}, "is for a geographic model"),
        ({"states": {"a": {"period": 360, "total": True}}}, "is no total"),
    ],
)
def test_a_limit_that_has_no_meaning_for_the_model_is_refused(model, words):
    with pytest.raises(ConfigError, match=words):
        make_spec(model, {"s": {"v": {"measures": "a", "std": 1}}})


def cell(true_charge, resistance):
    """A cell of 2 Ah that is drained in pulses, and a model that takes its resistance for nearly constant."""
    states = {
        "charge": {"rate": "(amps - offset) / 7200", "noise": 1e-5, "initial": 0.5, "initial_std": 0.3},
        "ohms": {"noise": 5e-5, "initial": 0.05, "initial_std": 0.03},
        "offset": {"initial": 0, "initial_std": 0.1},
    }
    volts = {"measures": "3.2 + charge + ohms * (msg.amps - offset)", "std": 0.01}
    spec = make_spec(states, {"shunt": {"amps": {"sets": "amps"}}, "meter": {"volts": volts}})
    rng, drawn, readings, truth = np.random.default_rng(0), 0.0, [], []
    for k, amps in enumerate(np.repeat(-rng.uniform(0, 3, 45), 12)):
        charge = true_charge(k, drawn)
        volts = rng.normal(3.2 + charge + resistance(charge) * amps, 0.005)
        readings += [(5 * k, "shunt", {"amps": amps}), (5 * k, "meter", {"volts": volts, "amps": amps})]
        truth.append(charge)
        drawn -= 5 * amps / 7200
    result = fuse(spec, readings)
    return result.estimates.mean[1::2], np.array(truth), result


def test_a_recovery_does_not_mend_a_small_misfit_by_leaving_the_priors():
    found, truth, result = cell(
        lambda _, drawn: 0.7 - drawn, lambda charge: 0.04 + 0.6 * max(0.25 - charge, 0)
    )
    assert "recovered" in events(result).values()
    assert np.abs(found[20:, 0] - truth[20:]).max() < 0.15
    assert np.abs(found[:, 2]).max() < 0.6


def test_a_state_with_a_prior_still_follows_a_real_jump():
    found, truth, _ = cell(lambda k, drawn: 0.6 - drawn + 0.5 * (k > 250), lambda _: 0.04)
    assert np.abs(found[-100:, 0] - truth[-100:]).max() < 0.05
