"""The Python API, and the examples in the README and the manual of models."""

import re
from pathlib import Path

import pandas
import pytest

import kalmq
from kalmq.config.loader import validate_config
from kalmq.models.resolve import resolve
from tests.support.carts import carts

ROOT = Path(__file__).parent.parent
ROOMS = """
filters:
  rooms:
    model: {states: {level: {}}}
    sensors:
      probe: {topic: "rooms/{device}", time: ts, fields: {t: {measures: level, std: 1}}}
"""


def test_messages_in_any_order_give_estimates_and_a_report():
    fuser = kalmq.Fuser(kalmq.parse_config(ROOMS))
    assert fuser.latest("rooms", "hall") is None
    assert fuser.feed("rooms/hall", '{"ts": 5, "t": 20}')[0]["state"] == {"level": 20}
    (late,) = fuser.feed_many(
        [("rooms/hall", b'{"ts": 4, "t": 22}', 1e9), ("rooms/hall", "junk"), ("other", "")]
    )
    assert (late["time"], late["seq"], late["outcome"], late["state"]) == (5, 2, "late", {"level": 21})
    assert fuser.latest("rooms", "hall") == late
    report = fuser.report()
    assert {name: count for name, count in report["outcomes"].items() if count} == {
        "fused": 1,
        "late": 1,
        "invalid": 1,
    }
    assert [(row["device"], row["verdict"]) for row in report["sensors"]] == [("hall", "warming_up")]


def test_a_wrong_configuration_raises_with_its_line():
    with pytest.raises(kalmq.ConfigError, match=r':6: unknown name "levle".*Did you mean "level"'):
        kalmq.Fuser(kalmq.parse_config(ROOMS.replace("measures: level", "measures: levle")))


def test_only_the_listed_names_are_offered():
    assert all(getattr(kalmq, name) for name in kalmq.__all__)
    assert not hasattr(kalmq, "Engine")


@pytest.mark.parametrize("page", ["README.md", "docs/models.md"])
def test_the_examples_are_valid(page):
    examples = re.findall(r"```yaml\n((?:mqtt|filters):.*?)```", (ROOT / page).read_text(), re.DOTALL)
    assert examples
    for example in examples:
        assert resolve(kalmq.parse_config(example))


@pytest.mark.parametrize("more", [{}, {"device": None}], ids=["no column", "an empty one"])
def test_a_table_that_names_no_device_gets_one_error_that_names_the_argument(more, caplog):
    config, frame = (
        validate_config(carts()),
        pandas.DataFrame({"ts": [1, 2], "x": [0, 1], "y": [0, 1]} | more),
    )
    with pytest.raises(kalmq.ConfigError, match="Give one with the argument topic"):
        kalmq.fuse(config, frame)
    with pytest.raises(kalmq.ConfigError, match=r'no column "device".*with the argument topic'):
        kalmq.fuse(config, frame, topic="carts/{device}/fix")
    assert not caplog.text
