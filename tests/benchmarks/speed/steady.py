"""A few messages a second, for a long time: what that costs in CPU, memory and writes."""

import copy
import time
from contextlib import ExitStack
from functools import partial

import numpy as np

from tests.benchmarks.speed.contest import Row
from tests.benchmarks.speed.stage import cpu_seconds, resident_bytes, stage, states_in, written_bytes
from tests.benchmarks.speed.wire import publications
from tests.benchmarks.speed.workload import START, STRAIGHT, check_agreement, final_states, fleet

DEVICES = 100
_WARM_UP_S = 5
_DAY_S = 86_400


def _usage(scenes):
    return np.array([[cpu_seconds(scene.process), written_bytes(scene.process)] for scene in scenes])


def paced(stages, rate, seconds):
    """For each contestant: CPU seconds and bytes written in a second, and resident bytes at the end.

    Messages are evenly spaced, so each comes alone. The contestants take turns message by message, each on a
    broker of its own, so that the machine's changes of speed hit all alike.
    """
    count = rate * (seconds + _WARM_UP_S)
    readings = fleet(DEVICES, count // DEVICES + 1, period=DEVICES / rate).in_order().take(slice(count))
    with ExitStack() as stack:
        scenes = [stack.enter_context(make()) for make in stages]
        readings.time += int(time.time()) - START - DEVICES // rate
        packets, heard, due = publications(readings.messages()), [{} for _ in scenes], time.perf_counter()
        for index, packet in enumerate(packets):
            if index == rate * _WARM_UP_S:
                before = _usage(scenes)
            for scene, last in zip(scenes, heard, strict=True):
                scene.sensors.socket.sendall(packet)
                # Asleep meanwhile, so as not to compete for a core.
                due = max(due + 1 / rate / len(scenes), time.perf_counter() + 0.5 / rate / len(scenes))
                time.sleep(max(due - time.perf_counter(), 0))
                scene.sensors.socket.recv(1 << 16)
                last.update(scene.consumer.receive())
        used = (_usage(scenes) - before) / seconds
        resident = [resident_bytes(scene.process) for scene in scenes]
    for last in heard:
        assert len(last) == min(DEVICES, count)
        if states := states_in(last):
            check_agreement(states, final_states(STRAIGHT, readings), 1e-6)
    return np.column_stack([used, resident])


def steady(rounds, rate=200, seconds=300):
    """Long enough for a round of snapshots, and for the machine's noise to average out in one run."""
    ours, script, echo = paced(
        [partial(stage, name) for name in ("kalmq", "fuse", "libmosquitto")], rate, seconds
    )
    work = f"{rate} messages/s from {DEVICES} devices"
    cpu = [f"{figures[0] / rate * 1e6:.0f} µs" for figures in (ours, script, echo)]
    yield Row(f"{work}: CPU a message", cpu[0], f"{cpu[1]}, paho + FilterPy", f"{ours[0] / script[0]:.2f}×")
    yield Row("The same", cpu[0], f"{cpu[2]}, libmosquitto echo", f"{ours[0] / echo[0]:.2f}×")
    sizes = f"{ours[2] / 1e6:.0f} MB", f"{script[2] / 1e6:.0f} MB, paho + FilterPy"
    yield Row("The same: resident memory", *sizes, f"{ours[2] / script[2]:.2f}×")
    yield Row("The same: written a message", f"{ours[1] / rate / 1e3:.2f} kB", "", "")


def general(rounds, rate=200, seconds=300):
    """The same with messages that take the general decoder, and with those that are also fused as a batch."""
    zoned, noticed = copy.deepcopy(STRAIGHT), copy.deepcopy(STRAIGHT)
    zoned["filters"]["cars"]["sensors"]["gps"]["time"] = {"field": "ts", "zone": "Europe/Oslo"}
    noticed["filters"]["cars"]["publish"] = {"rejected": True}
    stages = [partial(stage, "kalmq", zoned), partial(stage, "kalmq", noticed), partial(stage, "fuse")]
    *ours, script = paced(stages, rate, seconds)[:, 0] / rate
    for name, cpu in zip(("a time `zone`", "`publish.rejected`"), ours, strict=True):
        theirs = f"{script * 1e6:.0f} µs, paho + FilterPy"
        yield Row(f"CPU a message with {name}", f"{cpu * 1e6:.0f} µs", theirs, f"{cpu / script:.2f}×")


def trickle(rounds, seconds=3660):
    """Long enough for the hourly snapshots."""
    usual, flash = paced(
        [partial(stage, "kalmq", options=options) for options in ("", "?sync=60s")], 1, seconds
    )
    for name, figures in (("by default", usual), ("with `?sync=60s`", flash)):
        yield Row(f"1 message/s: written a day, {name}", f"{figures[1] * _DAY_S / 1e6:.0f} MB", "", "")


def idle(rounds, seconds=120):
    with stage("kalmq") as scene:
        readings = fleet(DEVICES, 60)
        readings.time += int(time.time()) - START - 60
        scene.sensors.send_all(publications(readings.messages()))
        time.sleep(_WARM_UP_S)
        before = _usage([scene])
        time.sleep(seconds)
        [(cpu, _)] = (_usage([scene]) - before) / seconds
        assert scene.daemon.metric("kalmq_devices") == DEVICES
    yield Row(f"Idle, with {DEVICES} devices", f"{cpu:.2%} of a core", "", "")
