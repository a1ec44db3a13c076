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
from kalmq.tools.tune.knobs import Kind, Knob, setting_name
from kalmq.tools.tune.problem import Problem
from kalmq.tools.tune.search import Search
from kalmq.tools.tune.terms import Term, estimated_terms
from kalmq.tools.tune.truth import Truth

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
    """The same with the held-out readings."""
    terms: Sequence[Term]
    may_change: Callable[[Location], bool]
    announce: Callable[[str], None]

    def fit(self, truth: Truth | None, truth_terms: Sequence[Term]) -> Fit | None:
        """None if too few readings measure anything."""
        self.announce("searching")
        # With every term present and at rest, one compiled model serves all trials.
        given = _starts([*self.terms, *truth_terms])
        training = replace(self.training, fixed=given)
        sample = _sample(training)
        rough = Search(sample).explore()
        trial = rough and training.run(rough.values)
        if trial is None or trial.scored.sum() < LEAST_READINGS / 2:
            return None
        calibration = Calibration(sample, self.whole, given | training.settings(trial.values), self.announce)
        for name in training.readings:
            for sensor, estimated in estimated_terms(name, self.config.filters[name]):
                if all(map(self.may_change, estimated)):
                    calibration.check_estimated(sensor, estimated)
        calibration.try_all(self.terms)

        self.announce("refining")
        knobs = [*training.knobs, *calibration.knobs]
        search = Search(replace(training, knobs=knobs, fixed=calibration.values))
        trial = search.problem.run(np.array([calibration.values[knob.locations[0]] for knob in knobs]))
        if trial is None:
            return None
        peak = search.climb(trial, tolerance=_TOLERANCE, steps=12 if calibration.knobs else 30)
        self.announce("checking what the data determines")
        settings = {
            at: _setting(at, given.get(at, knob.start), finding, knobs)
            for knob, finding in zip(
                knobs, conclude(search, peak, _TOLERANCE, len(training.knobs)), strict=True
            )
            for at in knob.locations
        }
        for at, before in given.items():
            if at not in settings and calibration.values.get(at, before) != before:
                reason = (
                    "what this anchor reads too high" if at[-2] == "offsets" else "what the devices learnt"
                )
                settings[at] = _set(at, before, calibration.values[at], reason)
        values = calibration.values | {at: own.after for at, own in settings.items()}
        self._safeguard(values, settings)
        tried = calibration.tried
        if truth:
            for at, value in self._against(truth, truth_terms, values, tried).items():
                before = settings[at].before if at in settings else given[at]
                settings[at] = _set(at, before, value, "nearest to the reference")
        changed: dict[Location, float | None] = {at: None for at in tried if values.get(at) == OFF}
        changed |= {at: own.after for at, own in settings.items() if own.after != own.before}
        return Fit(changed, settings, tried, peak.converged or bool(calibration.knobs))

    def _against(
        self, truth: Truth, terms: Sequence[Term], values: dict[Location, float], tried: dict[Location, Tried]
    ) -> dict[Location, float]:
        """The values that a reference track shows to be better, each tried alone by least squares."""
        sample = replace(_sample(self.training), knobs=[], fixed=values, truth=truth)
        trial = sample.run_with({})
        if trial is None or not trial.nis.any():
            return {}
        unit = float(np.sqrt(trial.nis[trial.scored].mean() / 2))
        whole = replace(self.whole, truth=truth, unit=unit)
        calibration = Calibration(
            replace(sample, unit=unit),
            whole,
            values,
            lambda stage: self.announce(f"{stage} against the reference"),
        )
        noises = [
            Term(knob.locations[0], knob.name, (knob,))
            for knob in self.training.knobs
            if knob.kind is Kind.PROCESS
        ]
        calibration.try_all([*(replace(term, state=None) for term in terms), *noises])
        tried |= {
            at: own for at, own in calibration.tried.items() if own.verdict == "kept" or at not in tried
        }
        for term in noises:
            tried.pop(term.name, None)
        return {at: value for at, value in calibration.values.items() if value != values[at]}

    def _declared(self, at: Location) -> float:
        options = self.config.filters[str(at[1])].sensors[str(at[3])].model_extra or {}
        return float(options.get(str(at[4])) or 0.0)

    def _safeguard(self, values: dict[Location, float], settings: dict[Location, Setting]) -> None:
        knobs, problem = self.training.knobs, replace(self.training, fixed=dict(values))

        def apply(changes: list[safeguards.Change]) -> None:
            for at, value, reason in changes:
                if at not in settings and not self.may_change(at):
                    continue
                for each in next((knob.locations for knob in knobs if at in knob.locations), (at,)):
                    before = settings[each].before if each in settings else self._declared(each)
                    values[each] = value
                    settings[each] = _set(each, before, value, reason)

        apply([*safeguards.floors(self.config, knobs, values)])
        apply([*safeguards.against_lockout(problem, knobs, values)])
        for name, run in (problem.passes(values) or {}).items():
            apply([*safeguards.slow_errors(self.config.filters[name], run)])


def _starts(terms: Sequence[Term]) -> dict[Location, float]:
    return {knob.locations[0]: knob.start for term in terms for knob in term.knobs}


def _set(at: Location, before: float, value: float, reason: str) -> Setting:
    return Setting(setting_name(at), before, float(f"{value:.3g}"), "set", reason=reason)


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
