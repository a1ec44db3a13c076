"""From a configuration's text and a recording to the tuned text, with what was found."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from kalmq.config.errors import ConfigError, Location
from kalmq.config.loader import parse_config, parse_yaml
from kalmq.engine.batch import Readings
from kalmq.models.resolve import resolve
from kalmq.tools.ordering import in_time_order
from kalmq.tools.tune.document import Document
from kalmq.tools.tune.findings import FilterTuning, Setting, Tuning
from kalmq.tools.tune.fit import LEAST_READINGS, Fit, Fitter
from kalmq.tools.tune.holdout import assess, for_comparison, gains, held_out
from kalmq.tools.tune.knobs import LEARNT, Knob, find_knobs, matches, setting_name
from kalmq.tools.tune.likelihood import score
from kalmq.tools.tune.problem import Problem, for_fitting, run_filter
from kalmq.tools.tune.resolution import blur_steps
from kalmq.tools.tune.terms import Term, budget_knobs, estimated_terms, find_terms, missing_budget
from kalmq.tools.tune.truth import Truth

Progress = Callable[[str], None]
"""Called before each pass over the readings, with what the passes are for."""


class Tuner:
    """Raises `ConfigError` if there is nothing to fit, which is known before any recording is read."""

    def __init__(self, text: str, *, name: str = "configuration", keep: Sequence[str] = ()) -> None:
        self.name = name
        self.config = parse_config(text, name=name)
        self.specs = resolve(self.config)
        self._data, _ = parse_yaml(text, name=name)
        self._document, self._keep = Document(text), keep
        filters = self.config.filters
        others = [term.name for term in self._terms(list(filters), truth=True)]
        others += [knob.locations[0] for key, own in filters.items() for knob in budget_knobs(key, own)]
        others += [at for key, own in filters.items() for _, found in estimated_terms(key, own) for at in found]
        self._knobs, self._left = find_knobs(self.config, self._document, keep, others)
        if not self._knobs and LEARNT not in self._left.values():
            reasons = "".join(f"\n  {setting_name(at)}: {reason}" for at, reason in self._left.items())
            raise ConfigError(
                f"{name}: nothing to tune. Give a `noise` or `std` a number above 0, or mark a parameter: "
                f"{{value: 1, tune: true}}.{reasons}"
            )
        blocks: list[Location] = [("filters", key, "model") for key in filters]
        blocks += [("filters", key, "sensors", sensor) for key, own in filters.items() for sensor in own.sensors]
        self._uses = Counter(map(self._document.place, blocks))

    def tune(
        self,
        recording: Mapping[str, Readings],
        progress: Progress = lambda stage: None,
        truth: Truth | None = None,
    ) -> Tuning:
        limits = self.config.limits
        readings = {name: in_time_order(self.specs[name], limits, own) for name, own in recording.items()}
        readings = {name: own for name, own in readings.items() if len(own) >= LEAST_READINGS}
        reports = {name: FilterTuning(name) for name in self.specs}
        for location, reason in self._left.items():
            reports[str(location[1])].left_alone[setting_name(location)] = reason
        referenced = self._referenced(readings, truth) if truth else set()

        values: dict[Location, float | None] = {}
        for names in _groups(self._knobs, list(readings)):
            reference = truth if referenced >= {*names} else None
            own = {name: reference.overlap(readings[name]) if reference else readings[name] for name in names}
            fit = self._fit(own, reports, progress, reference)
            if fit is not None:
                progress(f"{', '.join(names)}: comparing")
                values |= fit.values if self._is_better(fit, own, reports, reference) else {}
        if self._knobs and not any(report.settings for report in reports.values()):
            raise ConfigError(
                f"{self.name}: the recording is too short to tune with. A filter needs at least "
                f"{LEAST_READINGS} readings that measure something after it has started; hundreds are better."
            )
        for name, report in reports.items():
            if not report.settings and any(name in knob.filters for knob in self._knobs):
                report.notes.append("Not tuned: the recording has too few readings of this filter.")
        text = self._document.with_values(values)
        return Tuning(text, resolve(parse_config(text, name=self.name)), list(reports.values()))

    def _referenced(self, readings: dict[str, Readings], truth: Truth) -> set[str]:
        """The filters whose estimates have a reference."""
        found = set()
        for name, own in readings.items():
            run = run_filter(self.specs[name], self.config.limits, own, self.specs[name], True)
            found |= {name} if len(truth.errors(run.spec, run.estimates).row) >= LEAST_READINGS else set()
        if not found:
            raise ConfigError(
                "--truth: the reference track does not meet the recording. It needs the same devices, and "
                "times on the same clock."
            )
        return found

    def _terms(self, names: list[str], *, truth: bool) -> list[Term]:
        terms: list[Term] = []
        for name in names:
            config, spec = self.config.filters[name], self.specs[name]
            terms += missing_budget(name, config, spec) if truth else ()
            terms += find_terms(name, config, spec, truth=truth)
        return terms

    def _may_change(self, at: Location) -> bool:
        """For what is no noise. A block that an alias shares belongs to another filter or sensor too."""
        shared = self._uses[self._document.place(at[: 3 if at[2] == "model" else 4])] > 1
        kept = any(matches(at, pattern) for pattern in self._keep)
        return not (shared or kept or self._document.from_environment(at) or self._document.is_borrowed(at))

    def _fit(
        self,
        readings: dict[str, Readings],
        reports: dict[str, FilterTuning],
        progress: Progress,
        truth: Truth | None,
    ) -> Fit | None:
        """Fit filters that share knobs, and fill in their reports."""
        knobs, training, stage = [knob for knob in self._knobs if knob.filters & readings.keys()], {}, [""]
        for name, own in readings.items():
            held = held_out(own)
            training[name], reports[name].notes = blur_steps(self.specs[name], own.take(np.flatnonzero(~held)))
        data = for_fitting(self._data, sorted({name for knob in knobs for name in knob.filters}), budget=bool(truth))
        problem = Problem(data, knobs, training, self.specs, lambda: progress(f"{', '.join(readings)}: {stage[-1]}"))
        terms = [term for term in self._terms(list(readings), truth=bool(truth)) if self._may_change(term.name)]
        budget = [knob for name in readings if truth for knob in budget_knobs(name, self.config.filters[name])]
        budget = [knob for knob in budget if self._may_change(knob.locations[0])]
        whole = replace(problem, readings=readings, truth=truth)
        fit = Fitter(self.config, problem, whole, terms, budget, self._may_change, stage.append).fit()
        for name in readings if fit else ():
            assert fit is not None
            report, fitted = reports[name], {location for knob in knobs for location in knob.locations}
            report.readings = len(training[name])
            report.settings = _by_knob(name, fit, knobs)
            report.terms = [tried for at, tried in fit.tried.items() if at[1] == name]
            measuring = [sensor.name for sensor in self.specs[name].sensors if sensor.measured]
            if all(("filters", name, "sensors", sensor, "bias_noise") in fitted for sensor in measuring):
                report.notes.append(
                    "Every sensor has a drifting bias, so the fit can take a real change for drift. "
                    "Check the estimate with --plot. To rule it out, use --keep '*bias_noise'."
                )
            if not fit.converged:
                report.notes.append("The fit was still improving. Tune the result again.")
        return fit

    def _is_better(
        self, fit: Fit, readings: dict[str, Readings], reports: dict[str, FilterTuning], truth: Truth | None
    ) -> bool:
        """Compare the filters as they would be written with those that were given, on the held-out part."""
        tuned, gain = resolve(parse_config(self._document.with_values(fit.values), name=self.name)), 0.0
        for name, own in readings.items():
            compared, report, given = for_comparison(own), reports[name], self.specs[name]
            runs = [run_filter(spec, self.config.limits, compared, given, bool(truth)) for spec in (given, tuned[name])]
            report.before, report.after = (assess(run, truth) for run in runs)
            report.held_out = int(held_out(compared).sum())
            old, new = (score(np.zeros(0), [run.errors(truth) if truth else run.innovations()]) for run in runs)
            gain += min(new.gain_over(old), 0.0) if np.isinf(new.gain_over(old)) else 0.0
            gain += gains(new, old, held_out(compared)).sum()
        for name in readings if gain < 0 else ():
            reports[name].written = False
        return gain >= 0


def _by_knob(name: str, fit: Fit, knobs: list[Knob]) -> list[Setting]:
    """A filter's settings, with those that share a value on one line."""
    settings = {at: own for at, own in fit.settings.items() if at[1] == name}
    for knob in knobs:
        first, *rest = [at for at in knob.locations if at in settings] or [()]
        for at in rest:
            settings[first] = replace(settings[first], setting=f"{settings[first].setting}, {settings.pop(at).setting}")
    return list(settings.values())


def _groups(knobs: list[Knob], names: list[str]) -> list[list[str]]:
    """Filters that have knobs, together where aliases make them share one."""
    groups: list[set[str]] = []
    for knob in knobs:
        joined = knob.filters.intersection(names)
        touched = [group for group in groups if group & joined]
        groups = [group for group in groups if group not in touched] + [joined.union(*touched)]
    return sorted(
        ([name for name in names if name in group] for group in groups if group),
        key=lambda own: names.index(own[0]),
    )
