"""Plants one fault at a time in a fleet, and counts the verdicts of the sensor that has it."""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np
from kalmq.engine.engine import Engine

from kalmq.diagnostics.verdict import LABELS, judge, judge_recording
from kalmq.offline.simulate import Fault, simulate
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

    @property
    def healthy(self) -> bool:
        return self.fitting == ("ok",)


CASES = {
    "healthy": Case(("ok",)),
    "healthy, 1% outliers": Case(("ok",), outliers=0.01),
    "`std` 3 times too small": Case(("overconfident",), {"noise": 3.0}),
    "`std` 3 times too large": Case(("underconfident",), {"noise": 1 / 3}),
    "bias of 2 std": Case(("biased",), {"bias": 2.0}),
    "bias of 10 std": Case(("biased",), {"bias": 10.0, "start": 100.0}),
    "`noise` 10 times too small": Case(("correlated", "overconfident"), process_factor=0.1),
    "frozen value": Case(("stuck",), {"stuck": True, "start": 400.0}),
    "silence": Case(("silent",), {"silent": True, "start": 400.0}),
}


def count_verdicts(
    fleet: Fleet, case: Case, devices: int, seed: int = 0, *, whole: bool = False
) -> Counter[str]:
    """Live, with sweeps and hysteresis as in the daemon; or with `whole`, as in `replay --report`.

    A healthy device counts under the worst verdict of all its sensors.
    """
    faults = [Fault(next(iter(fleet.rates)), range(devices), **case.fault)] if case.fault else []
    plan = fleet.plan(devices, seed, faults=faults, outliers=case.outliers, late=0.05)
    readings = simulate(fleet.spec(), plan, DURATION_S).readings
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
    codes = verdicts.device_verdict if case.healthy else verdicts.verdict[:, 0]
    return Counter(LABELS[code] for code in codes.tolist())


def fitting_share(case: Case, counts: Counter[str]) -> float:
    return sum(counts[label] for label in case.fitting) / counts.total()
