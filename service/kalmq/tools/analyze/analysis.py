"""Everything that `kalmq analyze` works out about one filter."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from kalmq.config.service import LimitsConfig
from kalmq.engine.batch import Readings
from kalmq.engine.engine import Engine
from kalmq.estimators.system import System
from kalmq.models.scope import mask_of
from kalmq.models.spec import METRES_A_DEGREE, FilterSpec
from kalmq.tools.analyze.identify import DataModel, band_means, even_runs, identify
from kalmq.tools.analyze.innovations import InnovationsModel, innovations_model
from kalmq.tools.analyze.linear import LinearModel
from kalmq.tools.analyze.observability import Unobservable, unobservable
from kalmq.tools.analyze.point import describe_point, fields_of, generic_point, linearise, moved_to, plain
from kalmq.tools.analyze.recorded import field_series, recorded_intervals, recorded_point
from kalmq.tools.analyze.riccati import Matrix
from kalmq.tools.analyze.steady import SteadyState, steady_state
from kalmq.tools.ordering import in_time_order


@dataclass(frozen=True, slots=True)
class Comparison:
    """One field's readings against what the configuration expects of them."""

    sensor: str
    field: str
    data: DataModel
    model: InnovationsModel
    """Of this field alone, at the recording's interval."""

    def expected(self, hertz: Matrix) -> Matrix:
        return np.asarray(self.model.spectrum(hertz)[:, 0, 0].real)

    def ratios(self, bands: int = 4) -> tuple[Matrix, Matrix]:
        """Band edges in Hz, and in each the measured power over the model's."""
        hertz = self.data.hertz
        return band_means(
            hertz, self.data.measured / self.expected(hertz), bands, least=max(len(hertz) // 50, 12)
        )


@dataclass(frozen=True, slots=True)
class Analysis:
    spec: FilterSpec
    model: LinearModel
    rate_sources: dict[str, str]
    """By sensor: `given`, `recorded` or `assumed`."""
    point: dict[str, list[float]]
    unobservable: list[Unobservable]
    steady: SteadyState | None
    why_not_steady: str | None
    """If there is no steady state, the reason."""
    innovations: dict[str, InnovationsModel]
    comparisons: list[Comparison]
    not_compared: dict[str, str]
    """By `sensor.field`, the reason."""
    auto: dict[str, float]
    """The numbers that stand for `auto`: learnt from the recording, or else arbitrary."""

    def metres_per_unit(self, name: str) -> float | None:
        """For the degrees of a geographic model, which people would rather read in metres."""
        if not (self.spec.config.model.geographic and name in ("lat", "lon")):
            return None
        shrink = math.cos(math.radians(self.point.get("lat", [0.0])[0])) if name == "lon" else 1.0
        return METRES_A_DEGREE * shrink


def analyse(
    spec: FilterSpec,
    *,
    rates: Mapping[str, float] | None = None,
    at: Mapping[str, Sequence[float]] | None = None,
    readings: Readings | None = None,
    limits: LimitsConfig | None = None,
) -> Analysis:
    """`rates` are in Hz by sensor, and 0 leaves a sensor out. A recording supplies what is not given."""
    system = System(plain(spec))
    point = generic_point(spec, system, np.random.default_rng(0))
    measuring = [sensor.name for index, sensor in enumerate(spec.sensors) if fields_of(spec, index)]
    intervals = dict.fromkeys(measuring, system.step or 1.0)
    sources = dict.fromkeys(measuring, "assumed")
    if readings is not None:
        limits = limits or LimitsConfig()
        readings = in_time_order(spec, limits, readings)
        if spec.equations.learnt:
            engine = Engine(spec, limits)
            engine.process(readings)
            for index, values in enumerate(engine.evidence(engine.devices).learnt.T):
                if np.isfinite(values).any():
                    system.learnt[index] = float(np.nanmedian(values))
        point = recorded_point(spec, system, limits, readings, point)
        recorded = recorded_intervals(spec, readings)
        intervals |= recorded
        sources |= dict.fromkeys(recorded, "recorded")
    for name in measuring:
        if rates and name in rates:
            sources[name] = "given"
            intervals[name] = 1 / rates[name] if rates[name] else 0.0
    intervals = {name: interval for name, interval in intervals.items() if interval}

    point = moved_to(spec, point, at or {})
    why_not_steady = _why_not_steady(spec, intervals)
    model = linearise(spec, system, point, {} if why_not_steady else intervals)
    innovations = {
        own.name: innovations_model(model, own.typical, own.interval) for own in model.sensors if own.constant
    }
    comparisons, not_compared = _compare(spec, model, readings) if readings is not None else ([], {})
    return Analysis(
        spec=spec,
        model=model,
        rate_sources=sources,
        point={} if why_not_steady else describe_point(spec, system, point),
        unobservable=unobservable(spec, intervals.keys()),
        steady=steady_state(model) if model.sensors else None,
        why_not_steady=why_not_steady,
        innovations=innovations,
        comparisons=comparisons,
        not_compared=not_compared,
        auto={
            value.label: number for value, number in zip(spec.equations.learnt, system.learnt, strict=True)
        },
    )


def _why_not_steady(spec: FilterSpec, intervals: Mapping[str, float]) -> str | None:
    if not intervals:
        return "No sensor measures anything, so the estimate is only a prediction."
    averages = [field for sensor in spec.equations.sensors for field in sensor.setting if field.over]
    if fed_back := [field.key for field in averages if mask_of("x", field.value)]:
        return (
            "There is no steady state to work out. The filter feeds its own estimate back through inputs "
            f"such as {fed_back[0]}, so its noise and assumptions change with the way that the device moves. "
            "To see its accuracy, replay a recording, or what kalmq simulate writes."
        )
    return None


def _compare(
    spec: FilterSpec, model: LinearModel, readings: Readings
) -> tuple[list[Comparison], dict[str, str]]:
    comparisons, skipped = [], {}
    names = [sensor.name for sensor in spec.sensors]
    for sensor in model.sensors:
        for index, field in enumerate(sensor.fields):
            label = f"{sensor.name}.{field}"
            if spec.config.sensors[sensor.name].fields[field].assumes is not None:
                continue
            if not sensor.constant:
                skipped[label] = "what it measures changes from one reading to the next"
                continue
            data = identify(*even_runs(field_series(spec, readings, names.index(sensor.name), index)))
            if data is None:
                skipped[label] = "too few evenly spaced readings that vary"
                continue
            alone = innovations_model(model, sensor.typical.field(index), data.interval)
            comparisons.append(Comparison(sensor.name, field, data, alone))
    return comparisons, skipped
