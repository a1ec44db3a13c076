"""From a configuration's text and a recording to the tuned text, with what was found."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from kalmq.config.errors import ConfigError, Location
from kalmq.config.loader import parse_config, parse_yaml
from kalmq.engine.batch import Readings
from kalmq.models.resolve import resolve
from kalmq.tools.document import Document
from kalmq.tools.ordering import in_time_order
from kalmq.tools.tune.comparison import Arena
from kalmq.tools.tune.coverage import cover, declared_sizes, first_sizes
from kalmq.tools.tune.findings import FilterTuning, Setting, Tuning
from kalmq.tools.tune.fit import LEAST_READINGS, Fit, Fitter
from kalmq.tools.tune.holdout import held_out
from kalmq.tools.tune.knobs import LEARNT, Knob, find_knobs, matches, setting_name
from kalmq.tools.tune.passes import run_filter
from kalmq.tools.tune.problem import Problem, for_fitting
from kalmq.tools.tune.resolution import blur_steps
from kalmq.tools.tune.terms import estimated_terms, find_terms
from kalmq.tools.tune.truth import Truth

_FOOLED = 0.05
"""What adaptation must cost a reading in log-likelihood to be turned off."""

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
        filters = {key: own for key, own in self.config.filters.items() if own.group is None}
        self._terms = {
            truth: [
                term
                for key, own in filters.items()
                for term in find_terms(key, own, self.specs[key], truth=truth)
            ]
            for truth in (False, True)
        }
        others = [term.name for terms in self._terms.values() for term in terms]
        for key, own in filters.items():
            others += [
                *declared_sizes(key, own),
                *(at for _, found in estimated_terms(key, own) for at in found),
            ]
        self._knobs, self._left = find_knobs(self.config, self._document, keep, others)
        if not self._knobs and LEARNT not in self._left.values():
            reasons = "".join(f"\n  {setting_name(at)}: {reason}" for at, reason in self._left.items())
            raise ConfigError(
                f"{name}: nothing to tune. Give a `noise` or `std` a number above 0, or mark a parameter: "
                f"{{value: 1, tune: true}}.{reasons}"
            )
        blocks: list[Location] = [("filters", key, "model") for key in filters]
        blocks += [
            ("filters", key, "sensors", sensor) for key, own in filters.items() for sensor in own.sensors
        ]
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
                arena = Arena(self.specs, limits, own, reference)
                values |= self._conclude(fit, arena, [reports[name] for name in names], bool(reference))
        if self._knobs and not any(report.readings for report in reports.values()):
            raise ConfigError(
                f"{self.name}: the recording is too short to tune with. A filter needs at least "
                f"{LEAST_READINGS} readings that measure something after it has started; hundreds are better."
            )
        for name, report in reports.items():
            if not report.readings and any(name in knob.filters for knob in self._knobs):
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
            training[name], reports[name].notes = blur_steps(
                self.specs[name], own.take(np.flatnonzero(~held))
            )
        data = for_fitting(self._data, sorted({name for knob in knobs for name in knob.filters}))
        problem = Problem(
            data, knobs, training, self.specs, lambda: progress(f"{', '.join(readings)}: {stage[-1]}")
        )
        terms, truth_terms = (
            [term for term in found if term.name[1] in readings and self._may_change(term.name)]
            for found in (self._terms[False], self._terms[True] if truth else [])
        )
        whole = replace(problem, readings=readings, hurried=False)
        fit = Fitter(self.config, problem, whole, terms, self._may_change, stage.append).fit(
            truth, truth_terms
        )
        if fit is None:
            return None
        for name in readings:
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

    def _conclude(
        self, fit: Fit, arena: Arena, reports: list[FilterTuning], truth: bool
    ) -> dict[Location, float | None]:
        """The values to write, which are none if they do worse than the given ones."""
        values, given = dict(fit.values), arena.enter(self._document.text)
        tuned = arena.enter(self._document.with_values(values))
        for report in reports:
            for sensor, own in self.config.filters[report.filter].sensors.items():
                at: Location = ("filters", report.filter, "sensors", sensor, "adapt", "max")
                if own.adapt and own.adapt.max > 1 and self._may_change(at):
                    steady = arena.enter(self._document.with_values(values | {at: 1}))
                    if steady.gain_over(tuned) > _FOOLED:
                        values[at], tuned, reason = 1, steady, "adaptation took outliers for noise"
                        report.settings.append(
                            Setting(setting_name(at), own.adapt.max, 1, "set", reason=reason)
                        )
        if truth:
            if not tuned.is_as_near_as(given):
                values = {}
                for report in reports:
                    report.settings, report.terms = [], []
                    report.notes.append(
                        "Fitted values took the estimate further from the reference, so yours stay."
                    )
            for report in reports:
                values |= self._cover(report, values, arena)
            tuned = arena.enter(self._document.with_values(values))
        better = truth or tuned.gain_over(given) >= 0
        for report in reports:
            report.before, report.after = given.score(report.filter), tuned.score(report.filter)
            report.held_out, report.written = int(held_out(given.runs[report.filter].readings).sum()), better
        return values if better else {}

    def _cover(
        self, report: FilterTuning, values: dict[Location, float | None], arena: Arena
    ) -> dict[Location, float]:
        name, text = report.filter, self._document.with_values(values)
        config = parse_config(text, name=self.name).filters[name]
        declared = declared_sizes(name, self.config.filters[name])
        sizes = declared_sizes(name, config) or dict(first_sizes(config, self.specs[name]))
        sizes = {at: size for at, size in sizes.items() if self._may_change(at)}
        found = cover(name, sizes, values, self._document, arena)
        report.settings = [own for own in report.settings if own.setting not in map(setting_name, found)]
        for at, size in found.items():
            reason = "the 95% region holds the reference"
            report.settings.append(Setting(setting_name(at), declared.get(at, 0), size, "set", reason=reason))
        return found


def _by_knob(name: str, fit: Fit, knobs: list[Knob]) -> list[Setting]:
    """A filter's settings, with those that share a value on one line."""
    settings = {at: own for at, own in fit.settings.items() if at[1] == name}
    for knob in knobs:
        first, *rest = [at for at in knob.locations if at in settings] or [()]
        for at in rest:
            settings[first] = replace(
                settings[first], setting=f"{settings[first].setting}, {settings.pop(at).setting}"
            )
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
