import json
import math
import random

import numpy as np
import pytest

from kalmq.config.loader import validate_config
from kalmq.engine.batch import Readings
from kalmq.models.resolve import resolve
from kalmq.payloads.decode.decoder import Decoder
from tests.support.carts import as_batch, carts

VALUES = [0, -1, 2.5, 7, 1e300, 10**18 + 1, 10**400, True, None, "3", "warm", [], {"a": 1}]
STAMPS = [
    1772615700.25,
    1772615700250,
    8.99e9,
    12,
    0.5,
    -3,
    1e30,
    True,
    None,
    "2026-03-04T09:15:00Z",
    "1772615700",
]
SENSORS = {
    "plain": {},
    "unstamped": {"time": None},
    "nested": {"fields": {"x": {"measures": "x", "std": "msg.y"}, "deep.z": {"measures": "y", "std": 1}}},
    "in milliseconds": {"time": {"field": "ts", "unit": "ms"}},
    "scaled": {"fields": {"x": {"measures": "x", "std": 1, "scale": 2}}},
    "ranged": {"fields": {"x": {"measures": "x", "std": 1, "range": [0, 3]}}},
    "with a blank": {"fields": {"x": {"measures": "x", "std": 1, "no_value": [-1]}}},
    "selected": {"where": {"y": 7}},
    "named in the payload": {"device": "y", "topic": "carts/+/fix"},
    "delayed": {"latency": 2},
    "early by a century": {"latency": "-36500d"},
    "converted": {"fields": {"x": {"measures": "x", "std": 1, "unit": "degF", "to": "degC", "scale": 0.1}}},
    "bare": {"time": None, "fields": {"x": {"measures": "x", "std": 1}}},
    "perhaps stamped": {"time": {"field": "ts", "optional": True}},
    "dated": {"time": {"field": "ts", "dates_only": True}},
    "with a blank pair": {"no_value": [{"x": 0, "y": 0}]},
    "with a table": {
        "table": {"key": "y", "rows": {"7": {"shift": 1}, "0": {"shift": 2}}},
        "fields": {"x": {"measures": "x + row.shift", "std": 1}},
    },
    "in a zone": {"time": {"field": "ts", "zone": "Europe/Oslo"}},
    "with its unit": {"fields": {"x": {"measures": "x", "std": 1, "unit_from": "u", "to": "m", "scale": 3}}},
    "perhaps with its unit": {
        "fields": {"x": {"measures": "x", "std": 1, "unit_from": "u", "unit": "degF", "to": "degC"}}
    },
    "in a list": {"each": "deep"},
}


def decoder_of(settings):
    config = validate_config(settings)
    return Decoder(config, resolve(config))


@pytest.mark.parametrize("name", SENSORS)
def test_the_short_way_gives_what_the_general_one_does(name):
    settings = carts(limits={"nesting": 3, "payload_bytes": 300})
    sensors = settings["filters"]["carts"]["sensors"]
    sensors["fix"] = {key: value for key, value in (sensors["fix"] | SENSORS[name]).items() if value}
    decoder, rng, taken = decoder_of(settings), random.Random(1), 0
    for _ in range(500):
        x, y, z = (rng.choice(VALUES[:4] if rng.random() < 0.8 else VALUES) for _ in range(3))
        other = rng.choice([0, 0, 0, 0, [[[[1]]]], "p" * 300])
        document = {"ts": rng.choice(STAMPS), "x": x, "y": y, "deep": {"z": z}, "other": other}
        document["u"] = rng.choice(["m", "ft", "C", "F", "K", "", None, 3, "furlongs an hour", ["m"]])
        payload = json.dumps(document if rng.random() < 0.8 else x).encode()
        batch = as_batch([("carts/a/fix", payload[: rng.choice([999] * 9 + [20])])])
        batch.retained[0] = rng.random() < 0.1
        if (found := decoder.decode_lone(batch)) is None:
            continue
        [(_, reading)], expected, taken = found, decoder.decode(batch), taken + 1
        assert not expected.rejections
        for column in Readings.__slots__:
            pair = getattr(reading.as_batch(), column), getattr(expected.readings["carts"], column)
            np.testing.assert_array_equal(*pair, strict=True)
    assert taken == 0 if name in ("in a zone", "in a list") else taken > 10


def test_a_filter_that_publishes_notices_is_left_to_the_general_decoder():
    batch = as_batch([("carts/a/fix", b'{"ts": 5, "x": 1, "y": 2}')])
    assert decoder_of(carts({"publish": {"rejected": True}})).decode_lone(batch) is None


def test_a_message_may_go_to_several_filters_but_not_to_two_sensors_of_one():
    settings, batch = carts(), as_batch([("carts/a/fix", b'{"ts": 5, "x": 1, "y": 2}')])
    settings["filters"]["twins"] = carts()["filters"]["carts"]
    assert [name for name, _ in decoder_of(settings).decode_lone(batch)] == ["carts", "twins"]
    sensors = settings["filters"]["twins"]["sensors"]
    sensors["again"] = sensors["fix"]
    assert decoder_of(settings).decode_lone(batch) is None
    assert decoder_of(carts()).decode_lone(as_batch([("elsewhere", b"1")])) is None


@pytest.mark.parametrize("name", SENSORS)
def test_no_message_changes_what_becomes_of_another(name):
    settings = carts()
    sensors = settings["filters"]["carts"]["sensors"]
    sensors["fix"] = {key: value for key, value in (sensors["fix"] | SENSORS[name]).items() if value}
    sensors["fix"]["fields"] = sensors["fix"]["fields"] | {"w": {"measures": "y", "std": 1}}
    decoder, rng = decoder_of(settings), random.Random(2)
    values = [*VALUES, math.inf, -math.inf, -(10**400), "1e400", "-", ""]
    stamps = [*STAMPS, "1772615700.123456", "1772615700123456789", 1772615700123456789, 1772615700.1234567]

    def outcome(decoded, index):
        reasons = [rejection.reason for rejection in decoded.rejections if rejection.message == index]
        rows = np.flatnonzero(decoded.origins.get("carts", np.empty(0)) == index)
        readings = decoded.readings["carts"].take(rows) if len(rows) else None
        return reasons, readings and (readings.time.tolist(), repr(readings.values.tolist()))

    for _ in range(200):
        documents = [
            {"ts": rng.choice(stamps), "x": rng.choice(values), "y": rng.choice(values), "w": 1, "u": "m"}
            for _ in range(2)
        ]
        pair = as_batch([(f"carts/{i}/fix", json.dumps(each).encode()) for i, each in enumerate(documents)])
        alone = decoder.decode(pair.take(slice(1, 2)))
        assert outcome(decoder.decode(pair), 1) == outcome(alone, 0), documents
