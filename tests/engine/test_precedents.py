"""A sensor's earlier surprises decide how soon the next is believed."""

import json
from itertools import groupby

import numpy as np
import pytest

from tests.engine.test_change import both_ways, follow, noisy, outside
from tests.support.earlier import FIXTURES
from tests.support.fusion import batch, fuse, make_engine, make_spec, outcomes
from tests.support.scenes import room_spec


@pytest.mark.many_readings
@both_ways
@pytest.mark.parametrize("load", [4, 65])
@pytest.mark.parametrize("steps", [4, 14])
def test_at_most_one_lone_spike_gets_through_on_a_sensor_that_also_steps(load, steps, auto):
    truth = np.concatenate([np.repeat(np.arange(steps) % 2 * load, 30), np.full(240, load)]).astype(float)
    values, spikes = noisy(truth), len(truth) - 20 - 35 * np.arange(6)
    values[spikes] = 0.1
    estimates, _ = follow(values, auto=auto)
    assert (estimates[spikes] < load / 2).sum() <= int(auto)
    assert (estimates[spikes + 1] > load - 0.5).all()


@pytest.mark.many_readings
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("side", [1, -1])
def test_frequent_junk_on_one_side_is_no_step(side, seed):
    rng, truth = np.random.default_rng(seed), 150 + np.linspace(0, 5, 500)
    values, echoes = noisy(truth, 0.3, seed), rng.random(500) < 0.2
    echoes[:6] = False
    values[echoes] += side * rng.uniform(25, 140, echoes.sum())
    assert (np.abs(follow(values, auto=True)[0] - truth) > 4).sum() <= 5


@pytest.mark.many_readings
@both_ways
def test_bursts_stay_out_after_the_first_and_a_step_is_still_followed(auto):
    values = noisy(([20] * 40 + [45] * 3) * 5 + [20] * 40 + [45] * 10)
    estimates, _ = follow(values, auto=auto)
    assert estimates[42] > 40
    assert np.abs(estimates[43:-10] - 20).max() < 0.5
    assert np.abs(estimates[-6:] - 45).max() < 0.5


@both_ways
def test_a_steep_ramp_is_followed_by_a_sensor_that_has_often_spiked(auto):
    values = noisy(([20] * 10 + [90]) * 6 + [20] * 10 + [20 + 5 * k for k in range(1, 15)])
    assert outside(follow(values, auto=auto)[0][-13:], values[-13:]) < 0.5


@pytest.mark.many_readings
def test_the_worked_example_of_the_manual():
    calm, steps = [20] * 60, np.repeat([30, 20] * 3, 60)
    values = noisy([*calm, 30, *calm, 30, 30, 30, *calm, 30, 30, 30, *calm, *steps], 0.09)
    spec = make_spec(
        {"use": "random_walk", "noise": "auto"}, {"s": {"use": "direct", "field": "v", "std": "auto"}}
    )
    found = outcomes(fuse(spec, [(k, "s", {"v": value}) for k, value in enumerate(values)]))
    rejected = [len(list(run)) for outcome, run in groupby(found) if outcome == "gated"]
    assert rejected == [1, 2, 3, 4, 3, 3, 3, 2, 1]


@pytest.mark.many_readings
def test_without_a_gate_nothing_is_rejected_and_a_learnt_noise_still_keeps_up_with_a_step():
    sensors = {"s": {"use": "direct", "field": "v", "std": "auto"}}
    spec = make_spec({"use": "random_walk", "noise": "auto"}, sensors, gate=False)
    values = noisy([20] * 200 + [70] * 5)
    result = fuse(spec, [(k, "s", {"v": value}) for k, value in enumerate(values)])
    assert set(outcomes(result)) == {"fused"}
    assert np.abs(result.estimates.mean[200:, 0] - 70).max() < 0.5


def test_two_sensors_that_leap_apart_do_not_move_the_estimate_at_once():
    readings = [
        (k, name, {"t": 20 + leap * (k >= 20)}) for k in range(24) for name, leap in (("a", 2), ("b", -2))
    ]
    assert fuse(room_spec("ab"), readings).estimates.mean[-1, 0] == pytest.approx(20)


def test_devices_stored_by_format_3_go_on_with_their_noise_and_their_precedents():
    """That release had seen one device step eight times, and the other spike as often."""
    stored = json.loads((FIXTURES / "format-3-habits.json").read_text())
    spec = make_spec(stored["model"], stored["sensors"], lateness=0)
    engine, devices = make_engine(spec), list(stored["devices"])
    engine.restore(devices, [bytes.fromhex(blob) for blob in stored["devices"].values()], stored["layout"])
    # The newest reading is filtered again.
    assert engine.evidence(devices).learnt == pytest.approx(np.array(stored["learnt"]), rel=0.01)
    rejected = {
        device: outcomes(engine.process(batch(spec, [(1000 + k, "s", {"v": 24}, device) for k in range(2)])))
        for device in devices
    }
    assert rejected["steps"] == ["fused", "fused"]
    assert rejected["spikes"][0] == "gated"
