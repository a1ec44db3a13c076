"""Whole programs, from their start."""

import json
import subprocess
import sys
import tempfile
import time
from collections import deque
from functools import partial
from pathlib import Path

from kalmq.shard.snapshots import JOURNAL_BYTES
from kalmq.store.opening import open_store
from tests.benchmarks.speed.contest import Row, alternate, stopwatch
from tests.benchmarks.speed.stage import rival
from tests.benchmarks.speed.workload import STRAIGHT, check_agreement, final_states, fleet
from tests.support.brokers import Mosquitto
from tests.support.daemon import DaemonProcess
from tests.support.shards import Rig


def replay(rounds):
    readings = fleet(1000, 1000)
    expected = final_states(STRAIGHT, readings)
    with tempfile.TemporaryDirectory() as name:
        config, recording, output = (Path(name, file) for file in ("kalmq.yaml", "in.jsonl", "out.jsonl"))
        config.write_text(json.dumps(STRAIGHT))
        lines = (
            b'{"topic":"%s","payload":%s}\n' % (t.encode(), payload) for t, payload in readings.messages()
        )
        recording.write_bytes(b"".join(lines))

        def run(command):
            with output.open("wb") as out, stopwatch() as watch:
                subprocess.run(command, stdout=out, stderr=subprocess.PIPE, check=True)
            with output.open() as written:
                last = list(map(json.loads, deque(written, 1000)))
            assert {estimate["seq"] for estimate in last} == {1000}
            check_agreement({e["device"]: list(e["state"].values()) for e in last}, expected)
            return watch.seconds

        command = [sys.executable, "-m", "kalmq", "replay", config, recording]
        ours, theirs = alternate(rounds, partial(run, command), partial(run, rival("replay", recording)))
    yield Row(
        "Replay of a million lines",
        f"{ours:.1f} s",
        f"{theirs:.1f} s, FilterPy",
        f"{theirs / ours:.1f}× faster",
    )


def _until_ready(daemon):
    try:
        with stopwatch() as watch:
            daemon.start(wait=False)
            while not daemon.ready:
                assert daemon.process.poll() is None, daemon.log()
                time.sleep(0.01)
    finally:
        daemon.stop()
    return watch.seconds


def _start(broker):
    """With an empty cache, and again."""
    with tempfile.TemporaryDirectory() as name:
        daemon = DaemonProcess(Path(name), broker.url, STRAIGHT, wrapper=["env", f"KALMQ_CACHE={name}/cache"])
        return _until_ready(daemon), _until_ready(daemon)


def start(rounds):
    with tempfile.TemporaryDirectory() as name, Mosquitto(Path(name, "broker")) as broker:
        [(first, later)] = alternate(rounds, partial(_start, broker))
    yield Row(
        "A later start, to ready",
        f"{later:.1f} s",
        f"{first:.1f} s, the first",
        f"{later / first:.2f}× the time",
    )


def restart(rounds):
    """After a kill, with as many lone readings in the journal as it holds before snapshots are due."""
    messages = fleet(100, 600).in_order().messages()
    with tempfile.TemporaryDirectory() as name, Mosquitto(Path(name, "broker")) as broker:

        def run(each):
            daemon = DaemonProcess(Path(tempfile.mkdtemp(dir=name)), broker.url, STRAIGHT)
            with open_store(f"sqlite:///{daemon.store_path}") as store:
                rig = Rig(store, STRAIGHT)
                for start in range(0, each, 100):
                    if rig.shard.ledger.journal_bytes < JOURNAL_BYTES:
                        rig.feed_singly(messages[start : start + 100])
            return _until_ready(daemon), rig.shard.ledger.position

        (full, count), (empty, _) = alternate(rounds, partial(run, len(messages)), partial(run, 0))
    figures = f"{full:.1f} s", f"{empty:.1f} s, an empty store", f"{full / empty:.1f}× the time"
    yield Row(f"Start after a kill, with the longest journal ({round(count, -3):,.0f} readings)", *figures)
