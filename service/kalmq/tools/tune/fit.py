"""Fitting filters that share knobs: their noise, then calibration terms, then the safeguards."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from kalmq.config.errors import Location
from kalmq.config.schema import Config
from kalmq.models.structure import Structure
from kalmq.tools.tune import safeguards
from kalmq.tools.tune.calibration import OFF, Calibration, Tried
from kalmq.tools.tune.certainty import Finding, conclude
from kalmq.tools.tune.findings import Setting
from kalmq.tools.tune.knobs import Knob, setting_name
from kalmq.tools.tune.problem import Problem
from kalmq.tools.tune.search import Search
from kalmq.tools.tune.terms import Term, estimated_terms

LEAST_READINGS = 20

_SAMPLE = 12_000
_NONLINEAR_SAMPLE = 4_000
"""Such a reading costs several times as much."""
_LEAST_MEASURING = 1_500
_TOLERANCE = 0.05


@dataclass(frozen=True)
class Fit:
    values: dict[Location, float | None]
    """Those that change."""
    settings: dict[Location, Setting]
    tried: dict[Location, Tried]
    converged: bool


@dataclass(frozen=True)
class Fitter:
    config: Config
    training: Problem
    """With the noise and the marked parameters as its knobs."""
    whole: Problem
    """The same with the held-out readings, and with the reference track if there is one."""
    terms: Sequence[Term]
    budget: Sequence[Knob]
    may_change: Callable[[Location], bool]
    announce: Callable[[str], None]

    def fit(self) -> Fit | None:
        """None if too few readings measure anything."""
        self.announce("searching")
        # With every term present and at rest, one compiled model serves all trials.
        knobs = [*(knob for term in self.terms if not term.adds_states for knob in term.knobs), *self.budget]
        at_rest = {knob.locations[0]: knob.start for knob in knobs}
        training = replace(self.training, fixed=at_rest)
        rough = Search(_sample(training)).explore()
        trial = rough and training.run(rough.values)
        if trial is None or trial.scored.sum() < LEAST_READINGS / 2:
            return None
        values = at_rest | training.settings(trial.values)
        training = replace(training, knobs=[*training.knobs, *self.budget], truth=self.whole.truth)
        calibration = self._calibrate(training, values)

        self.announce("refining")
        knobs = [*training.knobs, *calibration.knobs]
        search = Search(replace(training, knobs=knobs, fixed=calibration.values))
        trial = search.problem.run(np.array([calibration.values[knob.locations[0]] for knob in knobs]))
        if trial is None:
            return None
        peak = search.climb(trial, tolerance=_TOLERANCE, steps=12 if calibration.knobs else 30)
        self.announce("checking what the data determines")
        findings = conclude(search, peak, _TOLERANCE, len(training.knobs))
        given = {knob.locations[0]: knob.start for term in self.terms for knob in term.knobs}
        settings = {
            at: _setting(at, given.get(at, knob.start), finding, knobs)
            for knob, finding in zip(knobs, findings, strict=True)
            for at in knob.locations
        }
        for at, before in given.items():
            if at not in settings and calibration.values.get(at, before) != before:
                after, reason = float(f"{calibration.values[at]:.3g}"), "what this anchor reads too high"
                settings[at] = Setting(setting_name(at), before, after, "set", reason=reason)
        values = calibration.values | {at: own.after for at, own in settings.items()}
        if not training.truth:
            self._safeguard(values, settings)
        changed: dict[Location, float | None] = {
            at: own.after for at, own in settings.items() if own.after != own.before
        }
        changed |= {at: None for at in calibration.tried if values.get(at) == OFF}
        return Fit(changed, settings, calibration.tried, peak.converged or bool(calibration.knobs))

    def _calibrate(self, training: Problem, values: dict[Location, float]) -> Calibration:
        sample = _sample(training)
        if training.truth:
            search = Search(replace(sample, fixed=values))
            start = search.problem.run(np.array([values[knob.locations[0]] for knob in sample.knobs]))
            if start is not None:
                values = values | sample.settings(search.climb(start, tolerance=1.0, steps=10).trial.values)
        calibration = Calibration(sample, self.whole, values, self.announce)
        for name in training.readings:
            for sensor, settings in estimated_terms(name, self.config.filters[name]):
                if all(map(self.may_change, settings)):
                    calibration.check_estimated(sensor, settings)
        calibration.try_all(self.terms)
        return calibration

    def _declared(self, at: Location) -> float:
        options = self.config.filters[str(at[1])].sensors[str(at[3])].model_extra or {}
        return float(options.get(str(at[4])) or 0.0)

    def _safeguard(self, values: dict[Location, float], settings: dict[Location, Setting]) -> None:
        knobs = self.training.knobs

        def apply(changes: list[safeguards.Change]) -> None:
            for at, value, reason in changes:
                if at not in settings and not self.may_change(at):
                    continue
                for each in next((knob.locations for knob in knobs if at in knob.locations), (at,)):
                    before = settings[each].before if each in settings else self._declared(each)
                    values[each] = value
                    settings[each] = Setting(setting_name(each), before, value, "set", reason=reason)

        apply([*safeguards.floors(self.config, knobs, values)])
        apply([*safeguards.against_lockout(self.training, knobs, values)])
        for name, run in (self.training.passes(values) or {}).items():
            apply([*safeguards.slow_errors(self.config.filters[name], run)])


def _sample(problem: Problem) -> Problem:
    """Enough readings that measure something, however many more only set inputs."""
    sizes = []
    for name, readings in problem.readings.items():
        spec = problem.decoded_for[name]
        measuring = np.array([bool(sensor.measured) for sensor in spec.sensors])[readings.sensor].mean()
        usual = _SAMPLE if Structure(spec).linear else _NONLINEAR_SAMPLE
        sizes.append(max(usual, int(_LEAST_MEASURING / max(measuring, 0.05))))
    return problem.sample(max(sizes))


def _setting(at: Location, before: float, finding: Finding, knobs: list[Knob]) -> Setting:
    tied = [knobs[index].name for index in finding.tied_to]
    return Setting(setting_name(at), before, finding.value, finding.status, finding.low, finding.high, tied)
