"""A fleet for tests of the daemon: carts with a position fix and a held acceleration."""

import copy
import json
import math
import random
import time
from collections.abc import Iterable
from typing import Any

from kalmq.config.loader import validate_config
from kalmq.engine.engine import Engine
from kalmq.models.resolve import resolve
from kalmq.payloads.decode.decoder import Decoder
from kalmq.payloads.encode.encoder import Encoder
from kalmq.payloads.messages import Messages

Message = tuple[str, bytes]

_FILTER = {
    "model": {
        "states": {
            "x": {"rate": "vx"},
            "y": {"rate": "vy"},
            "vx": {"rate": "push", "noise": 0.3, "initial": 0, "initial_std": 2},
            "vy": {"noise": 0.3, "initial": 0, "initial_std": 2},
        }
    },
    "sensors": {
        "fix": {
            "topic": "carts/{device}/fix",
            "time": "ts",
            "fields": {"x": {"measures": "x", "std": 0.5}, "y": {"measures": "y", "std": 0.5}},
        },
        "motor": {"topic": "carts/{device}/motor", "time": "ts", "fields": {"push": {"sets": "push"}}},
    },
}


def carts(settings: dict[str, Any] | None = None, **sections: Any) -> dict[str, Any]:
    """The configuration, with further settings of the filter and further top-level sections."""
    return {"filters": {"carts": copy.deepcopy(_FILTER) | (settings or {})}, **sections}


def fix(device: str, stamp: float, x: float = 0.0, y: float = 0.0) -> Message:
    return f"carts/{device}/fix", json.dumps({"ts": stamp, "x": x, "y": y}).encode()


def drive(
    devices: int, each: int, seed: int = 0, *, late: float = 0.2, outliers: float = 0.01
) -> list[Message]:
    """Two messages a second from each cart, ending about now. A share comes up to 10 s late."""
    rng = random.Random(seed)
    start, step = round(time.time() - each / 2 - 1), 0.5
    arrivals = []
    for number in range(devices):
        device, push = f"cart-{number}", 0.0
        x, y, vx, vy = rng.gauss(0, 50), rng.gauss(0, 50), rng.gauss(0, 1), rng.gauss(0, 1)
        for index in range(each):
            stamp = start + index * step
            if index % 5 == 3:
                push = rng.gauss(-0.05 * vx, 0.2)
                message = f"carts/{device}/motor", json.dumps({"ts": stamp, "push": push}).encode()
            else:
                error = 30.0 if index > 5 and rng.random() < outliers else 0.5
                message = fix(device, stamp, rng.gauss(x, error), rng.gauss(y, error))
            arrivals.append((stamp + (rng.uniform(0, 10) if rng.random() < late else 0), message))
            kick_x, kick_y = (rng.gauss(0, 0.3 * math.sqrt(step)) for _ in range(2))
            x, y = x + (vx + (push * step + kick_x) / 2) * step, y + (vy + kick_y / 2) * step
            vx, vy = vx + push * step + kick_x, vy + kick_y
    return [message for _, message in sorted(arrivals, key=lambda arrival: arrival[0])]


def as_batch(messages: Iterable[Message], received: int | None = None) -> Messages:
    batch = Messages()
    for index, (topic, payload) in enumerate(messages):
        batch.add(topic, payload, (received or time.time_ns()) + 1000 * index)
    return batch


def newest(estimates: Iterable[dict[str, Any]]) -> dict[str, dict[str, Any]]:
    """By device, the estimate with the highest `seq`."""
    return {
        estimate["device"]: estimate for estimate in sorted(estimates, key=lambda estimate: estimate["seq"])
    }


def uninterrupted(settings: dict[str, Any], messages: list[Message]) -> dict[str, dict[str, Any]]:
    """The final estimates of an engine that gets the messages directly."""
    config = validate_config(settings)
    specs = resolve(config)
    engine, decoder = Engine(specs["carts"], config.limits), Decoder(config, specs)
    engine.process(decoder.decode(as_batch(messages)).readings["carts"])
    return newest(Encoder(specs["carts"]).documents(engine.latest(engine.devices)))


def difference(found: dict[str, dict[str, Any]], expected: dict[str, dict[str, Any]]) -> float:
    """The largest, over the expected devices, in time, state or standard deviation."""

    def numbers(estimate: dict[str, Any]) -> list[float]:
        return [estimate["time"], *estimate["state"].values(), *estimate["std"].values()]

    if not expected.keys() <= found.keys():
        return math.inf
    pairs = (zip(numbers(found[device]), numbers(expected[device]), strict=True) for device in expected)
    return max(abs(a - b) for pair in pairs for a, b in pair)
