"""Finds the values of greatest likelihood, from a start that may be wrong by orders of magnitude.

A coarse search balances process noise against sensor noise, and Fisher scoring climbs from the best of those
starts. Both run without the gate, which at wrong values rejects the very readings that would correct them.
With the gate back on, the climb goes on, and probes far along each knob look for a higher peak.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from kalmq.tools.tune.knobs import Kind
from kalmq.tools.tune.likelihood import Array, Slopes, Trial, slopes
from kalmq.tools.tune.problem import Problem

_NUDGE = 1e-4
_LATENCY_NUDGE = 0.02
"""The likelihood is rough in a latency, which changes the order of the readings."""
_BALANCES = (1.0, 30.0, 1 / 30, 900.0, 1 / 900)
_STRIDE = 4.0
_MOST_STRIDES = 16
_CLEARLY = 5.0
_GLANCE = 400
_REACH = 1e9
_DAMPING = 0.05
_ROUGHLY = 0.5


@dataclass(frozen=True, slots=True)
class Peak:
    trial: Trial
    slopes: Slopes
    """By each knob's `units`, at or next to the trial."""
    converged: bool


class Search:
    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.start = np.array([knob.start for knob in problem.knobs])
        self.process = np.array([knob.kind is Kind.PROCESS for knob in problem.knobs])
        self.noise = np.array([knob.kind is not Kind.PARAMETER for knob in problem.knobs])
        self._nudges = np.array([_LATENCY_NUDGE if knob.is_latency else _NUDGE for knob in problem.knobs])

    def explore(self) -> Trial | None:
        """The highest peak that can be found, roughly. None if no values give any innovations."""
        rough = Search(replace(self.problem, gate=False)).from_balances()
        start = rough and self.problem.run(rough.values)
        if start is None:
            return None
        best = self.climb(start, tolerance=_ROUGHLY).trial
        for _ in range(3):
            probe = _best([best, *self._probes(best)])
            if probe.gain_over(best) < 1:
                break
            best = self.climb(probe, tolerance=_ROUGHLY).trial
        return best

    def from_balances(self) -> Trial | None:
        """The higher of the peaks above the two best balances of process against sensor noise."""
        both = self.process.any() and (self.noise & ~self.process).any()
        balances = _BALANCES if both else (1.0,)
        starts = [self._rescaled(self.start * np.where(self.process, factor, 1)) for factor in balances]
        found = [trial for trial in starts if trial is not None and trial.scored.any()]
        peaks = []
        for _ in range(min(2, len(found))):
            first = _best(found)
            found = [trial for trial in found if trial is not first]
            peaks.append(self.climb(first, tolerance=5 * _ROUGHLY).trial)
        return _best(peaks) if peaks else None

    def climb(
        self, trial: Trial, *, tolerance: float, free: np.ndarray | None = None, steps: int = 30
    ) -> Peak:
        """Fisher scoring, until a step gains less than `tolerance` in log-likelihood."""
        free = np.ones(len(self.start), bool) if free is None else free
        for _ in range(steps):
            found = self.slopes(trial, free)
            step = self._newton(found)
            promised = float(-step @ found.gradient)
            if promised / 2 < tolerance / 4:
                return Peak(trial, found, True)
            better = self._line_search(trial, step, promised)
            gain = better.gain_over(trial)
            trial = better
            if gain < tolerance:
                return Peak(trial, found, True)
        return Peak(trial, found, False)

    def units(self, values: Array) -> Array:
        """Steps and errors are relative, except for a parameter at or near zero."""
        floor = np.where(self.start == 0, 1.0, 1e-2 * np.abs(self.start))
        units = np.where(self.noise | self.scales, np.abs(values), np.maximum(np.abs(values), floor))
        return np.where([knob.is_latency for knob in self.problem.knobs], 1.0, units)

    def slopes(self, trial: Trial, free: np.ndarray) -> Slopes:
        moves = np.diag(self._nudges * self.units(trial.values))
        nudged = [
            self.problem.run(trial.values + move) if own else None
            for move, own in zip(moves, free, strict=True)
        ]
        return slopes(trial, nudged, self._nudges)

    def _newton(self, found: Slopes) -> Array:
        """A variance cannot fall by more than itself: such knobs stop at the bound, and the rest adjust."""
        curvature = found.curvature + np.diag(_DAMPING + 1e-6 * np.diag(found.curvature))
        step = np.zeros(len(self.start))
        loose = np.ones(len(step), bool)
        while loose.any():
            pull = found.gradient[loose] + curvature[np.ix_(loose, ~loose)] @ step[~loose]
            step[loose] = -np.linalg.solve(curvature[np.ix_(loose, loose)], pull)
            beyond = loose & self.noise & (step < -0.48)
            if not beyond.any():
                break
            worst = np.argmin(np.where(beyond, step, 0))
            step[worst], loose[worst] = -0.48, False
        return step

    def _line_search(self, trial: Trial, step: Array, promised: float) -> Trial:
        """`promised` is the gain of the whole step if the slope held."""
        for share in (1.0, 0.4, 0.1, 0.02):
            best = self._along(trial, step, share)
            if best is trial:
                continue
            # The top of the parabola through both ends. Steps that overshoot it would zigzag.
            kept = best.gain_over(trial) / (share * promised)
            return _best([best, self._along(trial, step, share / (2 - 2 * kept))]) if kept < 0.3 else best
        return trial

    def _along(self, trial: Trial, step: Array, share: float) -> Trial:
        runs = [self.problem.run(values) for values in self._moved(trial.values, share * step, share)]
        return _best([trial, *(run for run in runs if run is not None)])

    def _moved(self, values: Array, step: Array, share: float) -> list[Array]:
        """Noise steps in its variance, in which the likelihood is closer to quadratic than in a log."""
        noise = values * np.sqrt(np.clip(1 + 2 * step, 0.01, 100**share))
        noise = np.clip(noise, self.start / _REACH, self.start * _REACH)
        # Where a parameter may cross zero, it may still act as a factor, so both kinds of step are tried.
        scale = values * np.exp(np.clip(step * np.sign(values), -2 * share, 2 * share))
        offset = np.where(self.scales, scale, values + step * self.units(values))
        moves = [np.where(self.noise, noise, offset)]
        if (~self.noise & ~self.scales & (np.abs(step) > 0.2) & (values != 0)).any():
            moves.append(np.where(self.noise, noise, scale))
        return moves

    def _rescaled(self, values: Array) -> Trial | None:
        """Scale all noise together until no sensor's median NIS is too high."""
        sensors = self.problem.sensors
        trial = self.problem.run(values)
        for _ in range(4 if self.noise.any() else 0):
            if trial is None or not trial.scored.any():
                break
            freedom = np.maximum(trial.freedom, 1)
            ratio = trial.nis / (freedom * (1 - 2 / (9 * freedom)) ** 3)
            scored = [ratio[trial.scored & (sensors == own)] for own in np.unique(sensors[trial.scored])]
            factor = float(np.clip(np.sqrt(max(map(np.median, scored))), 1e-2, 1e2))
            if 0.7 < factor < 1.2:
                break
            trial = self.problem.run(trial.values * np.where(self.noise, factor, 1))
        return trial

    def _probes(self, base: Trial) -> Iterator[Trial]:
        """Along each knob for as long as the likelihood holds up, which crosses a plateau of any width.

        Noise has its plateau where it is too small, so only a parameter is also tried lower.
        """
        for knob, noise in zip(np.eye(len(self.start), dtype=bool), self.noise, strict=True):
            for factor in (_STRIDE,) if noise else (_STRIDE, 1 / _STRIDE):
                values = base.values
                for _ in range(_MOST_STRIDES if values[knob].any() else 0):
                    values = values * np.where(knob, factor, 1)
                    trial = self.problem.run(values)
                    if trial is None or trial.gain_over(base) < -_CLEARLY:
                        break
                    yield trial

    @cached_property
    def scales(self) -> np.ndarray:
        """The parameters that cannot pass through 0, such as a time constant: the filter fails there."""
        found = np.zeros(len(self.start), bool)
        parameters = np.flatnonzero(~self.noise & (self.start != 0)).tolist()
        if parameters:
            short = replace(self.problem, gate=False).sample(_GLANCE)
            usual = short.run(self.start)
            for index in parameters:
                trial = short.run(np.where(np.arange(len(found)) == index, 0.0, self.start))
                found[index] = usual is not None and (trial is None or trial.gain_over(usual) == -np.inf)
        return found


def _best(trials: list[Trial]) -> Trial:
    best = trials[0]
    for trial in trials[1:]:
        if trial.gain_over(best) > 0:
            best = trial
    return best
