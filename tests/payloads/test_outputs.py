import pytest

from kalmq.config.errors import ConfigError
from tests.support.decoding import decoder, settings


@pytest.mark.parametrize(
    ("topic", "publish", "culprit"),
    [
        ("#", {}, "mqtt.status_topic"),
        ("fused/+/{device}", {}, "publish.topic"),
        ("fused/f/r7", {}, "publish.topic"),
        ("fused/f/node-{device}", {}, "publish.topic"),
        ("fused/{device#}/r7", {}, "publish.topic"),
        ("t/{device}/+", {"topic": "t/{device}/fused"}, "publish.topic"),
        ("t/{device}", {"topic": "t/{device}_fused"}, "publish.topic"),
        ("t/kitchen_fused", {"topic": "t/{device}_fused"}, "publish.topic"),
        ("health/#", {}, "health.topic"),
        ("smoothed/#", {"smoothed": {"lag": 1}}, "smoothed.topic"),
        ("rejected/f/s", {"rejected": True}, "publish.rejected"),
        ("homeassistant/sensor/#", {"home_assistant": True}, "home_assistant"),
    ],
)
def test_an_input_that_matches_an_output_is_refused(topic, publish, culprit):
    with pytest.raises(ConfigError, match=f"itself publishes on.*{culprit}"):
        decoder(settings(topic=topic, filter={"publish": publish}))


def reading(**topics):
    return {"filters": {name: settings(topic=topic)["filters"]["f"] for name, topic in topics.items()}}


def test_filters_may_read_each_others_estimates_but_not_in_a_cycle():
    assert decoder(reading(c="fused/b/{device}", b="fused/a/{device}", a="t/{device}")).chained == ["a", "b"]
    with pytest.raises(ConfigError, match="in a cycle: "):
        decoder(reading(c="fused/b/{device}", b="fused/a/{device}", a="fused/c/{device}"))
    with pytest.raises(ConfigError, match=r"filters\.b\.sensors\.s\.topic"):
        decoder(reading(a="t/{device}", b="health/a/{device}"))


@pytest.mark.parametrize(
    ("sensor", "publish"),
    [
        ({"topic": "fused/other/{device}"}, {}),
        ({"topic": "+/sensor/+/state"}, {}),
        ({"topic": "smoothed/#"}, {}),
        ({"topic": "t/{device}/+", "exclude": "t/+/fused"}, {"topic": "t/{device}/fused"}),
        ({"topic": "t/{device}/raw"}, {"topic": "t/{device}/fused"}),
    ],
)
def test_an_input_that_only_comes_close_is_accepted(sensor, publish):
    assert len(decoder(settings(**sensor, filter={"publish": publish})).subscriptions) == 1


def test_excluding_one_device_does_not_exclude_the_output():
    with pytest.raises(ConfigError, match=r'exclude: "t/\+/out"'):
        decoder(
            settings(topic="t/{device}/+", exclude="t/a/out", filter={"publish": {"topic": "t/{device}/out"}})
        )


@pytest.mark.parametrize(
    ("publish", "text"),
    [
        ({"topic": "out/+"}, "cannot be empty, or hold"),
        ({"topic": "out/{devise}"}, "unknown placeholder"),
        ({"home_assistant": {"entities": ["y"]}}, "no such state"),
        ({"home_assistant": True, "format": "influx"}, "reads JSON"),
        ({"horizon": 5}, "every"),
        ({"delta": {"y": 1}}, "no such state"),
        ({"delta": "much"}, "above 0, or auto"),
        ({"round": -1}, "decimals"),
        ({"throttle": 60, "heartbeat": 10}, "longest pause"),
        ({"values": "out/{name}"}, "whose it is"),
    ],
)
def test_a_bad_output_is_refused(publish, text):
    with pytest.raises(ConfigError, match=text):
        decoder(settings(filter={"publish": publish}))
