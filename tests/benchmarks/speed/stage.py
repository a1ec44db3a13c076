"""A fresh Mosquitto with one contestant on it."""

import json
import os
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path
from types import SimpleNamespace

import numpy as np

from tests.benchmarks.speed.contest import frozen_heap
from tests.benchmarks.speed.wire import Peer
from tests.benchmarks.speed.workload import STRAIGHT
from tests.support.brokers import Mosquitto
from tests.support.daemon import DaemonProcess


def rival(name, *arguments):
    return [sys.executable, "-m", f"tests.benchmarks.speed.rivals.{name}", *map(str, arguments)]


def _libmosquitto(folder, port):
    source = Path(__file__).parent / "rivals" / "echo.c"
    subprocess.run(["cc", "-O2", "-o", folder / "echo", source, "-lmosquitto"], check=True)
    return [folder / "echo", str(port)]


@contextmanager
def stage(contestant, configuration=STRAIGHT, options="", wrapper=()):
    """Of "kalmq", whose store's URL gets `options`, the script's "fuse" or "echo", or "libmosquitto"."""
    with ExitStack() as stack:
        # Unlike /tmp, this one is on a disk.
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(dir="/var/tmp")))
        broker = stack.enter_context(Mosquitto(folder / "broker", "max_queued_messages 2000000"))
        if contestant == "kalmq":
            store = {"store": f"sqlite:///{folder}/kalmq.db{options}"}
            daemon = stack.enter_context(
                DaemonProcess(folder, broker.url, store | configuration, wrapper=wrapper)
            )
            process = daemon.process
        else:
            command = rival("client", broker.port, contestant)
            command = _libmosquitto(folder, broker.port) if contestant == "libmosquitto" else command
            daemon, process = None, stack.enter_context(subprocess.Popen(command, stdout=subprocess.PIPE))
            stack.callback(process.kill)
            assert process.stdout.readline() == b"ready\n"
        sensors = stack.enter_context(Peer(broker, "sensors"))
        consumer = stack.enter_context(Peer(broker, "consumer", "fused/#"))
        yield SimpleNamespace(
            broker=broker, daemon=daemon, process=process, sensors=sensors, consumer=consumer
        )


def cpu_seconds(process):
    """Of all its threads, from the clock that clock_getcpuclockid would name."""
    return time.clock_gettime(~process.pid << 3 | 2)


def written_bytes(process):
    """The pages that it has made the kernel write, without the file system's own bookkeeping."""
    counts = dict(line.split(": ") for line in Path(f"/proc/{process.pid}/io").read_text().splitlines())
    return int(counts["write_bytes"])


def resident_bytes(process):
    return int(Path(f"/proc/{process.pid}/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")


def drain(scene, packets):
    """Queue a backlog that ends in a marker on the broker, and time the contestant to its last answer.

    Returns the seconds, its own and the broker's CPU seconds, and each device's last state.
    """

    def clocks():
        return np.array([time.perf_counter(), cpu_seconds(scene.process), cpu_seconds(scene.broker.process)])

    scene.process.send_signal(signal.SIGSTOP)
    scene.sensors.send_all(packets)
    last = {}
    with frozen_heap():
        start = end = clocks()
        scene.process.send_signal(signal.SIGCONT)
        # Devices take turns in kalmq, so the answer to the marker can overtake others.
        while b"fused/cars/end" not in last or scene.consumer.hears_within(0.5):
            last.update(scene.consumer.receive())
            end = clocks()
    seconds, *cpu = end - start
    return seconds, cpu, states_in(last)


def states_in(messages):
    """By device, from payloads by topic. An echo's have none."""
    estimates = map(json.loads, messages.values())
    return {e["device"]: list(e["state"].values()) for e in estimates if e.get("device", "end") != "end"}
