"""Kill the daemon and restart the broker in mid-stream, and compare with an uninterrupted replay.

python -m tests.benchmarks.durability.kills
"""

import argparse
import contextlib
import random
import sqlite3
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

from tests.benchmarks.durability.common import TOLERANCE, Consumer, conclude, replayed
from tests.support.brokers import Mosquitto
from tests.support.carts import carts, drive
from tests.support.clients import new_client
from tests.support.daemon import DaemonProcess
from tests.support.needs import wait_until

_CHECKPOINT_OFTEN = """
import sys, kalmq.store.sqlite_file, kalmq.shard.snapshots, kalmq.cli.main
kalmq.store.sqlite_file.LOG_BYTES, kalmq.shard.snapshots.SNAPSHOT_EVERY_S = 1 << 15, 0.3
sys.argv = sys.argv[3:]
kalmq.cli.main.main()
"""
"""Every few commits. It takes the usual command line as its arguments."""


def integrity(store: Path) -> str:
    with contextlib.closing(sqlite3.connect(f"{store.as_uri()}?mode=ro", uri=True)) as connection:
        return connection.execute("PRAGMA integrity_check").fetchone()[0]


def run(directory: Path, devices: int, each: int, kills: int, restarts: int, seed: int) -> dict[str, Any]:
    rng = random.Random(seed)
    messages = drive(devices, each, seed)
    faults = ["kill"] * kills + ["restart"] * restarts
    rng.shuffle(faults)
    share = len(messages) // (len(faults) + 1)
    moments = {index * share + rng.randrange(share // 4, share): fault for index, fault in enumerate(faults)}
    with (
        Mosquitto(directory / "broker", persistent=True) as broker,
        Consumer(broker) as consumer,
        DaemonProcess(
            directory / "daemon", broker.url, carts(), wrapper=[sys.executable, "-c", _CHECKPOINT_OFTEN]
        ) as daemon,
    ):
        expected = replayed(daemon.config_path, messages)
        sensors = new_client(client_id="sensors")
        confirmed = []
        sensors.on_publish = lambda *_: confirmed.append(None)
        sensors.connect(broker.host, broker.port)
        sensors.loop_start()
        start_up_kills, backlog_until, checks = 0, 0, set()
        for index, (topic, payload) in enumerate(messages):
            sensors.publish(topic, payload, 1)
            while index - len(confirmed) > 50:
                time.sleep(0.001)
            if (fault := moments.get(index)) == "restart":
                broker.restart()
            elif fault == "kill":
                time.sleep(rng.uniform(0, 0.002))
                daemon.kill()
                checks.add(integrity(daemon.store_path))
                # The stream goes on for a while with nobody listening.
                backlog_until = index + rng.randrange(1, share // 4)
            if index == backlog_until and daemon.process.poll() is not None:
                start_up_kills += _start_again(daemon, rng)
        wait_until(lambda: len(confirmed) >= len(messages), 120, "the broker to take the stream")
        sensors.disconnect()
        sensors.loop_stop()
        return {
            "messages": len(messages),
            "kills": kills,
            "further kills during recovery": start_up_kills,
            "broker restarts": restarts,
            "largest difference": consumer.settle(expected),
            "seq used for two estimates": consumer.contradictions,
            "exit code on SIGTERM": daemon.stop(),
            "integrity after each kill": sorted(checks | {integrity(daemon.store_path)}),
        }


def _start_again(daemon: DaemonProcess, rng: random.Random) -> bool:
    """One start in three is killed too, while it recovers and drains the backlog."""
    if again := rng.random() < 1 / 3:
        restored = daemon.log().count("devices restored")
        daemon.start(wait=False)
        wait_until(lambda: daemon.log().count("devices restored") > restored, 120, "recovery")
        time.sleep(rng.uniform(0, 0.05))
        daemon.kill()
    daemon.start()
    return again


def passed(figures: dict[str, Any]) -> bool:
    faults = figures["seq used for two estimates"], figures["exit code on SIGTERM"]
    whole = figures["integrity after each kill"] == ["ok"]
    return figures["largest difference"] <= TOLERANCE and faults == (0, 0) and whole


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    for name, default in {"devices": 100, "each": 1000, "kills": 200, "restarts": 4, "seed": 1}.items():
        parser.add_argument(f"--{name}", type=int, default=default)
    with tempfile.TemporaryDirectory() as temporary:
        result = run(Path(temporary), **vars(parser.parse_args()))
    conclude(result, passed(result))
