import json
import random

import numpy as np
import pytest

from kalmq.config.loader import validate_config
from kalmq.models.resolve import resolve
from kalmq.payloads.decode import decoder as decoder_module
from kalmq.payloads.decode.decoder import Decoder
from kalmq.payloads.decode.lone import read_lone
from tests.support.carts import as_batch, carts

VALUES = [0, -1, 2.5, 7, 1e300, 10**18 + 1, 10**400, True, None, "3", "warm", [], {"a": 1}]
STAMPS = [1772615700.25, 1772615700250, 12, 0.5, -3, 1e30, True, None, "2026-03-04T09:15:00Z", "1772615700"]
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
}


@pytest.mark.parametrize("name", SENSORS)
def test_the_short_way_gives_what_the_general_one_does(name, monkeypatch):
    settings = carts(limits={"nesting": 3, "payload_bytes": 300})
    sensors = settings["filters"]["carts"]["sensors"]
    sensors["fix"] = {key: value for key, value in (sensors["fix"] | SENSORS[name]).items() if value}
    config = validate_config(settings)
    short, general = Decoder(config, resolve(config)), Decoder(config, resolve(config))
    general._decode_lone = lambda *_: None
    taken = []
    monkeypatch.setattr(decoder_module, "read_lone", lambda *a: taken.append(read_lone(*a)) or taken[-1])
    rng = random.Random(1)
    for _ in range(300):
        x, y, z = (rng.choice(VALUES[:4] if rng.random() < 0.8 else VALUES) for _ in range(3))
        other = rng.choice([0, 0, 0, 0, [[[[1]]]], "p" * 300])
        payload = json.dumps({"ts": rng.choice(STAMPS), "x": x, "y": y, "deep": {"z": z}, "other": other})
        batch = as_batch([("carts/a/fix", payload.encode()[: rng.choice([999] * 9 + [20])])])
        batch.retained[0] = rng.random() < 0.1
        found, expected = short.decode(batch), general.decode(batch)
        assert (found.rejections, found.readings.keys()) == (expected.rejections, expected.readings.keys())
        for readings in expected.readings.values():
            np.testing.assert_array_equal(found.origins["carts"], expected.origins["carts"], strict=True)
            for column in readings.__slots__:
                pair = getattr(found.readings["carts"], column), getattr(readings, column)
                np.testing.assert_array_equal(*pair, strict=True)
    assert any(taken) == (name in ("plain", "unstamped", "nested", "in milliseconds"))
