"""Whole programs, from their start."""

import json
import subprocess
import sys
import tempfile
import time
from collections import deque
from functools import partial
from pathlib import Path

from tests.benchmarks.speed.contest import Row, alternate, stopwatch
from tests.benchmarks.speed.stage import rival
from tests.benchmarks.speed.workload import STRAIGHT, check_agreement, final_states, fleet
from tests.support.brokers import Mosquitto
from tests.support.daemon import DaemonProcess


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


def start(rounds):
    def bare():
        with stopwatch() as watch:
            process = subprocess.Popen(rival("numba_start"), stdout=subprocess.PIPE)
            assert process.stdout.readline() == b"42\n"
        process.communicate()
        return watch.seconds

    with tempfile.TemporaryDirectory() as name, Mosquitto(Path(name, "broker")) as broker:

        def kalmq():
            daemon = DaemonProcess(Path(name), broker.url, STRAIGHT)
            try:
                with stopwatch() as watch:
                    daemon.start(wait=False)
                    while not daemon.ready:
                        assert daemon.process.poll() is None, daemon.log()
                        time.sleep(0.01)
            finally:
                daemon.stop()
            return watch.seconds

        alternate(1, kalmq, bare)
        ours, theirs = alternate(rounds, kalmq, bare)
    yield Row(
        "Start to ready",
        f"{ours:.2f} s",
        f"{theirs:.2f} s, one cached Numba function",
        f"{ours / theirs:.1f}× the time",
    )
