"""Finds the values of greatest likelihood, from a start that may be wrong by orders of magnitude.

A coarse search balances process noise against sensor noise, Fisher scoring climbs from the best of those
starts, and probes far along each knob look for a higher peak.
"""

from dataclasses import dataclass

import numpy as np

from kalmq.offline.tune.knobs import Kind
from kalmq.offline.tune.likelihood import Array, Slopes, Trial, slopes
from kalmq.offline.tune.problem import Problem

_NUDGE = 1e-4
_BALANCES = (1.0, 30.0, 1 / 30, 900.0, 1 / 900)
_PROBES = (8.0, 1 / 8, 100.0)
_REACH = 1e9
_DAMPING = 0.05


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

    def explore(self) -> Trial | None:
        """The highest peak that can be found, roughly. None if no values give any innovations."""
        both = self.process.any() and (self.noise & ~self.process).any()
        balances = _BALANCES if both else (1.0,)
        starts = [self._rescaled(self.start * np.where(self.process, factor, 1)) for factor in balances]
        found = [trial for trial in starts if trial is not None and trial.scored.any()]
        best = None
        for _ in range(min(2, len(found))):
            first = _best(found)
            found = [trial for trial in found if trial is not first]
            peak = self.climb(first, tolerance=0.5).trial
            best = peak if best is None else _best([best, peak])
        for _ in range(3 if best else 0):
            assert best is not None
            probe = _best([best, *self._probes(best.values)])
            if probe.gain_over(best) < 1:
                break
            best = self.climb(probe, tolerance=0.5).trial
        return best

    def climb(
        self, trial: Trial, *, tolerance: float, free: np.ndarray | None = None, steps: int = 30
    ) -> Peak:
        """Fisher scoring, until a step gains less than `tolerance` in log-likelihood."""
        free = np.ones(len(self.start), bool) if free is None else free
        for _ in range(steps):
            found = self.slopes(trial, free)
            step = self._newton(found)
            if -step @ found.gradient / 2 < tolerance / 4:
                return Peak(trial, found, True)
            better = self._line_search(trial, step)
            gain = better.gain_over(trial)
            trial = better
            if gain < tolerance:
                return Peak(trial, found, True)
        return Peak(trial, found, False)

    def units(self, values: Array) -> Array:
        """Steps and errors are relative, except for a parameter at or near zero."""
        floor = np.where(self.start == 0, 1.0, 1e-2 * np.abs(self.start))
        return np.where(self.noise, values, np.maximum(np.abs(values), floor))

    def slopes(self, trial: Trial, free: np.ndarray) -> Slopes:
        moves = np.diag(_NUDGE * self.units(trial.values))
        nudged = [
            self.problem.run(trial.values + move) if own else None
            for move, own in zip(moves, free, strict=True)
        ]
        return slopes(trial, nudged, _NUDGE)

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

    def _line_search(self, trial: Trial, step: Array) -> Trial:
        for share in (1.0, 0.4, 0.1, 0.02):
            runs = [self.problem.run(values) for values in self._moved(trial.values, share * step, share)]
            best = _best([trial, *(run for run in runs if run is not None)])
            if best is not trial:
                return best
        return trial

    def _moved(self, values: Array, step: Array, share: float) -> list[Array]:
        """Noise steps in its variance, in which the likelihood is closer to quadratic than in a log."""
        noise = values * np.sqrt(np.clip(1 + 2 * step, 0.01, 100**share))
        noise = np.clip(noise, self.start / _REACH, self.start * _REACH)
        # A parameter may be an offset, which can cross zero, or a scale, which cannot.
        offset = values + step * self.units(values)
        scale = values * np.exp(np.clip(step * np.sign(values), -2 * share, 2 * share))
        moves = [np.where(self.noise, noise, offset)]
        if (~self.noise & (np.abs(step) > 0.2) & (values != 0)).any():
            moves.append(np.where(self.noise, noise, scale))
        return moves

    def _rescaled(self, values: Array) -> Trial | None:
        """Scale all noise together until no sensor's median NIS is too high, which opens the gate."""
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

    def _probes(self, values: Array) -> list[Trial]:
        knobs = np.eye(len(values), dtype=bool)
        runs = (self.problem.run(values * np.where(knob, factor, 1)) for knob in knobs for factor in _PROBES)
        return [run for run in runs if run is not None]


def _best(trials: list[Trial]) -> Trial:
    best = trials[0]
    for trial in trials[1:]:
        if trial.gain_over(best) > 0:
            best = trial
    return best
