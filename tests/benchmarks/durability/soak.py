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
from typing import Any, NamedTuple

from tests.benchmarks.durability.common import conclude
from tests.support.brokers import Mosquitto
from tests.support.carts import Message, carts, fix
from tests.support.clients import publish
from tests.support.daemon import DaemonProcess

GROWTH_ALLOWED = 0.03
LOG_MB = 34
SAMPLE_EVERY_S = 5


class Sample(NamedTuple):
    memory: float
    store: float
    log: float


def traffic(daemon: DaemonProcess, samples: list[Sample], devices: int, seconds: int) -> Iterator[Message]:
    """Stamps follow the plan, so that a busy machine does not change how many lie within `lateness`."""
    rng, start = random.Random(1), time.time()
    for tenth in range(10 * seconds):
        now = start + tenth / 10
        time.sleep(max(0.0, now - time.time()))
        for number in range(tenth % 10, devices, 10):
            age = rng.uniform(0, 10) if rng.random() < 0.1 else 0
            yield fix(f"cart-{number}", now - age, rng.gauss(0, 0.5), rng.gauss(0, 0.5))
        yield fix(f"passer-by-{tenth}", now)
        yield f"carts/broken-{tenth}/fix", b"{"
        if tenth % (10 * SAMPLE_EVERY_S) == 0:
            files = daemon.store_path, Path(f"{daemon.store_path}-wal")
            memory = daemon.metric("process_resident_memory_bytes")
            samples.append(Sample(memory / 1e6, *(file.stat().st_size / 1e6 for file in files)))
            print(tenth // 10, *(f"{size:.1f} MB" for size in samples[-1]), file=sys.stderr)


def run(directory: Path, devices: int, seconds: int) -> dict[str, Any]:
    samples: list[Sample] = []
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
    for name, sizes in zip(Sample._fields, zip(*samples, strict=True), strict=True):
        middle, last = max(sizes[third : 2 * third]), max(sizes[2 * third :])
        figures[f"{name}: peak MB in the middle and the last third"] = [round(middle, 1), round(last, 1)]
        figures[f"{name} growth"] = last / middle - 1
    figures["log: least MB in the last third"] = round(min(sample.log for sample in samples[2 * third :]), 1)
    return figures


def passed(figures: dict[str, Any]) -> bool:
    """The write-ahead log swells while the disk is slow, and must come back to its bound."""
    flat = max(figures["memory growth"], figures["store growth"]) <= GROWTH_ALLOWED
    return flat and figures["log: least MB in the last third"] <= LOG_MB


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--devices", type=int, default=1000)
    parser.add_argument("--seconds", type=int, default=600)
    with tempfile.TemporaryDirectory() as temporary:
        result = run(Path(temporary), **vars(parser.parse_args()))
    conclude(result, passed(result))
