from itertools import product
from urllib.parse import unquote

import pytest
from hypothesis import given, seed, settings
from hypothesis import strategies as st
from paho.mqtt.client import topic_matches_sub

from kalmq.payloads.topics import TopicPattern, disjoint_subscriptions, fill_devices, fill_topic

LEVELS = ["a", "b", "", "$x"]
TOPICS = [t for n in (1, 2, 3, 4) for parts in product(LEVELS, repeat=n) if (t := "/".join(parts))]
filters = st.builds(
    lambda levels, rest: "/".join(levels + rest),
    st.lists(st.sampled_from([*LEVELS, "+"]), max_size=3),
    st.sampled_from([[], ["#"]]),
).filter(bool)


@pytest.mark.parametrize(
    ("pattern", "topic", "levels", "subscription"),
    [
        ("r/{device}/odo", "r/007/odo", {"device": "007"}, "r/+/odo"),
        ("r/{device}/odo", "r//odo", None, "r/+/odo"),
        ("r/{device}", "r/a/b", None, "r/+"),
        ("z/{device#}", "z/shed/north", {"device": "shed/north"}, "z/#"),
        ("z/{device#}/state", "z/a/b/state", {"device": "a/b"}, "z/#"),
        ("n/node-{device}.v1/{room}", "n/node-7.v1/lab", {"device": "7", "room": "lab"}, "n/+/+"),
        ("n/node-{device}.v1", "n/node-7xv1", None, "n/+"),
        ("{device}/up", "$SYS/up", None, "+/up"),
    ],
)
def test_named_levels(pattern, topic, levels, subscription):
    assert TopicPattern(pattern).match(topic) == levels
    assert TopicPattern(pattern).subscription == subscription


@pytest.mark.parametrize(
    "pattern",
    [
        "",
        "a/#/b",
        "a+",
        "a/{b",
        "{a}/{a}",
        "{a#}/#",
        "x{a#}",
        "{a}{b}",
        "$share/g/a",
        "a\0",
        "{1}",
        "$S{a}/b",
    ],
)
def test_a_bad_pattern_is_refused(pattern):
    with pytest.raises(ValueError, match=r"\w"):
        TopicPattern(pattern)


@seed(1)
@settings(max_examples=40, deadline=None, database=None)
@given(filters)
def test_matching_agrees_with_paho(text):
    pattern = TopicPattern(text)
    assert [t for t in TOPICS if pattern.match(t) is not None] == [
        t for t in TOPICS if topic_matches_sub(text, t)
    ]


@seed(2)
@settings(max_examples=60, deadline=None, database=None)
@given(st.lists(filters, min_size=1, max_size=4))
def test_subscriptions_deliver_each_wanted_topic_exactly_once(wanted):
    merged = [TopicPattern(text) for text in disjoint_subscriptions(wanted)]
    asked = [TopicPattern(text) for text in wanted]
    for topic in TOPICS:
        copies = sum(pattern.match(topic) is not None for pattern in merged)
        assert any(pattern.match(topic) is not None for pattern in asked) <= copies <= 1


def test_subscriptions_that_share_nothing_stay_as_they_are():
    assert disjoint_subscriptions(["a/+/x", "a/+/y", "a/+/x", "b/#", "b/c"]) == ["a/+/x", "a/+/y", "b/#"]


@pytest.mark.slow
@seed(3)
@settings(max_examples=200, deadline=None, database=None)
@given(st.text(st.sampled_from("a/+#%$\0\n\x85{}é\uffff") | st.characters(codec="utf-8"), min_size=1))
def test_a_device_id_stays_in_its_level_and_can_be_read_back(device):
    level, last = fill_topic("{device}/{filter}", device=device, filter="f").split("/")
    assert last == "f"
    assert not set(level) & set("+#\0\n\x85\uffff")
    assert not level.startswith("$")
    assert unquote(level) == device


def test_a_device_id_is_not_taken_for_a_placeholder():
    assert fill_topic("{device}/{filter}", device="{filter}", filter="f") == "{filter}/f"


@pytest.mark.parametrize("odd", ["plain", "a/b", "$SYS", "a$", "+", "#", "50%", "\x07", "{device}", "é"])
def test_topics_filled_for_many_devices_at_once_are_those_filled_one_by_one(odd):
    devices, template = ["a", odd, "b"], "{device}/x-{device}"
    assert fill_devices(template, devices) == [fill_topic(template, device=device) for device in devices]
