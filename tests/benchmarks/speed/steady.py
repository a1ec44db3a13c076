"""A few messages a second, for a long time: what that costs in CPU, memory and writes."""

import json
import time
from functools import partial

import numpy as np

from tests.benchmarks.speed.contest import Row, alternate
from tests.benchmarks.speed.stage import cpu_seconds, resident_bytes, stage, written_bytes
from tests.benchmarks.speed.wire import publications
from tests.benchmarks.speed.workload import START, STRAIGHT, check_agreement, final_states, fleet

DEVICES = 100
_WARM_UP_S = 5
_DAY_S = 86_400


def _usage(process):
    return np.array([cpu_seconds(process), written_bytes(process)])


def _paced(contestant, rate, seconds, options=""):
    """The CPU seconds and the bytes written for each second, and the resident bytes at the end.

    Messages are evenly spaced, so each comes alone.
    """
    count, last = rate * (seconds + _WARM_UP_S), {}
    readings = fleet(DEVICES, count // DEVICES + 1, period=DEVICES / rate).in_order().take(slice(count))
    with stage(contestant, options=options) as scene:
        readings.time += int(time.time()) - START - DEVICES // rate
        packets, start = publications(readings.messages()), time.perf_counter()
        for index, packet in enumerate(packets):
            if index == rate * _WARM_UP_S:
                before = _usage(scene.process)
            scene.sensors.socket.sendall(packet)
            # Asleep meanwhile, so as not to compete for a core.
            time.sleep(max(start + (index + 1) / rate - time.perf_counter(), 0))
            scene.sensors.socket.recv(1 << 16)
            last.update(scene.consumer.receive())
        used, resident = (_usage(scene.process) - before) / seconds, resident_bytes(scene.process)
        last.update(scene.consumer.rest())
    assert len(last) == min(DEVICES, count)
    if contestant != "libmosquitto":
        states = {e["device"]: list(e["state"].values()) for e in map(json.loads, last.values())}
        check_agreement(states, final_states(STRAIGHT, readings), 1e-6)
    return *used, resident


def steady(rounds, rate=200, seconds=300):
    """Long enough for a round of snapshots."""
    names = "kalmq", "fuse", "libmosquitto"
    ours, script, echo = alternate(rounds, *(partial(_paced, name, rate, seconds) for name in names))
    work = f"{rate} messages/s from {DEVICES} devices"
    cpu = [f"{figures[0] / rate * 1e6:.0f} µs" for figures in (ours, script, echo)]
    yield Row(f"{work}: CPU a message", cpu[0], f"{cpu[1]}, paho + FilterPy", f"{ours[0] / script[0]:.2f}×")
    yield Row("The same", cpu[0], f"{cpu[2]}, libmosquitto echo", f"{ours[0] / echo[0]:.2f}×")
    sizes = f"{ours[2] / 1e6:.0f} MB", f"{script[2] / 1e6:.0f} MB, paho + FilterPy"
    yield Row("The same: resident memory", *sizes, f"{ours[2] / script[2]:.2f}×")
    yield Row(
        "The same: written a message", f"{ours[1] / rate / 1e3:.2f} kB", f"{script[1]:.0f}, the script", ""
    )
