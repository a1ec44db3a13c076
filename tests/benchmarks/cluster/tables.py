"""The figures as the tables of docs/cluster.md."""

import math

from tests.benchmarks.cluster.measure import Costs, Figures

FLEET = 1_000_000
BUSY = 0.6
"""The share of a core to plan for, which leaves room to catch up after an outage."""

_PARTS = {"ingress": "Ingress", "shard": "Shard", "database": "PostgreSQL", "ray": "Ray and the coordinator"}


def ratios(daemon: Figures, cluster: Figures, *, with_ray: bool) -> list[float]:
    """Ray's own processes and the coordinator cost by the second, not by the message."""
    pairs = (cluster.saturated, daemon.saturated), (cluster.steady, daemon.steady)
    return [(own.total - (0 if with_ray else own.microseconds["ray"])) / one.total for own, one in pairs]


def cost_table(daemon: Figures, on_postgres: Figures, cluster: Figures, devices: int) -> str:
    def row(label: str, figures: Figures, part: str | None = None) -> tuple[str, ...]:
        def cost(costs: Costs) -> float:
            return costs.microseconds[part] if part else costs.total

        return label, f"{cost(figures.saturated):.1f}", f"{cost(figures.steady):.1f}"

    return _table(
        ("µs of CPU per message", "Draining a backlog", f"At {devices:,} a second"),
        *(row(label, cluster, part) for part, label in _PARTS.items()),
        row("The cluster in all", cluster),
        row("Single daemon, SQLite", daemon),
        ("Ratio of those two", *(f"{ratio:.2f}" for ratio in ratios(daemon, cluster, with_ray=True))),
        (
            "The same for ingress, shard and PostgreSQL alone",
            *(f"{ratio:.2f}" for ratio in ratios(daemon, cluster, with_ray=False)),
        ),
        row("Single daemon, with PostgreSQL's share", on_postgres),
        row("Mosquitto, beside the cluster", cluster, "broker"),
    )


def sizing_table(cluster: Figures) -> str:
    cost = cluster.saturated.microseconds

    def cores(part: str) -> int:
        return math.ceil(cost[part] * 1e-6 * FLEET / BUSY)

    wal = max(cluster.saturated.wal_bytes, cluster.steady.wal_bytes)
    return _table(
        ("Part", "Projected for a million devices at 1 Hz"),
        ("Ingresses", f"{cores('ingress')}"),
        (
            "Shards",
            f"{cores('shard')}, with {cluster.memory_per_device * FLEET / 1e9:.0f} GB for the devices in all",
        ),
        (
            "PostgreSQL",
            f"{cores('database')} core{'s' * (cores('database') > 1)}, "
            f"{wal * FLEET / 1e6:.0f} MB/s of write-ahead log, "
            f"{cluster.store_per_device * FLEET / 1e9:.0f} GB of tables",
        ),
        (
            "Broker",
            f"{cores('broker')} cores at Mosquitto's cost; its one thread ends near "
            f"{round(1e6 / cost['broker'], -3):,.0f} devices",
        ),
    )


def _table(head: tuple[str, ...], *rows: tuple[str, ...]) -> str:
    lines = [f"| {' | '.join(row)} |" for row in (head, *rows)]
    return "\n".join([lines[0], "|---" * len(head) + "|", *lines[1:]])
