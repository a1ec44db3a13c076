"""Estimates as a flat table, with the same columns for all of a configuration's filters."""

from collections.abc import Iterator, Sequence
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kalmq.engine.batch import Estimates, Outcome
from kalmq.models.spec import FilterSpec
from kalmq.payloads.encode.encoder import Encoder

Table = dict[str, NDArray[Any]]

_OWN = ("filter", "device", "sensor", "outcome", "time", "seq", "nis")
_OUTCOMES = np.array([outcome.name.lower() for outcome in Outcome], object)


class Columns:
    """`time` is in UTC, to the microsecond. A value that a filter does not have is NaN."""

    def __init__(self, specs: Sequence[FilterSpec]) -> None:
        names = dict.fromkeys(name for spec in specs for name in spec.names)
        taken = {*_OWN, *(f"{name}_std" for name in names)}
        self._extras = list(dict.fromkeys(key for spec in specs for key in _extras(spec)))
        self._titles = {name: f"state.{name}" if name in taken | {*self._extras} else name for name in names}

    def empty(self) -> Table:
        numbers = [key for title in self._titles.values() for key in (title, f"{title}_std")]
        kinds: dict[str, Any] = {"time": "M8[us]", "filter": object, "device": object}
        kinds |= dict.fromkeys(numbers, float) | {
            "seq": np.int64,
            "sensor": object,
            "outcome": object,
            "nis": float,
        }
        kinds |= {key: object if key == "zone" else float for key in self._extras}
        return {key: np.empty(0, kind) for key, kind in kinds.items()}

    def of(self, encoder: Encoder, estimates: Estimates, records: list[Any]) -> Table:
        spec, estimates = encoder.spec, encoder.rounded(estimates)
        table: Table = {key: np.full(len(estimates), np.nan) for key in self.empty()}
        for index, name in enumerate(spec.names):
            title = self._titles[name]
            table[title], table[f"{title}_std"] = estimates.mean[:, index], estimates.std[:, index]
        fields = encoder.flat(records) if self._extras else []
        for key in self._extras:
            table[key] = np.array([one.get(key) for one in fields], object if key == "zone" else float)
        return table | {
            "time": ((estimates.time + 500) // 1000).astype("M8[us]"),
            "filter": np.full(len(estimates), spec.name, object),
            "device": np.array(estimates.devices, object),
            "seq": estimates.seq,
            "sensor": np.array([sensor.name for sensor in spec.sensors], object)[estimates.sensor],
            "outcome": _OUTCOMES[estimates.outcome],
            "nis": estimates.nis,
        }


def _extras(spec: FilterSpec) -> Iterator[str]:
    """The columns of what a filter publishes on request, named as in line protocol."""
    publish = spec.config.publish
    if spec.config.zones:
        yield "zone"
    for zone in spec.config.zones:
        yield from (f"zones.{zone}.{key}" for key in ("inside", "probability", "eta"))
    if publish.covariance:
        yield from (f"covariance.{a}.{b}" for a, b in combinations_with_replacement(spec.states, 2))
    for kind in ("innovation", "residual") if publish.innovations else ():
        yield from (f"{kind}.{field}" for sensor in spec.sensors for field in sensor.measured)
