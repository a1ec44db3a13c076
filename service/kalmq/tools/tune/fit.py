"""From a configuration's text and a recording to the tuned text, with what was found."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from kalmq.config.errors import ConfigError, Location
from kalmq.config.loader import parse_config, parse_yaml
from kalmq.engine.batch import Readings
from kalmq.models.resolve import resolve
from kalmq.models.spec import FilterSpec
from kalmq.tools.ordering import in_time_order
from kalmq.tools.tune.certainty import Finding, Status, conclude
from kalmq.tools.tune.document import Document
from kalmq.tools.tune.holdout import Score, assess, for_comparison, held_out
from kalmq.tools.tune.knobs import LEARNT, Knob, find_knobs, setting_name
from kalmq.tools.tune.problem import Problem, for_fitting
from kalmq.tools.tune.resolution import blur_steps
from kalmq.tools.tune.search import Search

LEAST_READINGS = 20

_SAMPLE = 12_000
_TOLERANCE = 0.05

Progress = Callable[[str], None]
"""Called before each pass over the readings, with what the passes are for."""


@dataclass(frozen=True, slots=True)
class Setting:
    setting: str
    before: float
    after: float
    status: Status
    low: float | None
    high: float | None
    tied_to: list[str]


@dataclass
class FilterTuning:
    filter: str
    readings: int = 0
    """Those that were fitted."""
    held_out: int = 0
    """Those that were scored."""
    settings: list[Setting] = field(default_factory=list)
    left_alone: dict[str, str] = field(default_factory=dict)
    """By setting, the reason."""
    before: Score | None = None
    after: Score | None = None
    notes: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Tuning:
    text: str
    specs: dict[str, FilterSpec]
    filters: list[FilterTuning]


class Tuner:
    """Raises `ConfigError` if there is nothing to fit, which is known before any recording is read."""

    def __init__(self, text: str, *, name: str = "configuration", keep: Sequence[str] = ()) -> None:
        self.name = name
        self.config = parse_config(text, name=name)
        self.specs = resolve(self.config)
        self._data, _ = parse_yaml(text, name=name)
        self._document = Document(text)
        self._knobs, self._left = find_knobs(self.config, self._document, keep)
        if not self._knobs and LEARNT not in self._left.values():
            reasons = "".join(f"\n  {setting_name(at)}: {reason}" for at, reason in self._left.items())
            raise ConfigError(
                f"{name}: nothing to tune. Give a `noise` or `std` a number above 0, or mark a parameter: "
                f"{{value: 1, tune: true}}.{reasons}"
            )

    def tune(self, recording: Mapping[str, Readings], progress: Progress = lambda stage: None) -> Tuning:
        limits = self.config.limits
        readings = {name: in_time_order(self.specs[name], limits, own) for name, own in recording.items()}
        readings = {name: own for name, own in readings.items() if len(own) >= LEAST_READINGS}
        reports = {name: FilterTuning(name) for name in self.specs}
        training = {}
        for name, own in readings.items():
            fitted = own.take(np.flatnonzero(~held_out(own)))
            training[name], reports[name].notes = blur_steps(self.specs[name], fitted)
        for location, reason in self._left.items():
            reports[str(location[1])].left_alone[setting_name(location)] = reason

        values: dict[Location, float] = {}
        for names in _groups(self._knobs, list(training)):
            values |= self._fit({name: training[name] for name in names}, reports, progress)
        if self._knobs and not any(report.settings for report in reports.values()):
            raise ConfigError(
                f"{self.name}: the recording is too short to tune with. A filter needs at least "
                f"{LEAST_READINGS} readings that measure something after it has started; hundreds are better."
            )

        text = self._document.with_values(values)
        tuned = resolve(parse_config(text, name=self.name))
        for name, report in reports.items():
            if report.settings:
                progress(f"{name}: comparing")
                compared = for_comparison(readings[name])
                report.readings, report.held_out = len(training[name]), int(held_out(compared).sum())
                report.before = assess(self.specs[name], limits, compared)
                report.after = assess(tuned[name], limits, compared)
            elif any(name in knob.filters for knob in self._knobs):
                report.notes.append("Not tuned: the recording has too few readings of this filter.")
        return Tuning(text, tuned, list(reports.values()))

    def _fit(
        self, readings: dict[str, Readings], reports: dict[str, FilterTuning], progress: Progress
    ) -> dict[Location, float]:
        """Fit filters that share knobs, fill in their reports, and return the values that change."""
        knobs = [knob for knob in self._knobs if knob.filters & readings.keys()]
        data = for_fitting(self._data, sorted({name for knob in knobs for name in knob.filters}))
        stage = "searching"
        problem = Problem(data, knobs, readings, lambda: progress(f"{', '.join(readings)}: {stage}"))
        rough = Search(problem.sample(_SAMPLE)).explore()
        stage = "refining"
        trial = rough and problem.run(rough.values)
        if trial is None or trial.scored.sum() < LEAST_READINGS / 2:
            return {}
        search = Search(problem)
        peak = search.climb(trial, tolerance=_TOLERANCE)
        stage = "checking what the data determines"
        findings = conclude(search, peak, _TOLERANCE)

        for name in readings:
            reports[name].settings = [
                _setting(name, knob, finding, knobs)
                for knob, finding in zip(knobs, findings, strict=True)
                if name in knob.filters
            ]
            fitted = {location for knob in knobs for location in knob.locations}
            measuring = [sensor.name for sensor in self.specs[name].sensors if sensor.measured]
            if all(("filters", name, "sensors", sensor, "bias_noise") in fitted for sensor in measuring):
                reports[name].notes.append(
                    "Every sensor has a drifting bias, so the fit can take a real change for drift. "
                    "Check the estimate with --plot. To rule it out, use --keep '*bias_noise'."
                )
            if not peak.converged:
                reports[name].notes.append("The fit was still improving. Tune the result again.")
        changed = [
            (knob, own.value) for knob, own in zip(knobs, findings, strict=True) if own.value != knob.start
        ]
        return {location: value for knob, value in changed for location in knob.locations}


def _setting(name: str, knob: Knob, finding: Finding, knobs: list[Knob]) -> Setting:
    label = ", ".join(setting_name(location) for location in knob.locations if location[1] == name)
    tied = [knobs[index].name for index in finding.tied_to]
    return Setting(label, knob.start, finding.value, finding.status, finding.low, finding.high, tied)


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
