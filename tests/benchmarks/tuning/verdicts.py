"""Plants one fault at a time in a fleet, and counts the verdicts of the sensor that has it."""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from kalmq.diagnostics.verdict import LABELS, judge, judge_recording
from kalmq.engine.batch import Readings
from kalmq.engine.engine import Engine
from kalmq.tools.simulate import Fault, Plan, simulate
from tests.benchmarks.tuning.fleets import LIMITS, Fleet

DURATION_S = 500
SWEEP_S = 20


@dataclass(frozen=True)
class Case:
    fitting: tuple[str, ...]
    fault: dict = field(default_factory=dict)
    process_factor: float = 1.0
    """The filter's process noise over the true one."""
    outliers: float = 0.0
    target: float | None = 0.95
    """The share of fitting verdicts to reach. None for a fault that shows where the tests' power ends."""


CASES = {
    "healthy": Case(("ok",), target=0.99),
    "healthy, 1% outliers": Case(("ok",), outliers=0.01, target=0.99),
    "`std` 3 times too small": Case(("overconfident",), {"noise": 3.0}),
    "`std` 3 times too large": Case(("underconfident",), {"noise": 1 / 3}),
    "bias of 2 std": Case(("biased",), {"bias": 2.0}),
    "bias of 10 std, from 100 s": Case(("biased",), {"bias": 10.0, "start": 100.0}),
    "`noise` 10 times too small": Case(("correlated", "overconfident"), process_factor=0.1),
    "`noise` 3 times too small": Case(("correlated", "overconfident"), process_factor=1 / 3, target=None),
    "frozen value": Case(("stuck",), {"stuck": True, "start": 400.0}),
    "silence": Case(("silent",), {"silent": True, "start": 400.0}),
}


def record(fleet: Fleet, case: Case, devices: int, seed: int = 0) -> tuple[Plan, Readings]:
    faults = [Fault(next(iter(fleet.rates)), range(devices), **case.fault)] if case.fault else []
    plan = fleet.plan(devices, seed, faults=faults, outliers=case.outliers, late=0.05)
    return plan, simulate(fleet.spec(), plan, DURATION_S).readings


def count_verdicts(fleet: Fleet, case: Case, plan: Plan, readings: Readings, *, whole: bool) -> Counter[str]:
    """Live, with sweeps and hysteresis as in the daemon; or with `whole`, as in `replay --report`.

    Where no one sensor is at fault, a device counts under the worst verdict of them all.
    """
    spec = fleet.spec(**dict.fromkeys(fleet.process, case.process_factor))
    engine = Engine(spec, LIMITS, whole=whole)
    if whole:
        engine.process(readings)
        verdicts = judge_recording(engine.evidence(plan.ids), spec)
    else:
        sweep = np.minimum(
            (readings.received - plan.start_ns) // (SWEEP_S * 10**9), DURATION_S // SWEEP_S - 1
        )
        previous = None
        for rows in np.split(np.arange(len(readings)), np.flatnonzero(np.diff(sweep)) + 1):
            engine.process(readings.take(rows))
            verdicts = judge(engine.evidence(plan.ids), spec, int(readings.received[rows[-1]]), previous)
            previous = verdicts.verdict
    codes = verdicts.verdict[:, 0] if case.fault else verdicts.device_verdict
    return Counter(LABELS[code] for code in codes.tolist())


def fitting_share(case: Case, counts: Counter[str]) -> float:
    return sum(counts[label] for label in case.fitting) / counts.total()
