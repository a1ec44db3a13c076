"""Trying calibration terms one after another, and keeping those that predict held-out readings better."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from kalmq.config.errors import Location
from kalmq.engine.batch import Outcome
from kalmq.tools.redecode import anchors_of
from kalmq.tools.tune.holdout import clear_gain, for_comparison, held_out
from kalmq.tools.tune.knobs import Knob, setting_name
from kalmq.tools.tune.likelihood import Array, Trial
from kalmq.tools.tune.problem import Problem
from kalmq.tools.tune.search import Search
from kalmq.tools.tune.terms import Term

OFF = 1e-9
"""A prior so narrow that it stands for no state, and needs no other model."""

_WORTH_TRYING = 4.0
"""A gain in the log-likelihood of the fitted readings."""
_FAR_WORSE = 50.0
_MUCH = 0.02
"""The same for each reading."""
_NEARER = 0.06
"""The same against a reference, where it stands for 3% less error."""
_LATENCIES_S = (0.05, 0.1, 0.2, 0.35, 0.5, 1.0, 2.0)
_MOST_ROUNDS = 10
_LEAST_OF_AN_ANCHOR = 20
_NEGLIGIBLE = 0.1
"""Of a prediction error."""
_MOST_DILUTION = 4.0

Verdict = Literal["kept", "no_better", "poor_geometry", "turned_off"]


@dataclass(frozen=True, slots=True)
class Tried:
    setting: str
    meaning: str
    verdict: Verdict


@dataclass
class Calibration:
    fitted: Problem
    """A sample of the readings to fit, with the knobs so far."""
    whole: Problem
    """With the held-out readings."""
    values: dict[Location, float]
    announce: Callable[[str], None]
    tried: dict[Location, Tried] = field(default_factory=dict)
    knobs: list[Knob] = field(default_factory=list)
    """Those of the terms that were kept."""

    def __post_init__(self) -> None:
        readings = {name: for_comparison(own) for name, own in self.whole.readings.items()}
        self.whole = replace(self.whole, readings=readings)
        self._poor: set[tuple[str, int]] = set()
        self._held = np.concatenate([held_out(own) for own in readings.values()])

    def check_estimated(self, sensor: int, settings: Sequence[Location]) -> None:
        """Turn off a bias and a scale that are estimated where the geometry cannot show them."""
        without = self.values | dict.fromkeys(settings, OFF)
        if not self._can_tell(str(settings[0][1]), sensor, without):
            self.values = without
            for at in settings:
                self.tried[at] = Tried(setting_name(at), f"estimating a {str(at[-1])[:-4]}", "turned_off")

    def try_all(self, terms: Iterable[Term]) -> None:
        """One fault can hide another, so what failed before the last success gets a second try."""
        again: list[Term] = []
        failed: list[Term] = []
        for term in terms:
            if self._try(term):
                again, failed = again + failed, []
            elif self.tried[term.name].verdict == "no_better":
                failed.append(term)
        for term in again:
            self._try(term)

    def _try(self, term: Term) -> bool:
        self.announce(f"trying {term.meaning}")
        sensor = str(term.name[1]), term.ranging
        verdict: Verdict = "poor_geometry" if sensor in self._poor else "no_better"
        found = None if sensor in self._poor else self._from_state(term) if term.state else self._fit(term)
        if found is not None and self._predicts_better(found, afresh=bool(term.state)):
            alone = self.values | {knob.locations[0]: found[knob.locations[0]] for knob in term.knobs}
            # A reference track shows by itself whether the position gains.
            sound = (
                term.ranging is None
                or term.state
                or self.fitted.truth
                or self._can_tell(sensor[0], term.ranging, alone)
            )
            verdict = "kept" if sound else "poor_geometry"
        self.tried[term.name] = Tried(setting_name(term.name), term.meaning, verdict)
        if found is not None and verdict == "kept":
            self.values = found
            self.knobs += _refined(term)
        return verdict == "kept"

    def _can_tell(self, name: str, sensor: int, other: dict[Location, float]) -> bool:
        """Geometry that hides one term hides the rest too."""
        if self._dilution(name, sensor, other) > _MOST_DILUTION:
            self._poor.add((name, sensor))
            return False
        return True

    def _fit(self, term: Term) -> dict[Location, float] | None:
        """The term alone, and if that shows promise, with the other knobs. None if it does not."""
        problem = replace(self.fitted, knobs=self._from_here(term), fixed=self.values)
        if (base := problem.run_with({})) is None or (trial := self._fit_alone(term, problem)) is None:
            return None
        # A new noise takes the place of others, so it shows its worth only together with them.
        if not term.first_try and trial.gain_over(base) < _WORTH_TRYING:
            return None
        if problem.truth:
            return self.values | problem.settings(trial.values)
        values, knobs = self.values | problem.settings(trial.values), [*self.fitted.knobs, *self.knobs]
        problem = replace(problem, knobs=knobs + _refined(term), fixed=values)
        start = replace(trial, values=np.array([values[knob.locations[0]] for knob in problem.knobs]))
        trial = Search(problem).climb(start, tolerance=2.0, steps=4).trial
        return values | problem.settings(trial.values) if trial.gain_over(base) >= _WORTH_TRYING else None

    def _from_here(self, term: Term) -> list[Knob]:
        return [
            replace(knob, start=self.values.get(knob.locations[0]) or knob.start) for knob in _begun(term)
        ]

    def _fit_alone(self, term: Term, problem: Problem) -> Trial | None:
        search = Search(problem)
        if len(term.knobs) > 1 and not problem.truth:
            safe = _offsets_from_residuals(problem, search.start, str(term.name[1]), term.ranging or 0)
            if safe is None:
                return None
            peak = search.climb(safe, tolerance=_MUCH * safe.scored.sum() / 4, steps=4).trial
            return peak if peak.gain_over(safe) > 2 * _MUCH * safe.scored.sum() else safe
        best = problem.run(search.start)
        for sign in (1, -1) if term.knobs[0].is_latency else ():
            for shift in _LATENCIES_S:
                trial = problem.run(search.start + sign * shift)
                gain = trial.gain_over(best) if trial and best else -np.inf
                best = trial if gain > 0 else best
                if gain < -_FAR_WORSE:
                    break
        # Errors against a reference change slowly, so small gains there are no evidence.
        tolerance = _MUCH * len(problem) / 4 if problem.truth else 1.0
        return best and search.climb(best, tolerance=tolerance, steps=6).trial

    def _from_state(self, term: Term) -> dict[Location, float] | None:
        """Start from what the devices learnt, on average, by the end of the fitted readings."""
        passes = replace(self.fitted, fixed=self.values).passes({})
        if passes is None or not len(estimates := passes[str(term.name[1])].estimates):
            return None
        column = passes[str(term.name[1])].spec.states.index(term.state or "")
        learnt = np.mean([*dict(zip(estimates.devices, estimates.mean[:, column], strict=True)).values()])
        value = self.values[term.name]
        return self.values | {
            term.name: float(value + learnt if term.name[-1] == "offset" else value * learnt)
        }

    def _predicts_better(self, values: dict[Location, float], *, afresh: bool) -> bool:
        """With `afresh`, for devices that begin at the held-out readings, and have learnt nothing yet."""
        problem, held = self.whole, self._held
        if afresh:
            readings = {
                name: own.take(np.flatnonzero(held_out(own))) for name, own in problem.readings.items()
            }
            problem, held = replace(problem, readings=readings), held[held]
        return clear_gain(
            problem.run_with(values), problem.run_with(self.values), held, _NEARER * bool(problem.truth)
        )

    def _dilution(self, name: str, sensor: int, other: dict[Location, float]) -> float:
        """How many times further other values move the track than they move the sensor's prediction errors.

        Far outside the anchors, a small offset of the ranges passes for a large one of the position.
        """
        ours, theirs = (self.whole.passes(values) for values in (self.values, other))
        if ours is None or theirs is None:
            return np.inf
        a, b = ours[name], theirs[name]
        axes = [index for index, state in enumerate(a.spec.states) if state in ("x", "y", "z")] or [0]
        moved = np.linalg.norm(a.means()[:, axes] - b.means()[:, axes], axis=1)
        own = a.spec.sensors[sensor]
        ranges = [index for index, key in enumerate(own.measured) if not own.config.fields[key].angle]
        usual, other_errors = (
            run.details.innovation[a.readings.sensor == sensor][:, ranges] for run in (a, b)
        )
        changed = np.abs(usual - other_errors) + _NEGLIGIBLE * np.abs(usual)
        moved, changed = moved[np.isfinite(moved)], changed[np.isfinite(changed)]
        if not (len(moved) and len(changed)):
            return 0.0
        return float(np.quantile(moved, 0.75) / (np.quantile(changed, 0.75) + 1e-12))


def _begun(term: Term) -> list[Knob]:
    return [replace(knob, start=term.first_try or knob.start) for knob in term.knobs]


def _refined(term: Term) -> list[Knob]:
    """The knobs that go on being fitted with the rest, which those that were read off the filter do not."""
    return _begun(term) if len(term.knobs) == 1 and not term.state else []


def _offsets_from_residuals(problem: Problem, values: Array, name: str, sensor: int) -> Trial | None:
    """Move each anchor's offset by its mean residual, for as long as that gains much.

    The likelihood's peak would also follow those patterns of offsets that hardly differ from a shift of the
    whole track, on the strength of errors that are no offsets. The residuals hold next to nothing of them,
    so the peak is taken only if it is far higher.
    """
    best = None
    for _ in range(_MOST_ROUNDS):
        if (passes := problem.passes(problem.settings(values))) is None:
            break
        run = passes[name]
        own = run.spec.sensors[sensor]
        rows = (run.readings.sensor == sensor) & (run.outcome != Outcome.GATED)
        residual = run.details.residual[rows]
        if own.config.table:
            anchors = anchors_of(own, run.readings.values[rows])
            columns = [residual[anchors == anchor, 0] for anchor in range(len(values))]
        else:
            columns = list(residual.T[: len(values)])
        known = [column[np.isfinite(column)] for column in columns]
        values = values + [column.mean() if len(column) >= _LEAST_OF_AN_ANCHOR else 0.0 for column in known]
        trial = problem.run(values)
        if trial is None or (best and trial.gain_over(best) < _MUCH * rows.sum()):
            break
        best = trial
    return best
