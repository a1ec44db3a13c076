"""What tuning found, as `--report` writes it."""

from dataclasses import dataclass, field

from kalmq.models.spec import FilterSpec
from kalmq.tools.tune.calibration import Tried
from kalmq.tools.tune.certainty import Status
from kalmq.tools.tune.holdout import Score


@dataclass(frozen=True, slots=True)
class Setting:
    setting: str
    before: float
    after: float
    status: Status
    low: float | None = None
    high: float | None = None
    tied_to: list[str] = field(default_factory=list)
    reason: str | None = None
    """Why a value was set by a rule, and not by the fit."""


@dataclass
class FilterTuning:
    filter: str
    readings: int = 0
    """Those that were fitted."""
    held_out: int = 0
    """Those that were scored."""
    settings: list[Setting] = field(default_factory=list)
    terms: list[Tried] = field(default_factory=list)
    left_alone: dict[str, str] = field(default_factory=dict)
    """By setting, the reason."""
    before: Score | None = None
    after: Score | None = None
    """Of the fitted values, also if they were not written."""
    written: bool = True
    """False if the fitted values did worse than the given ones."""
    notes: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Tuning:
    text: str
    specs: dict[str, FilterSpec]
    filters: list[FilterTuning]
