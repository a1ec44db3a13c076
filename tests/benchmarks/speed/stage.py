"""A fresh Mosquitto with one contestant on it."""

import json
import os
import signal
import subprocess
import sys
import tempfile
from contextlib import ExitStack, contextmanager
from pathlib import Path
from types import SimpleNamespace

from tests.benchmarks.speed.contest import stopwatch
from tests.benchmarks.speed.wire import Peer
from tests.benchmarks.speed.workload import STRAIGHT
from tests.support.brokers import Mosquitto
from tests.support.daemon import DaemonProcess


def rival(name, *arguments):
    return [sys.executable, "-m", f"tests.benchmarks.speed.rivals.{name}", *map(str, arguments)]


@contextmanager
def stage(contestant, configuration=STRAIGHT):
    """`contestant` is "kalmq", or the paho script's "fuse" or "echo"."""
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        broker = stack.enter_context(Mosquitto(folder / "broker", "max_queued_messages 2000000"))
        if contestant == "kalmq":
            daemon = stack.enter_context(DaemonProcess(folder, broker.url, configuration))
            process = daemon.process
        else:
            command = rival("client", broker.port, contestant)
            daemon, process = None, stack.enter_context(subprocess.Popen(command, stdout=subprocess.PIPE))
            stack.callback(process.kill)
            assert process.stdout.readline() == b"ready\n"
        sensors = stack.enter_context(Peer(broker, "sensors"))
        consumer = stack.enter_context(Peer(broker, "consumer", "fused/#"))
        yield SimpleNamespace(daemon=daemon, process=process, sensors=sensors, consumer=consumer)


def cpu_seconds(process):
    fields = Path(f"/proc/{process.pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def resident_bytes(process):
    return int(Path(f"/proc/{process.pid}/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")


def drain(scene, packets, *, paused=True):
    """Queue a backlog on the broker, and time the contestant until the answer to a last message is heard.

    Returns the seconds, its CPU seconds, and each device's last state.
    """
    if paused:
        scene.process.send_signal(signal.SIGSTOP)
    scene.sensors.send_all(packets)
    last, cpu = {}, cpu_seconds(scene.process)
    with stopwatch() as watch:
        scene.process.send_signal(signal.SIGCONT)
        while b"fused/cars/end" not in last:
            last.update(scene.consumer.receive())
    cpu = cpu_seconds(scene.process) - cpu
    # Corrections of the same batch may follow.
    scene.consumer.socket.settimeout(0.5)
    try:
        while True:
            last.update(scene.consumer.receive())
    except TimeoutError:
        scene.consumer.socket.settimeout(120)
    estimates = map(json.loads, last.values())
    return (
        watch.seconds,
        cpu,
        {e["device"]: list(e["state"].values()) for e in estimates if e["device"] != "end"},
    )
