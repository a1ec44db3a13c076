"""Running one fleet through a daemon or a cluster, and taking the processor time of each part."""

import contextlib
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

import psutil

from tests.benchmarks.cluster.load import Fleet
from tests.support.brokers import Mosquitto
from tests.support.cluster import ClusterProcess
from tests.support.daemon import DaemonProcess
from tests.support.postgres import Postgres

WARM_UP_S = 60
"""The default `lateness`. After it, timelines and snapshots have their full size."""

_AHEAD = 60_000
_STEPS_PER_SECOND = 200


@dataclass
class Costs:
    """Per message."""

    microseconds: dict[str, float]
    """Of processor time, user and system, by part."""
    wal_bytes: float
    per_second: float

    @property
    def total(self) -> float:
        return sum(cost for part, cost in self.microseconds.items() if part != "broker")


@dataclass
class Figures:
    saturated: Costs
    steady: Costs
    memory_per_device: float
    store_per_device: float


class Run:
    def __init__(self, subject: DaemonProcess, broker: Mosquitto, postgres: Postgres | None) -> None:
        self._subject, self._broker, self._postgres = subject, broker, postgres
        actors = subject.actors() if isinstance(subject, ClusterProcess) else {}
        self._roles = {pid: name.split()[0] for name, (_, pid) in actors.items()} or {subject.pid: "daemon"}

    def measure(self, devices: int, seconds: int) -> Figures:
        """First a backlog of that many seconds as fast as it will go, then as many in real time."""
        empty = self._memory()
        fleet = Fleet(self._broker.port, devices, round(time.time()) - WARM_UP_S - seconds)
        self._costs(fleet, WARM_UP_S, self._flood)
        saturated = self._costs(fleet, seconds, self._flood)
        steady = self._costs(fleet, seconds, self._trickle)
        fleet.close()
        used = sum(
            self._subject.metric("kalmq_messages_total", outcome=o) for o in ("fused", "late", "gated")
        )
        assert used == fleet.sent, f"only {used} of {fleet.sent} messages reached a filter"
        stored = self._subject.metric("kalmq_store_bytes")
        return Figures(saturated, steady, (self._memory() - empty) / devices, stored / devices)

    def _costs(self, fleet: Fleet, seconds: int, publish: Callable[[Fleet, int], None]) -> Costs:
        cpu, wal, began = self._cpu_s(), self._wal_bytes(), time.monotonic()
        publish(fleet, seconds)
        self._wait(fleet.sent)
        count, elapsed = fleet.devices * seconds, time.monotonic() - began
        spent = {part: (after - cpu[part]) * 1e6 / count for part, after in self._cpu_s().items()}
        return Costs(spent, (self._wal_bytes() - wal) / count, count / elapsed)

    def _flood(self, fleet: Fleet, seconds: int) -> None:
        done = fleet.sent
        for _ in range(seconds):
            if fleet.sent - done > 2 * _AHEAD:
                done = self._wait(fleet.sent - _AHEAD)
            fleet.publish_second()

    def _trickle(self, fleet: Fleet, seconds: int) -> None:
        began = time.monotonic()
        for second in range(seconds):
            fleet.publish_second(_STEPS_PER_SECOND, began + second)

    def _wait(self, count: int) -> float:
        """Until that many estimates have been published."""
        deadline = time.monotonic() + 600
        while True:
            fused, waiting = (
                self._subject.metric(f"kalmq_{n}") for n in ("messages_total", "queue_messages")
            )
            if fused >= count + _AHEAD // 10 or (fused >= count and not waiting):
                return fused
            assert time.monotonic() < deadline, self._subject.log()
            time.sleep(0.5)

    def _cpu_s(self) -> Counter[str]:
        spent: Counter[str] = Counter()
        roots = {"ray": self._subject.pid, "broker": self._broker.process.pid}
        if self._postgres:
            roots["database"] = self._postgres.process.pid
        for part, pid in roots.items():
            for process in (root := psutil.Process(pid), *root.children(recursive=True)):
                with contextlib.suppress(psutil.NoSuchProcess):
                    # With the children that have ended, such as PostgreSQL's vacuum workers.
                    spent[self._roles.get(process.pid, part)] += sum(process.cpu_times()[:4])
        return spent

    def _wal_bytes(self) -> int:
        return int(self._postgres.sql("SELECT pg_current_wal_lsn() - '0/0'")[0][0]) if self._postgres else 0

    def _memory(self) -> int:
        pids = [pid for pid, role in self._roles.items() if role != "ingress"]
        return sum(psutil.Process(pid).memory_info().rss for pid in pids)
