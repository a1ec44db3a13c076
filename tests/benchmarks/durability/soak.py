"""Run under steady traffic with late, bad and short-lived devices, and watch memory and the store's size.

python -m tests.benchmarks.durability.soak
"""

import argparse
import random
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from tests.benchmarks.durability.common import conclude
from tests.support.brokers import Mosquitto
from tests.support.carts import Message, carts, fix
from tests.support.clients import publish
from tests.support.daemon import DaemonProcess

GROWTH_ALLOWED = 0.03
SAMPLE_EVERY_S = 5


def traffic(
    daemon: DaemonProcess, samples: list[tuple[float, float]], devices: int, seconds: int
) -> Iterator[Message]:
    rng, start = random.Random(1), time.monotonic()
    for tenth in range(10 * seconds):
        time.sleep(max(0.0, start + tenth / 10 - time.monotonic()))
        now = time.time()
        for number in range(tenth % 10, devices, 10):
            age = rng.uniform(0, 10) if rng.random() < 0.1 else 0
            yield fix(f"cart-{number}", now - age, rng.gauss(0, 0.5), rng.gauss(0, 0.5))
        yield fix(f"passer-by-{tenth}", now)
        yield f"carts/broken-{tenth}/fix", b"{"
        if tenth % (10 * SAMPLE_EVERY_S) == 0:
            samples.append(
                (daemon.metric("process_resident_memory_bytes"), daemon.metric("kalmq_store_bytes"))
            )
            print(tenth // 10, *(f"{size / 1e6:.1f} MB" for size in samples[-1]), file=sys.stderr)


def run(directory: Path, devices: int, seconds: int) -> dict[str, Any]:
    samples: list[tuple[float, float]] = []
    with (
        Mosquitto(directory / "broker") as broker,
        DaemonProcess(directory / "daemon", broker.url, carts(limits={"idle": "45s"})) as daemon,
    ):
        publish(broker, traffic(daemon, samples, devices, seconds))
        figures = {
            "seconds": seconds,
            "messages": daemon.metric("kalmq_mqtt_received_total"),
            "devices expired": daemon.metric("kalmq_devices_expired_total"),
        }
    third = len(samples) // 3
    for name, sizes in zip(("memory", "store"), zip(*samples, strict=True), strict=True):
        middle, last = max(sizes[third : 2 * third]), max(sizes[2 * third :])
        figures[f"{name}: peak MB in the middle and the last third"] = [
            round(middle / 1e6, 1),
            round(last / 1e6, 1),
        ]
        figures[f"{name} growth"] = last / middle - 1
    return figures


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--devices", type=int, default=1000)
    parser.add_argument("--seconds", type=int, default=600)
    with tempfile.TemporaryDirectory() as temporary:
        result = run(Path(temporary), **vars(parser.parse_args()))
    conclude(result, max(result["memory growth"], result["store growth"]) <= GROWTH_ALLOWED)
