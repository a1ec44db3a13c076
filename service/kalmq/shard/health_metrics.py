"""The metrics of one filter's conditions and verdicts."""

import math

import numpy as np

from kalmq.config.service import MetricsConfig
from kalmq.diagnostics.condition import CONDITIONS
from kalmq.diagnostics.verdict import LABELS
from kalmq.engine.batch import ETA, PROBABILITY, SIDE
from kalmq.engine.engine import Engine
from kalmq.engine.memory.zones import INSIDE, UNDECIDED
from kalmq.shard.health import NONWHITE, UNTESTED, HealthTable, rank_of
from kalmq.shard.report import DeviceSeries, Report, Series


def report_health(health: HealthTable, report: Report, config: MetricsConfig) -> None:
    standings = health.standings()
    _count_sensors(health, report)
    least_healthy = np.argsort(-rank_of(standings.condition, standings.score), kind="stable")[
        : config.devices
    ]
    if devices := [standings.devices[row] for row in least_healthy.tolist()]:
        series = _device_series(health, devices)
        if config.values:
            _add_values(health.engine, dict(zip(devices, series, strict=True)))
        report.devices += series


def _count_sensors(health: HealthTable, report: Report) -> None:
    spec = health.engine.spec
    report.add(("devices", spec.name), len(health.engine))
    for index, sensor in enumerate(spec.sensors):
        labels, heard = (spec.name, sensor.name), health.rows["heard"][:, index]
        for metric, column, names in (
            ("conditions", "condition", CONDITIONS),
            ("sensors", "verdict", LABELS),
        ):
            counts = np.bincount(health.rows[column][:, index][heard], minlength=len(names))
            for name, count in zip(names, counts.tolist(), strict=True):
                report.add((metric, *labels, name), count)
        report.add(("sensors_overdue", *labels), int(health.rows["overdue"][:, index].sum()))
        if sensor.measured:
            whiteness = health.rows["whiteness"][:, index]
            report.add(("sensors_tested", *labels), int((whiteness != UNTESTED).sum()))
            report.add(("sensors_nonwhite", *labels), int((whiteness == NONWHITE).sum()))


def _device_series(health: HealthTable, devices: list[str]) -> list[DeviceSeries]:
    found, series = health.assess(devices), []
    spec, evidence, scores = found.spec, found.evidence, found.verdicts.device_score
    ranks = rank_of(found.conditions.device_condition, scores)
    for row, device in enumerate(devices):
        values: dict[Series, float] = {
            ("device_health_score", spec.name, device): float(scores[row]),
            ("device_last_reading_timestamp_seconds", spec.name, device): evidence.last_received[row].max()
            / 1e9,
        }
        for index in np.flatnonzero(found.conditions.heard[row]):
            labels, at = (spec.name, spec.sensors[index].name, device), (row, index)
            values["device_condition", *labels, CONDITIONS[found.conditions.condition[at]]] = 1
            values["device_verdict", *labels, LABELS[found.verdicts.verdict[at]]] = 1
            values["device_nis_samples", *labels] = float(evidence.samples[at])
            values["device_nis_mean", *labels] = float(evidence.nis_mean[at])
            values["device_whiteness_pvalue", *labels] = float(evidence.whiteness_p[at])
        known = {key: float(value) for key, value in values.items() if not math.isnan(value)}
        series.append(DeviceSeries(float(ranks[row]), known))
    return series


def _add_values(engine: Engine, series: dict[str, DeviceSeries]) -> None:
    latest = engine.latest(list(series))
    for device, means, stds in zip(latest.devices, latest.mean.tolist(), latest.std.tolist(), strict=True):
        for state, mean, std in zip(engine.spec.names, means, stds, strict=True):
            series[device].values["device_state", engine.spec.name, device, state] = mean
            series[device].values["device_std", engine.spec.name, device, state] = std
    if latest.zones is not None:
        for device, zones in zip(latest.devices, latest.zones.tolist(), strict=True):
            for zone, numbers in zip(engine.spec.config.zones, zones, strict=True):
                series[device].values.update(_zone_series((engine.spec.name, device, zone), numbers))


def _zone_series(labels: tuple[str, ...], numbers: list[float]) -> dict[Series, float]:
    values = {
        "device_zone_inside": math.nan if numbers[SIDE] == UNDECIDED else float(numbers[SIDE] == INSIDE),
        "device_zone_probability": numbers[PROBABILITY],
        "device_zone_eta_seconds": numbers[ETA],
    }
    return {(name, *labels): value for name, value in values.items() if not math.isnan(value)}
