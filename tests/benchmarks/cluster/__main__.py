"""CPU per message of a cluster's parts and of the single daemon, and a projection from them. It takes root.

python -m tests.benchmarks.cluster
"""

import argparse
import contextlib
import sys
from pathlib import Path

from tests.benchmarks.cluster.measure import Figures, Run
from tests.benchmarks.cluster.tables import cost_table, ratios, sizing_table
from tests.support.brokers import Mosquitto
from tests.support.carts import carts
from tests.support.cluster import ClusterProcess, scratch_folder
from tests.support.daemon import DaemonProcess
from tests.support.hosts import Host, can_make_hosts
from tests.support.postgres import Postgres

MOST_RATIO = 2.0


def measure(kind: str, options: argparse.Namespace) -> Figures:
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(scratch_folder()))
        stack.enter_context(stack.enter_context(Host()).entered())
        broker = stack.enter_context(Mosquitto(folder / "broker"))
        postgres = None if kind == "daemon" else stack.enter_context(Postgres(durable=True))
        config = carts(store=postgres.new_database()) if postgres else carts()
        if kind == "cluster":
            sizes = {"shards": options.shards, "ingresses": options.ingresses}
            subject = ClusterProcess(folder / "kalmq", broker.url, config, folder, **sizes)
        else:
            subject = DaemonProcess(folder / "kalmq", broker.url, config)
        figures = Run(stack.enter_context(subject), broker, postgres).measure(
            options.devices, options.seconds
        )
    print(f"{kind}: {figures}", file=sys.stderr)
    return figures


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name, default in {"devices": 5000, "seconds": 120, "shards": 2, "ingresses": 2}.items():
        parser.add_argument(f"--{name}", type=int, default=default)
    options = parser.parse_args()
    if not can_make_hosts():
        sys.exit("This makes network namespaces, so it needs Linux, root and iproute2.")
    daemon, on_postgres, cluster = (measure(kind, options) for kind in ("daemon", "on PostgreSQL", "cluster"))
    print(cost_table(daemon, on_postgres, cluster, options.devices), sizing_table(cluster), sep="\n\n")
    if max(ratios(daemon, cluster, with_ray=False)) > MOST_RATIO:
        sys.exit(f"Ingress, shard and database cost more than {MOST_RATIO:g} times the single daemon.")


if __name__ == "__main__":
    main()
