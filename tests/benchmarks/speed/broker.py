"""Through Mosquitto, with the default configuration."""

import json
import select
import sys
import time
from functools import partial

import numpy as np

from tests.benchmarks.speed.contest import Row, alternate, frozen_heap, speed_row
from tests.benchmarks.speed.stage import drain, resident_bytes, stage
from tests.benchmarks.speed.wire import publications
from tests.benchmarks.speed.workload import LEARNING, START, STRAIGHT, check_agreement, final_states, fleet

_SETTLE_S = 80
"""Long enough for a round of snapshots and one of verdicts."""
_SNAPSHOT_SOON = """
import sys, kalmq.shard.snapshots, kalmq.cli.main
kalmq.shard.snapshots.SNAPSHOT_EVERY_S, sys.argv = 60, sys.argv[3:]
kalmq.cli.main.main()
"""


def backlog_of(readings, end=0):
    marker = ("cars/end/gps", json.dumps({"ts": START + end, "x": 0, "y": 0}).encode())
    return publications([*readings.messages(), marker])


def _drained(contestant, packets, expected):
    with stage(contestant) as scene:
        seconds, cpu, states = drain(scene, packets)
    if contestant == "kalmq":
        check_agreement(states, expected)
    elif contestant == "fuse":
        # It fuses late readings as if they were new, so it is only near.
        assert np.median([np.hypot(*(states[key] - expected[key])[:2]) for key in expected]) < 3
    return np.array([seconds, *cpu]) / len(packets)


def throughput(rounds):
    # In a longer backlog the script would run out of packet ids, and drop estimates.
    readings = fleet(1000, 60, late=0.1)
    given = backlog_of(readings), final_states(STRAIGHT, readings)
    names = "kalmq", "fuse", "libmosquitto"
    ours, theirs, echo = alternate(rounds, *(partial(_drained, name, *given) for name in names))
    yield speed_row("Through Mosquitto, 1,000 devices, 10% late", ours[0], theirs[0], "paho + FilterPy")
    yield speed_row("The same", ours[0], echo[0], "libmosquitto echo")
    yield speed_row("The same, in CPU time", ours[1], theirs[1], "paho + FilterPy")
    busy = f"{ours[2] / ours[0]:.0%}", f"{echo[2] / echo[0]:.0%}, libmosquitto echo"
    yield Row("The same: share of the time that the broker is busy", *busy, "")


def interpreted_daemon(rounds):
    readings = fleet(10, 500)
    packets, expected = backlog_of(readings), final_states(STRAIGHT, readings)

    def run(interpret):
        with stage("kalmq", wrapper=["env", f"KALMQ_INTERPRET={interpret}"]) as scene:
            seconds, _, states = drain(scene, packets)
        check_agreement(states, expected)
        return seconds / len(packets)

    plain, compiled = alternate(rounds, partial(run, 1), partial(run, 0))
    rates = f"{1 / plain:,.0f}/s", f"{1 / compiled:,.0f}/s, compiled", f"{plain / compiled:.0f}× the time"
    yield Row("Daemon as plain Python, a backlog from ten devices", *rates)


def _delays(contestant, rate, seconds=6):
    """p50 and p99 from publish to hearing the answer, after a second of warming up."""
    readings = fleet(1000, rate * seconds // 1000)
    packets, sent, heard, last = publications(readings.messages()), [], [], {}
    with stage(contestant) as scene, frozen_heap():
        sockets, start = [scene.consumer.socket, scene.sensors.socket], time.perf_counter()
        while len(heard) < len(packets):
            now = time.perf_counter()
            if (due := min(int((now - start) * rate) + 1, len(packets))) > len(sent):
                scene.sensors.socket.sendall(b"".join(packets[len(sent) : due]))
                sent += [now] * (due - len(sent))
            wait = max(start + len(sent) / rate - time.perf_counter(), 0) if len(sent) < len(packets) else 1
            ready = select.select(sockets, [], [], wait)[0]
            if sockets[0] in ready:
                messages = scene.consumer.receive()
                heard += [time.perf_counter()] * len(messages)
                last.update(messages)
            if sockets[1] in ready:
                sockets[1].recv(1 << 16)
    if contestant == "kalmq":
        states = {e["device"]: list(e["state"].values()) for e in map(json.loads, last.values())}
        check_agreement(states, final_states(STRAIGHT, readings))
    return np.quantile(np.subtract(heard, sent)[rate:], [0.5, 0.99])


def latency(rounds):
    ours, theirs = alternate(rounds, partial(_delays, "kalmq", 1000), partial(_delays, "echo", 1000))
    for name, one, other in zip(("p50", "p99"), ours, theirs, strict=True):
        figures = f"{one * 1e3:.2f} ms", f"{other * 1e3:.2f} ms, paho echo", f"{one / other:.1f}× the delay"
        yield Row(f"Latency at 1,000 messages/s, {name}", *figures)
    readings = fleet(1000, 100)
    full = 1 / _drained("kalmq", backlog_of(readings), final_states(STRAIGHT, readings))[0]
    rate = int(full / 2000) * 1000
    ((median, tail),) = alternate(rounds, partial(_delays, "kalmq", rate))
    yield Row(
        f"Latency at half load ({rate:,}/s), p50 and p99", f"{median * 1e3:.2f}, {tail * 1e3:.2f} ms", "", ""
    )


def _crowd(devices, each, watch, configuration=STRAIGHT, late=0.0):
    readings = fleet(devices, each, late=late)
    packets, expected = backlog_of(readings), final_states(configuration, readings)

    def run():
        holds = []
        with stage("kalmq", configuration, wrapper=[sys.executable, "-c", _SNAPSHOT_SOON]) as scene:
            drain(scene, backlog_of(readings.take(slice(0)), end=-1))
            before = resident_bytes(scene.process)
            seconds, _, states = drain(scene, packets)
            for _ in range(_SETTLE_S // 4 if watch else 0):
                assert scene.daemon.get("/metrics")[0] == 200
                holds.append(scene.daemon.metric("kalmq_loop_longest_hold_seconds"))
                time.sleep(4)
            grown = resident_bytes(scene.process) - before
        check_agreement(states, expected)
        return seconds / len(packets), grown / devices, max(holds, default=0)

    return run


def scale(rounds):
    large, small = alternate(rounds, _crowd(100_000, 10, True), _crowd(1000, 1000, False))
    rates = f"{1 / large[0]:,.0f}/s", f"{1 / small[0]:,.0f}/s, 1,000 devices", f"{small[0] / large[0]:.0%}"
    yield Row("100,000 devices, 10 readings each: rate", *rates)
    yield Row("The same: resident memory a device", f"{large[1] / 1000:.2f} kB", "", "")
    yield Row("The same: longest hold of the loop, with scrapes", f"{large[2] * 1e3:.0f} ms", "", "")


def zones(rounds):
    """Four circles, three polygons and three conditions, which the cars drive through or past."""
    square = np.array([[0, 0], [30, 0], [40, 20], [30, 40], [0, 30]])
    ten = {f"circle{n}": {"x": 120 * n, "y": 40 * n, "radius": 30} for n in range(1, 5)}
    ten |= {f"polygon{n}": {"polygon": (square + np.array([150 * n, -50])).tolist()} for n in range(1, 4)}
    ten |= {"fast": {"when": "hypot(vx, vy) > 30"}, "north": {"when": "y > 500"}, "lost": {"when": "x < -99"}}
    zoned = {"filters": {"cars": STRAIGHT["filters"]["cars"] | {"zones": ten}}}
    ours, plain = alternate(rounds, *(_crowd(1000, 100, False, each, 0.1) for each in (zoned, STRAIGHT)))
    rates = f"{1 / ours[0]:,.0f}/s", f"{1 / plain[0]:,.0f}/s, none", f"{plain[0] / ours[0]:.0%}"
    yield Row("Ten zones, through Mosquitto, 10% late: rate", *rates)


def learning(rounds):
    """With both process noises and both stds `auto`."""
    ours, fixed = alternate(rounds, *(_crowd(1000, 100, False, each, 0.1) for each in (LEARNING, STRAIGHT)))
    rates = f"{1 / ours[0]:,.0f}/s", f"{1 / fixed[0]:,.0f}/s, given noise", f"{fixed[0] / ours[0]:.0%}"
    yield Row("Four values `auto`, through Mosquitto, 10% late: rate", *rates)
    ours, fixed = alternate(1, *(_crowd(50_000, 10, True, each) for each in (LEARNING, STRAIGHT)))
    sizes = f"{ours[1] / 1000:.2f} kB", f"{fixed[1] / 1000:.2f} kB, given noise", f"{ours[1] / fixed[1]:.2f}×"
    yield Row("The same, 50,000 devices: resident memory a device", *sizes)
