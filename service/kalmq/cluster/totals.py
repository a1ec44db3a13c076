"""The actors' metrics as those of one daemon, whose counters do not fall when an actor starts again."""

import time
from collections import Counter
from collections.abc import Callable, Iterator, Mapping

import psutil
from prometheus_client.metrics_core import CounterMetricFamily, GaugeMetricFamily, Metric

from kalmq.cluster.worker import Measured
from kalmq.shard.report import TIME_BUCKETS, Histogram, Report, Series

_CONNECTIONS = ("mqtt_connections_total",)
_HOLDS = ("loop_hold_seconds",)
_WORST: dict[Series, Callable[[list[float]], float]] = {
    ("mqtt_connected",): min,
    ("store_writable",): min,
    ("loop_longest_hold_seconds",): max,
}
"""The alerts expect these of one link, one store and one loop, so the worst actor speaks for all."""


class Totals:
    """Not thread-safe. As a collector it gives the `process_` series, of the coordinator and all actors."""

    def __init__(self) -> None:
        self._last: dict[str, tuple[str, Measured]] = {}
        self._past = Report()
        self._connections: Counter[str] = Counter()
        self._holds = Histogram(TIME_BUCKETS)
        self._actors_cpu_s = 0.0

    def add_up(self, found: Mapping[str, tuple[str, Measured | None]]) -> Report:
        """By name, each actor's role and figures. The last ones stand in for an actor that gave none."""
        for name, (_, last) in list(self._last.items()):
            _, new = found.get(name, ("", None))
            if name not in found or (new is not None and new.life != last.life):
                self._retire(name)
        fresh = {name: (role, new) for name, (role, new) in found.items() if new is not None}
        if held := [self._held_since_last(name, new) for name, (_, new) in fresh.items()]:
            self._holds.add(max(held, key=lambda histogram: histogram.total))
        self._last |= fresh
        reports = {name: _with_cpu(*entry) for name, entry in self._last.items()}
        total = Report.sum([self._past, *reports.values()])
        for series, worst in _WORST.items():
            if values := [report.values[series] for report in reports.values() if series in report.values]:
                total.values[series] = worst(values)
        total.histograms[_HOLDS] = self._holds
        connections = Counter({name: int(report.values[_CONNECTIONS]) for name, report in reports.items()})
        total.values[_CONNECTIONS] = max((connections + self._connections).values(), default=0)
        self._actors_cpu_s = sum(
            v for series, v in total.values.items() if series[0] == "cluster_cpu_seconds_total"
        )
        return total

    def collect(self) -> Iterator[Metric]:
        own = psutil.Process()
        memory = own.memory_info().rss + sum(measured.memory_bytes for _, measured in self._last.values())
        yield GaugeMetricFamily("process_resident_memory_bytes", "Of the coordinator and all actors.", memory)
        cpu_s = time.process_time() + self._actors_cpu_s
        yield CounterMetricFamily("process_cpu_seconds_total", "Of the coordinator and all actors.", cpu_s)
        yield GaugeMetricFamily("process_start_time_seconds", "Of the coordinator.", own.create_time())

    def _held_since_last(self, name: str, new: Measured) -> Histogram:
        """The rate of this sum is read as how busy the loop is, so only the busiest actor's counts."""
        now = new.report.histograms[_HOLDS]
        if name not in self._last:
            return now
        before = self._last[name][1].report.histograms[_HOLDS]
        counts = [after - earlier for after, earlier in zip(now.counts, before.counts, strict=True)]
        return Histogram(now.bounds, counts, now.total - before.total)

    def _retire(self, name: str) -> None:
        report = _with_cpu(*self._last.pop(name))
        self._connections[name] += int(report.values[_CONNECTIONS])
        counters = {series: value for series, value in report.values.items() if series[0].endswith("_total")}
        self._past = Report.sum([self._past, Report(counters, report.histograms)])


def _with_cpu(role: str, measured: Measured) -> Report:
    return Report.sum([measured.report, Report({("cluster_cpu_seconds_total", role): measured.cpu_s})])
