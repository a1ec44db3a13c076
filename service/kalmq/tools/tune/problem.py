"""Runs the engine over readings with trial values."""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from kalmq.config.errors import ConfigError, Location
from kalmq.config.loader import validate_config
from kalmq.engine.batch import Readings
from kalmq.engine.engine import Engine
from kalmq.models.resolve import resolve
from kalmq.tools.fields import device_index
from kalmq.tools.ordering import without_gate
from kalmq.tools.tune.knobs import Knob, with_values
from kalmq.tools.tune.likelihood import Array, Trial, score


@dataclass(frozen=True)
class Problem:
    data: Any
    """The configuration as plain data, holding only the filters that are fitted together."""
    knobs: Sequence[Knob]
    readings: dict[str, Readings]
    """By filter, device by device and in time order."""
    on_pass: Callable[[], None] = lambda: None
    gate: bool = True
    """False turns the filters' gates off."""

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

    def run(self, values: Array) -> Trial | None:
        """None if the values do not make a valid configuration."""
        self.on_pass()
        try:
            config = validate_config(with_values(self.data, self.settings(values)))
            engines = {
                name: Engine(spec if self.gate else without_gate(spec), config.limits, details=True)
                for name, spec in resolve(config).items()
            }
        except ConfigError:
            return None
        parts = []
        for name, readings in self.readings.items():
            details = engines[name].process(readings).details
            assert details is not None
            parts.append((details.normalised, details.log_determinant))
        return score(values, parts)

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
        return dataclasses.replace(self, readings=readings)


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
            sensor.pop("student_t", None)
            for field in (sensor.get("fields") or {}).values():
                field.pop("student_t", None)
    return {"filters": kept, "limits": data.get("limits") or {}}
