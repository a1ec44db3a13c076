"""Numbers that no filter takes are told once."""

import json
import logging

from hypothesis import given, settings
from hypothesis import strategies as st

from kalmq.config.loader import parse_config
from kalmq.daemon.setup import Setup
from kalmq.shard.unread import Unread
from tests.support.carts import as_batch

CONFIG = """
filters:
  rooms:
    quantities: [temperature]
    sensors:
      report: {topic: "zigbee/{device}", exclude: zigbee/bridge}
  boat:
    quantities:
      depth: {field: value, where: {path: depth}}
    sensors:
      report: {topic: boat, each: "updates[*].values"}
"""


def test_only_new_measurements_are_told_and_only_once(caplog):
    unread = Setup(parse_config(CONFIG)).intake.unread
    messages = [
        ("zigbee/desk", {"temperature": 21, "linkquality": 90, "last_seen": 1772600000, "mode": "on"}),
        ("zigbee/bridge", {"routers": 3}),
        ("zigbee/air", {"temperature": 21, "co2": 600}),
        ("zigbee/cellar", {"co2": 900}),
        ("boat", {"updates": [{"values": [{"path": "depth", "value": 6}, {"path": "wind", "value": 9}]}]}),
    ]
    batch = as_batch(
        [*((topic, json.dumps(value).encode()) for topic, value in messages), ("zigbee/x", b"{")]
    )
    with caplog.at_level(logging.INFO):
        for second in range(3):
            unread.sample(batch, second)
    assert unread.lines == ['"co2" on "zigbee/air"', '"wind: value" on "boat"']
    assert caplog.text.count("No filter takes") == 2


KEYS = st.text("a.[]\"'\\*0- \0") | st.sampled_from(["updates", "values", "path", "value"])
VALUES = st.recursive(
    st.none() | st.integers() | st.floats() | st.text(),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(KEYS, inner, max_size=3),
)
SETUP = Setup(parse_config(CONFIG))


@given(st.dictionaries(KEYS, VALUES))
@settings(derandomize=True, deadline=None, max_examples=200)
def test_any_payload_gives_lines_that_can_be_shown(value):
    unread = Unread(SETUP.intake.decoder.readers, SETUP.config.limits)
    payloads = {"zigbee/a": value, "boat": {"updates": [{"values": [value]}]}}
    unread.sample(as_batch((topic, json.dumps(one).encode()) for topic, one in payloads.items()), 0)
    assert all(line.isprintable() for line in unread.lines)
