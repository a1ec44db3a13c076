"""Runs the engine over readings with trial values."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from kalmq.config.errors import ConfigError, Location
from kalmq.config.loader import validate_config
from kalmq.config.service import LimitsConfig
from kalmq.engine.batch import Readings
from kalmq.models.resolve import resolve
from kalmq.models.spec import FilterSpec
from kalmq.models.structure import Structure
from kalmq.tools.fields import device_index
from kalmq.tools.ordering import without_gate
from kalmq.tools.tune.knobs import Knob, with_values
from kalmq.tools.tune.likelihood import Array, Trial, score
from kalmq.tools.tune.passes import HeadStart, Pass, head_start, run_filter
from kalmq.tools.tune.truth import Truth

_WORTH_HURRYING = 300
"""Readings of a device."""


@dataclass(frozen=True)
class Problem:
    data: Any
    """The configuration as plain data, holding only the filters that are fitted together."""
    knobs: Sequence[Knob]
    readings: dict[str, Readings]
    """By filter, device by device and in time order."""
    decoded_for: Mapping[str, FilterSpec]
    on_pass: Callable[[], None] = lambda: None
    gate: bool = True
    """False turns the filters' gates off."""
    fixed: Mapping[Location, float] = field(default_factory=dict)
    """Numbers that replace the configuration's, unless a knob does."""
    truth: Truth | None = None
    """With one, a trial scores the estimates against it, and not the innovations."""
    unit: float = 1.0
    """Of those errors."""
    hurried: bool = True
    """Nonlinear filters start once, with the `fixed` values, for all trials."""

    def __len__(self) -> int:
        return sum(map(len, self.readings.values()))

    @property
    def sensors(self) -> NDArray[np.intp]:
        """For each row of a trial, a number for its filter and sensor."""
        count = len(self.readings)
        parts = [
            own.sensor.astype(np.intp) * count + index for index, own in enumerate(self.readings.values())
        ]
        return np.concatenate(parts)

    def settings(self, values: Array) -> dict[Location, float]:
        pairs = zip(self.knobs, values.tolist(), strict=True)
        return {location: value for knob, value in pairs for location in knob.locations}

    def passes(self, settings: Mapping[Location, float]) -> dict[str, Pass] | None:
        """None if the values do not make a valid configuration."""
        self.on_pass()
        try:
            limits, specs = self._resolve(settings)
            return {
                name: run_filter(
                    specs[name], limits, own, self.decoded_for[name], bool(self.truth), self._starts.get(name)
                )
                for name, own in self.readings.items()
            }
        except ConfigError:
            return None

    def _resolve(self, settings: Mapping[Location, float]) -> tuple[LimitsConfig, dict[str, FilterSpec]]:
        config = validate_config(with_values(self.data, {**self.fixed, **settings}))
        return config.limits, {
            key: own if self.gate else without_gate(own) for key, own in resolve(config).items()
        }

    @cached_property
    def _starts(self) -> dict[str, HeadStart]:
        limits, specs = self._resolve({})
        return {
            name: head_start(specs[name], limits, own, self.decoded_for[name])
            for name, own in self.readings.items()
            if self.hurried
            and not Structure(specs[name]).linear
            and len(own) >= _WORTH_HURRYING * len(set(own.devices))
        }

    def run_with(self, settings: Mapping[Location, float]) -> Trial | None:
        if (passes := self.passes(settings)) is None:
            return None
        return score(np.zeros(0), [own.misses(self.truth, self.unit) for own in passes.values()])

    def run(self, values: Array) -> Trial | None:
        trial = self.run_with(self.settings(values))
        return trial and replace(trial, values=values)

    def sample(self, size: int) -> Self:
        """About `size` readings of each filter: the first ones of devices from all over the recording."""
        readings = {}
        for name, own in self.readings.items():
            _, device = device_index(own)
            counts = np.bincount(device)
            each = max(size // len(counts), size // 4)
            order = np.random.default_rng(0).permutation(len(counts))
            taken = np.minimum(counts, each)[order]
            chosen = order[np.cumsum(taken) - taken < size]
            readings[name] = own.take(np.flatnonzero(np.isin(device, chosen) & (rank(device) < each)))
        return replace(self, readings=readings)


def rank(device: NDArray[np.intp]) -> NDArray[np.intp]:
    """Each reading's position among its device's, for readings that come device by device."""
    return np.arange(len(device)) - np.searchsorted(device, device)


def for_fitting(data: Any, filters: Sequence[str]) -> Any:
    """These filters alone, without what would blur the likelihood or only cost time.

    Adaptation would hide a wrong `std`, and a particle filter's likelihood is itself noisy.
    """
    kept = with_values({key: data["filters"][key] for key in filters}, {})
    for own in kept.values():
        own.pop("publish", None)
        particle = own.get("estimator") == "particle"
        if particle:
            own["estimator"] = "ekf"
            own.pop("particles", None)
        for sensor in own["sensors"].values():
            sensor.pop("adapt", None)
            for block in (sensor, *(sensor.get("fields") or {}).values()):
                for key in list(block):
                    if key in ("student_t", "latency_std") or "systematic" in key:
                        del block[key]
    return {"filters": kept, "limits": data.get("limits") or {}}
