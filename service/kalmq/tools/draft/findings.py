"""What a draft is written from: sensors, each with the quantities that its messages carry."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kalmq.payloads.names import identifier
from kalmq.tools.draft.announced import BARE, Hint
from kalmq.tools.draft.directions import circle_of

_SENTINELS = (-127.0, -999.0, -9999.0, 65535.0)
_LARGEST = 1e100
_MAINS_HZ = (45, 65)
"""A `freq` outside these is a radio's."""


@dataclass
class Quantity:
    name: str
    path: str
    unit: str | None = None
    device_class: str | None = None
    why_not: str | None = None
    """Why it is left out."""
    options: dict[str, Any] = field(default_factory=dict)
    """`where`, `no_value` and the like, as they go into the file."""
    state: dict[str, Any] = field(default_factory=dict)
    """`period` and `range`, as they go into the file."""
    topics: list[str] = field(default_factory=list)
    """On which it was heard or announced."""
    remark: str = "announced, not heard yet"
    samples: int = 0
    varies: bool = False
    _is_direction: bool = False

    @property
    def word(self) -> str:
        """Tells it from the others of its sensor, also in a later draft."""
        return identifier(self.name if self.path == BARE or "where" in self.options else self.path, None)

    def heed(self, hints: Iterable[Hint]) -> None:
        """An announcement overrules a guess from the name. Devices that disagree on the unit leave it
        unknown."""
        hints = list(hints)
        if taken := [hint for hint in hints if not hint.why_not]:
            self.why_not = None if any(hint.is_measured for hint in taken) else self.why_not
            self._is_direction = any(hint.is_direction for hint in taken)
            units = {hint.unit for hint in taken} - {None}
            if units:
                self.unit = units.pop() if len(units) == 1 else None
            self.device_class = next((hint.device_class for hint in taken if hint.device_class), None)
        elif hints:
            self.why_not = self.why_not or hints[0].why_not

    def observe(self, series: list[NDArray[np.float64]]) -> None:
        """From each device's values in time order, with NaN for none. They overrule names and
        announcements."""
        everything = np.concatenate([np.empty(0), *series])
        everything = everything[np.isfinite(everything)]
        usual = np.median(everything) if len(everything) else 0
        sentinels = [value for value in _SENTINELS if value in everything and abs(value - usual) > 100]
        series = [values[(abs(values) < _LARGEST) & ~np.isin(values, sentinels)] for values in series]
        kept, steps = (
            np.concatenate([np.empty(0), *series]),
            np.concatenate([np.empty(0), *map(np.diff, series)]),
        )
        self.options |= {"no_value": list(map(int, sentinels))} if sentinels else {}
        self.samples, self.varies = len(kept), bool(steps.any())
        if len(kept):
            self.remark = f"seen from {kept.min():.6g} to {kept.max():.6g}"
        if circle := circle_of(self.name, self.unit, self._is_direction, series):
            self.state = {"period": circle.period, "range": [circle.lowest, circle.lowest + circle.period]}
            self.remark += ", a direction"
        if "freq" in self.name.lower() and _MAINS_HZ[0] < usual < _MAINS_HZ[1]:
            self.why_not = None if self.why_not == "radio and battery" else self.why_not
        if len(steps) > 10 and (steps == 1).mean() > 0.9:
            self.why_not = "counters"


@dataclass
class Sensor:
    label: str
    settings: dict[str, Any]
    """`topic`, `device`, `time` and the like, as they go into the file."""
    devices: set[str] = field(default_factory=set)
    topics: list[str] = field(default_factory=list)
    quantities: list[Quantity] = field(default_factory=list)
    position: dict[str, str] | None = None
    """The paths of a GPS fix, by the name of the `gps` sensor's option."""
    repeats_fixes: bool = False
    seconds_between_fixes: float = 0.0
    system: str | None = None
    filter: dict[str, Any] = field(default_factory=dict)
    """Settings of its filter. With a `model`, nothing is to be added."""
    warnings: list[str] = field(default_factory=list)

    @property
    def taken(self) -> list[Quantity]:
        return [quantity for quantity in self.quantities if not quantity.why_not]

    @property
    def is_placed(self) -> bool:
        """It has a fix, or a whole model that needs no quantities."""
        return self.position is not None or "model" in self.filter

    @property
    def offers(self) -> list[str]:
        """A word for each thing that a draft takes from it."""
        return [*["position"] * self.is_placed, *(quantity.word for quantity in self.taken)]

    def use_names(self, given_names: Mapping[str, str | None]) -> None:
        """Rename the devices, given by id, whose names say more than that."""
        names = {device: name for device, name in given_names.items() if name}
        every = [*names.values(), *(self.devices - names.keys())]
        rename = {
            device: name
            for device, name in names.items()
            if every.count(name) == 1 and identifier(name) != identifier(device)
        }
        if rename:
            given = self.settings.get("device", {})
            given = given if isinstance(given, dict) else {"field": given}
            self.settings["device"] = given | {"rename": given.get("rename", {}) | rename}
            self.devices = {rename.get(device, device) for device in self.devices}
