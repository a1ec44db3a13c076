"""A condition in plain words: what was seen, in which field, since when, and one thing to do."""

import math
from dataclasses import asdict, dataclass
from datetime import UTC, datetime
from typing import Any

import numpy as np

from kalmq.diagnostics.condition import (
    CONDITIONS,
    EPOCH_NS,
    LEARNING_READINGS,
    NEW_NORMAL_NS,
    NEW_NORMAL_READINGS,
    Condition,
    Conditions,
)
from kalmq.diagnostics.evidence import Evidence
from kalmq.diagnostics.verdict import Verdicts
from kalmq.diagnostics.verdict_words import duration, explain
from kalmq.models.spec import METRES_A_DEGREE, FilterSpec

Document = dict[str, Any]
_DROP_OUT = "If 0 means that there is no value, add `no_value: 0` to the field."


@dataclass(frozen=True, slots=True)
class Assessment:
    """All that is known of some devices' sensors: whether each is well, and whether the model fits it."""

    spec: FilterSpec
    evidence: Evidence
    conditions: Conditions
    verdicts: Verdicts

    def words(self, device: int, sensor: int) -> Document:
        """`device` and `sensor` are indices into the arrays. A fault leads the verdict's `evidence` too."""
        at, case = (device, sensor), _Case(self, (device, sensor))
        condition = Condition(int(self.conditions.condition[at]))
        finding, remedy = getattr(case, condition.label)()
        fit = asdict(explain(self.evidence, self.verdicts, self.spec, device, sensor))
        since = None
        if condition > Condition.OK:
            since = case.since / 1e9
            fit["evidence"] = finding if fit["verdict"] == condition.label else f"{finding} {fit['evidence']}"
        return {"condition": condition.label, "since": since, "finding": finding, "remedy": remedy} | fit

    def episodes(self, device: int, sensor: int) -> list[Document]:
        """Oldest first. One that goes on has no end."""
        at, found = (device, sensor), []
        ring, count = self.evidence.episodes[at], int(self.evidence.paces["episodes"][at])
        for number in range(max(count - len(ring), 0), count):
            began, ended, condition, field = ring[number % len(ring)].tolist()
            name = None if condition == Condition.SILENT else self.spec.sensors[sensor].measured[field]
            found.append(_episode(condition, name, began, ended if ended >= began else None))
        if self.conditions.condition[at] == Condition.SILENT:
            began = int(self.evidence.paces["time"][at])
            if found and found[-1]["ended"] is None:
                found[-1]["ended"] = began / 1e9
            found.append(_episode(Condition.SILENT, None, began, None))
        return found


def _episode(condition: int, field: str | None, began: int, ended: int | None) -> Document:
    end = None if ended is None else ended / 1e9
    return {"condition": CONDITIONS[condition], "field": field, "began": began / 1e9, "ended": end}


def _moment(nanoseconds: int) -> str:
    if nanoseconds < EPOCH_NS:
        return f"{nanoseconds / 1e9:.0f} s on the device's clock"
    return f"{datetime.fromtimestamp(nanoseconds // 10**9, UTC):%Y-%m-%d %H:%M:%S} UTC"


def _listed(names: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


class _Case:
    """One method for each condition, which gives the finding and the remedy."""

    def __init__(self, assessment: Assessment, at: tuple[int, int]) -> None:
        self.spec, self.evidence, self.at = assessment.spec, assessment.evidence, at
        self.sensor = self.spec.sensors[at[1]]
        self.since = int(assessment.conditions.since[at])
        self.quiet = float(assessment.conditions.quiet[at])
        self.index = int(assessment.conditions.field[at])
        self.vitals, self.watch = (
            self.evidence.vitals[at][self.index],
            self.evidence.watches[at[1], self.index],
        )

    @property
    def field(self) -> str:
        return self.sensor.measured[self.index]

    def amount(self, value: float, digits: int = 2) -> str:
        """In the unit of the field. A distance between fixes is in metres."""
        config = self.sensor.config.fields[self.field]
        states = [
            name for name in self.spec.names if str(config.measures).partition(" ")[0].strip("()") == name
        ]
        unit = config.to or config.unit or next(map(self.spec.unit_of, states), None)
        if self.watch["is_fix"]:
            unit, value = "m", value * METRES_A_DEGREE * (self._narrowing() if states == ["lon"] else 1.0)
        number = np.format_float_positional(value, digits, fractional=False, trim="-")
        return f"{number} {unit}" if unit else number

    def _narrowing(self) -> float:
        """A degree of longitude in degrees of latitude, at the sensor's last fix."""
        others = [
            at for at in np.flatnonzero(self.evidence.watches["is_fix"][self.at[1]]) if at != self.index
        ]
        return math.cos(math.radians(self.evidence.vitals["value"][self.at][others[0]])) if others else 1.0

    def ok(self) -> tuple[str, None]:
        if not self.sensor.measured:
            return "Readings arrive. The sensor only sets inputs, so only silence would show.", None
        return "Its readings are as they have usually been.", None

    def learning(self) -> tuple[str, None]:
        count = self.evidence.vitals["count"][self.at].max()
        return f"{count} of the {LEARNING_READINGS} readings that first show what is usual for it.", None

    def silent(self) -> tuple[str, str]:
        interval = float(self.evidence.interval[self.at])
        usual = "" if math.isnan(interval) else f" One usually comes every {duration(interval)}."
        return (
            f"No reading for {duration(self.quiet)}, since {_moment(self.since)}.{usual}",
            "Check the device's power and its link.",
        )

    def stuck(self) -> tuple[str, str]:
        own, since = self.vitals, _moment(int(self.vitals["run_began"]))
        if self.watch["is_fix"]:
            names = [
                self.sensor.measured[at] for at in np.flatnonzero(self.evidence.watches["is_fix"][self.at[1]])
            ]
            return (
                f"{_listed(names)} have not changed in {own['run']} fixes, since {since}, "
                "although the receiver has said that it moves.",
                "Restart the receiver.",
            )
        return (
            f"{self.field} has been {self.amount(own['value'], 8)} for {own['run']} readings, since {since}. "
            f"Before that it never kept a value for more than {own['longest_run']}.",
            _DROP_OUT if own["value"] == 0 else "Restart the sensor, and replace it if it stays so.",
        )

    def noisy(self) -> tuple[str, str]:
        now, before = (self.amount(self.vitals[name]) for name in ("noise", "usual_noise"))
        return (
            f"{self.field} scatters by {now} since {_moment(self.since)}, and by {before} at most before. "
            f"That will count as normal from {_moment(self.since + NEW_NORMAL_NS)}, "
            f"once it has lasted {NEW_NORMAL_READINGS:,} readings.",
            "Check the sensor's wiring, supply and mounting.",
        )

    def spiky(self) -> tuple[str, str]:
        own, since = self.vitals, _moment(self.since)
        if own["zeros"] > 1:
            return f"{self.field} keeps dropping to 0 for a moment, since {since}.", _DROP_OUT
        size, step = self.amount(own["spike_size"]), self.amount(math.sqrt(own["squared_step"]))
        return (
            f"{self.field} keeps leaping away and back since {since}, last by {size}. "
            f"Its usual step is {step}.",
            "Look for a loose contact or interference.",
        )

    def drifting(self) -> tuple[str, str]:
        own, since = self.vitals, _moment(self.since)
        off = f"{self.amount(abs(own['drift']))} {'higher' if own['drift'] > 0 else 'lower'}"
        recalibrate = "Recalibrate it. If the change is meant, run `kalmq device reset` to make it the usual."
        if self.watch["after"] < 0:
            bias = self.spec.config.model.states
            name, change = list(bias)[self.watch["state"]], float(own["drift"])
            return (
                f"{name}, of {self.field}, is {change:+.2g} beyond its usual range since {since}.",
                recalibrate,
            )
        fields = self.evidence.watches.shape[1]
        names = sorted({self.spec.sensors[self.watch[side] // fields].name for side in ("before", "after")})
        finding = f"{self.field} reads {off} against {_listed(names)} than it ever did, since {since}."
        if own["witnesses"] < 2:
            return (
                f"{finding} Two sensors disagree, and nothing says which is right.",
                "Compare both with a third, and recalibrate the one that is off.",
            )
        return finding, recalibrate
