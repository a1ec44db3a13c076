"""The list of metrics, and a `Report` in Prometheus's text format."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import accumulate
from typing import NamedTuple

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest, metrics_core
from prometheus_client.metrics_core import Metric
from prometheus_client.registry import Collector
from prometheus_client.utils import floatToGoString

from kalmq.shard.report import Report

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"


class Definition(NamedTuple):
    labels: str
    help: str


METRICS = {
    name: Definition(labels, text)
    for name, labels, text in (
        ("messages_total", "filter sensor outcome", "Readings, by their outcome as judged on arrival."),
        ("events_total", "filter sensor event", "Reasons for refusals, recoveries and changes of clock."),
        ("restarts_total", "filter reason", "Filters of single devices that went non-finite and restarted."),
        ("nis", "filter sensor", "Normalised innovation squared, per degree of freedom."),
        ("delay_seconds", "filter sensor", "Time from a reading's stamp to its arrival."),
        ("rewind_depth", "filter", "Readings that were filtered again because of a late one."),
        ("latency_seconds", "", "Time from reading a batch off the socket to publishing its estimates."),
        ("commit_seconds", "", "Duration of commits to the store."),
        ("loop_hold_seconds", "", "Stretches of work, during which a new message has to wait."),
        ("loop_longest_hold_seconds", "", "The longest such stretch in the last minute."),
        ("devices", "filter", "Devices that a filter holds."),
        ("devices_expired_total", "filter", "Devices that were forgotten for being idle."),
        ("conditions", "filter sensor condition", "Devices on which a sensor is in a condition."),
        ("sensors_overdue", "filter sensor", "Devices on which a sensor has missed three readings."),
        ("sensors", "filter sensor verdict", "Devices on which a sensor has a verdict."),
        ("sensors_tested", "filter sensor", "Devices on which a sensor's whiteness could be tested."),
        ("sensors_nonwhite", "filter sensor", "Devices on which a sensor fails the whiteness test at 5%."),
        (
            "device_nis_mean",
            "filter sensor device",
            "Mean NIS per degree of freedom in the window; 1 is ideal.",
        ),
        ("device_whiteness_pvalue", "filter sensor device", "Ljung-Box test of the normalised innovations."),
        ("device_nis_samples", "filter sensor device", "Readings in the window."),
        ("device_condition", "filter sensor device condition", "1 for the present condition."),
        ("device_verdict", "filter sensor device verdict", "1 for the present verdict."),
        ("device_health_score", "filter device", "Larger is a worse fit; from 1 on there is a verdict."),
        ("device_last_reading_timestamp_seconds", "filter device", "Arrival of the last accepted reading."),
        ("device_state", "filter device state", "The newest estimate."),
        ("device_std", "filter device state", "The standard deviation of the newest estimate."),
        ("zone_devices", "filter zone", "Devices that are inside a zone."),
        ("zone_events_total", "filter zone event", "Times that a device has entered or left a zone."),
        ("device_zone_inside", "filter device zone", "1 if the device is inside, and 0 if it is outside."),
        ("device_zone_probability", "filter device zone", "The probability that it is inside."),
        ("device_zone_eta_seconds", "filter device zone", "The time until it is expected to enter."),
        ("ready", "", "1 while /readyz answers 200."),
        ("standby", "", "1 while it waits for another kalmq to let go of the store."),
        ("build_info", "version", "Always 1."),
        ("mqtt_connected", "", "1 while connected to the broker."),
        ("mqtt_connections_total", "", "Connections that the broker accepted."),
        ("mqtt_faults_total", "reason", "Failures of the link to the broker."),
        ("mqtt_received_total", "subscription", "Messages received."),
        ("mqtt_unmatched_total", "", "Messages on a topic that belongs to no sensor."),
        ("mqtt_published_total", "", "Messages that the broker confirmed, or that were sent at QoS 0."),
        ("mqtt_dropped_total", "reason", "Messages that were given up."),
        ("queue_messages", "queue", "Messages that wait to be fused, or to be confirmed by the broker."),
        ("store_bytes", "", "Size of the store."),
        ("store_writable", "", "0 while commits fail."),
        ("store_errors_total", "", "Commits that failed."),
        ("config_reloads_total", "result", "Reloads of the configuration."),
        ("config_valid", "", "0 if the last reload failed, so that the file differs from what runs."),
        ("cluster_actors", "role", "Actors that the cluster should have."),
        ("cluster_actors_up", "role", "Actors that have started and answer."),
        ("cluster_restarts_total", "role", "Actors that Ray started again."),
        ("cluster_cpu_seconds_total", "role", "Processor time of the actors."),
    )
}
"""By name, without the prefix `kalmq_`. A name that ends in `_total` is a counter."""


def render(report: Report, most_devices: int, process: Collector | None = None) -> bytes:
    """`process` gives the `process_` series, if they are not to be those of this process alone."""
    registry = CollectorRegistry(auto_describe=False)
    registry.register(_Collector(report, most_devices))
    registry.register(process or ProcessCollector(registry=None))
    return generate_latest(registry)


@dataclass(eq=False)
class _Collector:
    report: Report
    most_devices: int

    def collect(self) -> Iterator[Metric]:
        values = dict(self.report.values)
        for device in sorted(self.report.devices, key=lambda device: -device.rank)[: self.most_devices]:
            values |= device.values
        plain: dict[str, metrics_core.CounterMetricFamily | metrics_core.GaugeMetricFamily] = {}
        for (name, *labels), value in values.items():
            if name not in plain:
                kind = (
                    metrics_core.CounterMetricFamily
                    if name.endswith("_total")
                    else metrics_core.GaugeMetricFamily
                )
                plain[name] = kind(f"kalmq_{name}", METRICS[name].help, labels=METRICS[name].labels.split())
            plain[name].add_metric(labels, value)
        histograms: dict[str, metrics_core.HistogramMetricFamily] = {}
        for (name, *labels), histogram in self.report.histograms.items():
            if name not in histograms:
                keys = METRICS[name].labels.split()
                histograms[name] = metrics_core.HistogramMetricFamily(
                    f"kalmq_{name}", METRICS[name].help, labels=keys
                )
            bounds = [*map(floatToGoString, histogram.bounds), "+Inf"]
            buckets = list(zip(bounds, accumulate(histogram.counts), strict=True))
            histograms[name].add_metric(labels, buckets, histogram.total)
        families: dict[str, Metric] = {**plain, **histograms}
        return (families[name] for name in METRICS if name in families)
