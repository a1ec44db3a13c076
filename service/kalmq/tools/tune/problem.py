"""Runs the engine over readings with trial values."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from kalmq.config.errors import ConfigError, Location
from kalmq.config.loader import validate_config
from kalmq.config.service import LimitsConfig
from kalmq.engine.batch import Details, Estimates, Readings
from kalmq.engine.engine import Engine
from kalmq.models.resolve import resolve
from kalmq.models.spec import FilterSpec
from kalmq.tools.fields import device_index
from kalmq.tools.ordering import without_gate
from kalmq.tools.tune.knobs import Knob, with_values
from kalmq.tools.tune.likelihood import Array, Trial, score
from kalmq.tools.redecode import redecode
from kalmq.tools.tune.truth import Truth


@dataclass(frozen=True)
class Pass:
    """One filter's run over readings. Its rows are those of the readings as they were given."""

    spec: FilterSpec
    readings: Readings
    outcome: NDArray[np.uint8]
    details: Details
    estimates: Estimates

    def means(self) -> Array:
        """The estimate after each reading, or NaN."""
        means = np.full((len(self.readings), len(self.spec.names)), np.nan)
        means[self.estimates.row] = self.estimates.mean
        return means

    def innovations(self) -> tuple[Array, Array]:
        return self.details.normalised, self.details.log_determinant

    def errors(self, truth: Truth) -> tuple[Array, Array]:
        """Like `innovations`, but of the estimates against a reference, by their published covariance."""
        errors = truth.errors(self.spec, self.estimates)
        normalised = np.full((len(self.readings), max(errors.error.shape[1], 1)), np.nan)
        log_determinant = np.full(len(self.readings), np.nan)
        if len(errors.row):
            normalised[errors.row], log_determinant[errors.row] = errors.whitened()
        return normalised, log_determinant


def run_filter(
    spec: FilterSpec, limits: LimitsConfig, readings: Readings, decoded_for: FilterSpec, covariance: bool
) -> Pass:
    """For readings that come device by device, in time order."""
    readings, order = redecode(readings, decoded_for, spec), np.arange(len(readings))
    if any(a.config.latency != b.config.latency for a, b in zip(spec.sensors, decoded_for.sensors, strict=True)):
        # A clock that was reset begins another stretch, which is sorted by itself.
        old = redecode(readings, spec, decoded_for).time
        stretch = np.cumsum(np.diff(old, prepend=old[:1]) < 0) + device_index(readings)[1]
        order = np.lexsort((readings.time, stretch))
    publish = spec.config.publish.model_copy(update={"covariance": covariance, "smoothed": None})
    engine = Engine(replace(spec, config=spec.config.model_copy(update={"publish": publish})), limits, details=True)
    result, back = engine.process(readings.take(order)), np.argsort(order)
    assert result.details is not None
    details = Details(*(getattr(result.details, own.name)[back] for own in fields(Details)))
    estimates = replace(result.estimates, row=order[result.estimates.row].astype(np.int32))
    return Pass(spec, readings, result.outcome[back], details, estimates)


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
            config = validate_config(with_values(self.data, {**self.fixed, **settings}))
            specs = {name: spec if self.gate else without_gate(spec) for name, spec in resolve(config).items()}
            return {
                name: run_filter(specs[name], config.limits, own, self.decoded_for[name], bool(self.truth))
                for name, own in self.readings.items()
            }
        except ConfigError:
            return None

    def run_with(self, settings: Mapping[Location, float]) -> Trial | None:
        if (passes := self.passes(settings)) is None:
            return None
        parts = [own.errors(self.truth) if self.truth else own.innovations() for own in passes.values()]
        return score(np.zeros(0), parts)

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


def for_fitting(data: Any, filters: Sequence[str], *, budget: bool) -> Any:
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
                    if key == "student_t" or (not budget and ("systematic" in key or key == "latency_std")):
                        del block[key]
    return {"filters": kept, "limits": data.get("limits") or {}}
