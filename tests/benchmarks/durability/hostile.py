"""Mix generated bad messages among good ones, under a memory cap, and compare with the good ones alone.

python -m tests.benchmarks.durability.hostile
"""

import argparse
import json
import random
import resource
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from tests.benchmarks.durability.common import TOLERANCE, Consumer, conclude, replayed
from tests.support.brokers import Mosquitto
from tests.support.carts import Message, carts, drive, fix
from tests.support.clients import publish
from tests.support.daemon import DaemonProcess
from tests.support.needs import wait_until

MEMORY_CAP = 1 << 30
"""On the data segment and all private mappings, which the kernel enforces."""
MOST_DEVICES = 2000


def bad_payload(rng: random.Random, good: bytes) -> bytes:
    """Something that must give no reading, made from a good message."""
    stamp = json.loads(good)["ts"] + 0.25
    wrong = rng.choice(
        ['"warm"', "true", "[]", "{}", "[1,2]", "NaN", "-Infinity", "1e999", '"0x1g"', "9" * 5000]
    )
    # To an input, true is a switch that is on.
    push = '"warm"' if wrong == "true" else wrong
    bad_time = rng.choice(['"yesterday"', '"2026-13-45T99:00:00Z"', "null", "[]", "1e300", "true", '""'])
    if rng.random() < 0.001:
        return b'{"ts": %f, "x": 1, "y": 1, "pad": "%s"}' % (stamp, b"x" * rng.choice([1_100_000, 5_000_000]))
    return rng.choice(
        [
            lambda: good[: rng.randrange(len(good) - 1)],
            lambda: b"\xc1" + rng.randbytes(rng.randrange(300)),
            lambda: good + b"}",
            lambda: (
                good.replace(b'"x"', b'"\xff\xfe"').replace(b'"y"', b'"\xc0"').replace(b'"push"', b'"\x80"')
            ),
            lambda: f'{{"ts": {stamp}, "x": {wrong}, "y": {wrong}, "push": {push}}}'.encode(),
            lambda: f'{{"ts": {bad_time}, "x": 1, "y": 1, "push": 1}}'.encode(),
            lambda: b"[" * (depth := rng.choice([40, 2000])) + good + b"]" * depth,
            lambda: b'{"a":' * 500,
            lambda: rng.choice([b"null", b"{}", b"[]", b'"text"', b"unavailable", b"\0"]),
        ]
    )()


def bad_message(rng: random.Random, good: Message, now: float) -> Message:
    """Most go to a good device's own topic. The rest are well-formed, from devices that should not exist."""
    kind = rng.random()
    if kind < 0.75:
        return good[0], bad_payload(rng, good[1])
    if kind < 0.87:
        return fix(f"flood-{rng.getrandbits(60)}", now)
    if kind < 0.9:
        return fix(
            rng.choice(["x" * 5000, '"><script>', "a'; DROP TABLE x;--", "%2F", "..", "\u202e", ""]), now
        )
    if kind < 0.95:
        return fix(
            "wild", now + rng.choice([-1e9, -50, 1e6]) * rng.random(), rng.choice([1e308, -1e308, 1e-308])
        )
    return fix("backwards", now - rng.uniform(0, 59), rng.gauss(0, 1))


def mixed(good: list[Message], bad: int, seed: int) -> Iterator[Message]:
    rng, now, sent = random.Random(seed), time.time(), 0
    yield from (fix(device, now) for device in ("wild", "backwards"))
    for index, message in enumerate(good, 1):
        yield message
        while sent < bad * index // len(good):
            sent += 1
            yield bad_message(rng, message, now)


def run(directory: Path, devices: int, each: int, bad: int, seed: int) -> dict[str, Any]:
    good = drive(devices, each, seed)
    total = len(good) + bad + 2
    config = carts(limits={"devices": MOST_DEVICES})
    with (
        Mosquitto(directory / "broker") as broker,
        Consumer(broker, remember=False) as consumer,
        DaemonProcess(directory / "daemon", broker.url, config) as daemon,
    ):
        resource.prlimit(daemon.pid, resource.RLIMIT_DATA, (MEMORY_CAP, MEMORY_CAP))
        before = _memory_mb(daemon.pid, "VmRSS")
        publish(broker, mixed(good, bad, seed))
        wait_until(lambda: daemon.metric("kalmq_mqtt_received_total") >= total, 300, "every message")
        daemon.wait_until_none_waits(60)
        outcomes: dict[str, float] = {}
        for sample in daemon.samples("kalmq_messages_total"):
            outcomes[sample.labels["outcome"]] = outcomes.get(sample.labels["outcome"], 0) + sample.value
        return {
            "good messages": len(good),
            "bad messages": bad,
            "largest difference": consumer.settle(replayed(daemon.config_path, good), 20),
            "outcomes": outcomes,
            "uncounted": total - sum(outcomes.values()) - daemon.metric("kalmq_mqtt_unmatched_total"),
            "devices": daemon.metric("kalmq_devices"),
            "resident MB before": before,
            "resident MB at peak": _memory_mb(daemon.pid, "VmHWM"),
            "log lines": daemon.log().count("\n"),
            "ready": daemon.ready,
        }


def _memory_mb(pid: int, key: str) -> int:
    lines = Path(f"/proc/{pid}/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(key)) // 1000


def passed(figures: dict[str, Any]) -> bool:
    bounded = figures["devices"] <= MOST_DEVICES and figures["log lines"] < 200
    return (
        figures["largest difference"] <= TOLERANCE
        and figures["ready"]
        and bounded
        and not figures["uncounted"]
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    for name, default in {"devices": 50, "each": 400, "bad": 100_000, "seed": 1}.items():
        parser.add_argument(f"--{name}", type=int, default=default)
    with tempfile.TemporaryDirectory() as temporary:
        result = run(Path(temporary), **vars(parser.parse_args()))
    conclude(result, passed(result))
