"""A quiet device beside one that sends 200 readings a second to a costly filter."""

import json
import select
import time
from functools import partial

import numpy as np

from tests.benchmarks.speed.contest import Row, alternate
from tests.benchmarks.speed.stage import stage
from tests.benchmarks.speed.wire import publications

RATE, QUIET = 200, b"fused/cars/quiet"
COSTLY = {
    "smoothed 30 s": {"publish": {"smoothed": {"lag": 30}}},
    "20,000 particles": {"estimator": "particle", "particles": 20_000, "lateness": 0.1},
}


def _configuration(costly):
    """The quiet device has the same filter, unless a single reading of that one takes long."""
    sensor = {"topic": "cars/{device}", "time": "ts", "use": "direct", "std": 1}
    model = {"use": "constant_velocity", "noise": 1}
    filters = {"cars": {"model": model, "sensors": {"gps": sensor}}}
    if "particles" in costly:
        filters["busy"] = {"model": model, "sensors": {"gps": sensor | {"topic": "busy/{device}"}}} | costly
    else:
        filters["cars"] |= costly
    return {"filters": filters}


def _packets(topic, stamps):
    noise = np.random.default_rng(0).normal(size=(len(stamps), 2)).tolist()
    return publications(
        (topic, json.dumps({"ts": stamp, "x": x, "y": y}).encode())
        for stamp, (x, y) in zip(stamps, noise, strict=True)
    )


def _busy(costly, start, seconds):
    return _packets("busy/a" if "particles" in costly else "cars/a", start + np.arange(RATE * seconds) / RATE)


def _ask(scene, meanwhile=lambda: None):
    """The seconds until the quiet device's next reading is answered."""
    packet, began = _packets("cars/quiet", [time.time()])[0], time.perf_counter()
    scene.sensors.socket.sendall(packet)
    while not _hear(scene, 0.001):
        meanwhile()
    return time.perf_counter() - began


def _hear(scene, wait):
    ready = select.select([scene.consumer.socket, scene.sensors.socket], [], [], wait)[0]
    if scene.sensors.socket in ready:
        scene.sensors.receive()
    return scene.consumer.socket in ready and QUIET in dict(scene.consumer.receive())


def _behind_backlog(costly):
    with stage("kalmq", _configuration(costly)) as scene:
        scene.sensors.send_all(_busy(costly, time.time() - 60, 60))
        return [_ask(scene)] * 2


def _steady(costly, beside, seconds=35):
    """The busy device starts with a full lag, and the run crosses the end of a block of it."""
    with stage("kalmq", _configuration(costly)) as scene:
        start, delays, sent = time.time(), [], 0
        if beside and "publish" in costly:
            scene.sensors.send_all(_busy(costly, start - 31, 31))
        packets = _busy(costly, start, seconds) if beside else []

        def keep_sending():
            nonlocal sent
            due = int((time.time() - start) * RATE)
            scene.sensors.socket.sendall(b"".join(packets[sent:due]))
            sent = due

        while time.time() < start + seconds:
            delays.append(_ask(scene, keep_sending))
            resume = time.time() + 0.1
            while time.time() < resume:
                keep_sending()
                _hear(scene, 0.001)
    return np.percentile(delays[10:], [50, 99])


def fairness(rounds):
    for name, costly in COSTLY.items():
        runs = (
            partial(_behind_backlog, costly),
            partial(_steady, costly, True),
            partial(_steady, costly, False),
        )
        (backlog, _), beside, alone = alternate(rounds, *runs)
        yield Row(f"A quiet device behind a minute at 200 Hz, {name}", f"{backlog:.2f} s", "", "")
        for label, ours, theirs in zip(("p50", "p99"), beside, alone, strict=True):
            figures = (
                f"{1e3 * ours:.2f} ms",
                f"{1e3 * theirs:.2f} ms, alone",
                f"{ours / theirs:.1f}× the delay",
            )
            yield Row(f"The same beside the steady stream, {label}", *figures)
