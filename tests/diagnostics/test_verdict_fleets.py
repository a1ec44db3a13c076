"""Planted faults in simulated fleets, through the engine. The benchmark runs the same on larger fleets."""

import numpy as np
import pytest

from kalmq.diagnostics.verdict import LABELS, judge
from kalmq.diagnostics.verdict_words import explain
from kalmq.engine.engine import Engine
from kalmq.tools.simulate import Fault, simulate
from tests.benchmarks.tuning.fleets import CARTS, LIMITS, ROOMS, spec_of
from tests.benchmarks.tuning.verdicts import CASES, count_verdicts, fitting_share, record


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if case.target])
def test_each_planted_fault_gets_a_fitting_verdict(name):
    case = CASES[name]
    recording = record(ROOMS, case, 40)

    for whole in (False, True):
        counts = count_verdicts(ROOMS, case, *recording, whole=whole)
        assert fitting_share(case, counts) >= case.target, (whole, counts)


def test_the_advice_names_every_field_that_is_off():
    readings = simulate(CARTS.spec(), CARTS.plan(1, 0), 200).readings
    engine = Engine(spec := CARTS.spec(gps=0.5), LIMITS)
    engine.process(readings)
    evidence = engine.evidence(engine.devices)

    explanation = explain(evidence, judge(evidence, spec, int(readings.received[-1])), spec, 0, 0)

    assert explanation.advice.startswith("Raise the `std` of x and y ")


def adapted(factor, adapt="true"):
    spec = spec_of(ROOMS.text().replace("      wall:\n", f"      wall:\n        adapt: {adapt}\n"))
    plan = ROOMS.plan(20, 0, faults=[Fault("wall", range(20), start=100, noise=factor)], outliers=0.01)
    readings = simulate(ROOMS.spec(), plan, 1200).readings
    engine = Engine(spec, LIMITS)
    engine.process(readings)
    evidence = engine.evidence(plan.ids)
    return spec, readings, evidence, judge(evidence, spec, int(readings.received[-1]))


@pytest.mark.parametrize("factor", [1 / 3, 1, 3])
def test_adaptation_finds_a_changed_noise_and_clears_the_verdict(factor):
    _, _, evidence, verdicts = adapted(factor)

    assert np.median(evidence.noise_scale, axis=0) == pytest.approx([factor, 1], rel=0.12)
    assert {LABELS[code] for code in verdicts.device_verdict} == {"ok"}


def test_adaptation_stops_at_its_bound_and_the_verdict_says_so():
    spec, _, evidence, verdicts = adapted(4, "{max: 1.5}")

    assert evidence.noise_scale[:, 0] == pytest.approx(1.5, rel=0.02)
    explanation = explain(evidence, verdicts, spec, 0, 0)
    assert explanation.verdict == "overconfident"
    assert "Adaptation has scaled the noise by 1.5" in explanation.evidence


def test_adaptation_survives_a_restart_and_any_arrival_order():
    spec, readings, evidence, _ = adapted(3)
    order = np.argsort(readings.time + np.random.default_rng(0).uniform(0, 20e9, len(readings)))
    early, late = np.array_split(order, 2)

    first, second = Engine(spec, LIMITS), Engine(spec, LIMITS)
    first.process(readings.take(early))
    second.restore(first.devices, first.export(first.devices), first.layout)
    second.process(readings.take(late))

    np.testing.assert_allclose(second.evidence(evidence.devices).noise_scale, evidence.noise_scale, rtol=1e-9)
