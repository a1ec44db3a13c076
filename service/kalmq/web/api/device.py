"""Everything about one device: copied quickly on its shard, and put into words elsewhere."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from kalmq.diagnostics.condition import CONDITIONS
from kalmq.diagnostics.condition_words import Assessment
from kalmq.diagnostics.verdict import LABELS
from kalmq.diagnostics.verdict_words import learnt_values
from kalmq.engine.batch import Estimates, Outcome
from kalmq.models.expressions import Node, compute, parse
from kalmq.models.spec import METRES_A_DEGREE, FilterSpec, SensorSpec
from kalmq.payloads.decode.units import symbol
from kalmq.payloads.encode.encoder import Encoder
from kalmq.web.api.listing import Document, units_of
from kalmq.web.api.zones import describe_zones

if TYPE_CHECKING:
    from kalmq.engine.engine import History
    from kalmq.shard.shard import Shard

MOST_READINGS = 2000
_NEWEST = slice(-MOST_READINGS, None)


@dataclass(frozen=True)
class Capture:
    spec: FilterSpec
    latest: Estimates
    health: Assessment
    history: "History"


def capture_device(shard: "Shard", name: str, device: str) -> Capture | None:
    engine = shard.engines.get(name)
    if engine is None or (history := engine.timeline(device)) is None:
        return None
    shard.lanes[name].fold()
    history = shard.lanes[name].recent.extend(device, history)
    return Capture(engine.spec, engine.latest([device]), shard.health[name].assess([device]), history)


def describe_device(capture: Capture) -> Document:
    spec, verdicts = capture.spec, capture.health.verdicts
    periods = spec.equations.dynamics.periods[: len(spec.states)] + spec.equations.output_periods
    device = capture.health.evidence.devices[0]
    estimate = next(iter(Encoder(spec).documents(capture.latest)), None)
    return {
        "filter": spec.name,
        "device": device,
        "condition": CONDITIONS[capture.health.conditions.device_condition[0]],
        "verdict": LABELS[verdicts.device_verdict[0]],
        "score": float(verdicts.device_score[0]),
        "geographic": spec.config.model.geographic,
        "metres_a_degree": METRES_A_DEGREE,
        "periods": {name: period for name, period in zip(spec.names, periods, strict=True) if period},
        "units": units_of(spec),
        "estimate": estimate,
        **describe_zones(spec, device, estimate["state"] if estimate else {}),
        "learnt": learnt_values(capture.health.evidence, spec),
        "sensors": [_sensor(capture, index) for index in np.flatnonzero(verdicts.heard[0]).tolist()],
        "timeline": _timeline(spec, capture.history),
    }


def _sensor(capture: Capture, index: int) -> Document:
    spec, evidence, at = capture.spec, capture.health.evidence, (0, index)
    sensor = spec.sensors[index]
    fields = [
        {
            "field": key,
            "unit": (unit := sensor.config.fields[key].to or sensor.config.fields[key].unit) and symbol(unit),
            "shows": _shown_name(spec, parse(sensor.config.fields[key].measures or 0.0)),
            "samples": int(evidence.field_samples[at][position]),
            "autocorrelation": evidence.autocorrelation[at][position].tolist(),
        }
        for position, key in enumerate(sensor.measured)
    ]
    return {
        "sensor": sensor.name,
        **capture.health.words(0, index),
        "episodes": capture.health.episodes(0, index),
        "count": int(evidence.count[at]),
        "samples": int(evidence.samples[at]),
        "gated": int(evidence.gated[at]),
        "nis_mean": float(evidence.nis_mean[at]),
        "whiteness_p": float(evidence.whiteness_p[at]),
        "last_received": int(evidence.last_received[at]) / 1e9,
        "fields": fields,
    }


def _shown_name(spec: FilterSpec, measures: Node) -> str | None:
    """The state or output that a field reads directly, but for an offset or the library's scale."""
    if measures.operation == "+":
        return _shown_name(spec, measures.arguments[0])
    if measures.operation == "*" and measures.arguments[0].name.endswith("_scale"):
        return _shown_name(spec, measures.arguments[1])
    return measures.name if measures.name in spec.names else None


def _timeline(spec: FilterSpec, history: "History") -> Document:
    sensors = [spec.sensors[index] for index in history.sensor[_NEWEST].tolist()]
    rows = history.values[_NEWEST].tolist()
    return {
        "time": [time / 1e9 for time in history.time[_NEWEST].tolist()],
        "sensor": [sensor.name for sensor in sensors],
        "outcome": [Outcome(code).name.lower() for code in history.outcome[_NEWEST].tolist()],
        "nis": history.nis[_NEWEST].tolist(),
        "fields": [_field_values(sensor, row) for sensor, row in zip(sensors, rows, strict=True)],
        "state": dict(zip(spec.names, history.mean[_NEWEST].T.tolist(), strict=False)),
        "std": dict(zip(spec.names, history.std[_NEWEST].T.tolist(), strict=False)),
    }


def _field_values(sensor: SensorSpec, row: list[float]) -> dict[str, float]:
    """What one reading's fields said, in the model's units. Absent ones are left out."""
    columns = {
        f"{column.kind}.{column.name}": value for column, value in zip(sensor.columns, row, strict=False)
    }
    values = {
        key: columns[f"field.{key}"] if field.value is None else compute(parse(field.value), columns)
        for key, field in sensor.config.fields.items()
        if field.over is None and field.assumes is None
    }
    return {key: value for key, value in values.items() if np.isfinite(value)}
