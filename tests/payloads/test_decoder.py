import subprocess
import sys
import zlib

import cbor2
import msgspec
import pytest

from kalmq.config.errors import ConfigError
from kalmq.payloads.decode import routing
from tests.support.decoding import NOW, Row, S, T, batch, decoder, read, reasons, rows, settings, values


def devices(data, *items):
    return [found.device if isinstance(found, Row) else found for found in read(data, *items)]


def test_readings_keep_arrival_order_and_lead_back_to_their_messages():
    data = settings(time="ts")
    data["filters"]["f"]["sensors"]["other"] = {
        "topic": "u/{device}",
        "fields": {"w": {"measures": "x", "std": 1}},
    }
    messages = batch(
        ("u/b", {"w": 1}), ("elsewhere", "1"), ("t/a", {"v": 2, "ts": T}), ("t/a", "{"), ("u/c", "3")
    )
    decoded = decoder(data).decode(messages)
    assert rows(decoded) == [Row("b", NOW, [1], 1), Row("a", T * S, [2], 0), Row("c", NOW, [3], 1)]
    assert decoded.origins["f"].tolist() == [0, 2, 4]
    assert decoded.readings["f"].source.tolist() == [zlib.crc32(topic) for topic in (b"u/b", b"t/a", b"u/c")]
    assert decoded.unmatched == [1]
    assert [(one.filter, one.sensor, one.message, one.device) for one in decoded.rejections] == [
        ("f", "s", 3, "a")
    ]


def test_several_filters_share_a_topic_through_one_subscription():
    data = settings("a")
    data["filters"]["g"] = settings("b", topic="t/#")["filters"]["f"]
    both = decoder(data)
    decoded = both.decode(batch({"a": 1, "b": 2}))
    assert both.subscriptions == ["t/#"]
    assert (rows(decoded, "f"), rows(decoded, "g")) == ([Row("a", NOW, [1])], [Row("default", NOW, [2])])


def test_where_shares_messages_out_and_counts_one_that_nobody_takes_once():
    data = settings(where={"kind": "a"})
    data["filters"]["f"]["sensors"]["other"] = settings(where={"kind": ["b", 2]})["filters"]["f"]["sensors"][
        "s"
    ]
    decoded = decoder(data).decode(batch(*({"v": 1, "kind": kind} for kind in ("a", "b", 2.0, "2", "c"))))
    assert [row.sensor for row in rows(decoded)] == [0, 1, 1, 1]
    assert reasons(decoded) == ["ignored:not_selected"]


@pytest.mark.parametrize(
    ("condition", "passing", "failing"),
    [
        (True, [True, "true"], [False, 1, None]),
        ({"not": "p"}, ["u", None], ["p"]),
        ({"min": 3, "max": 5}, [3, "4.5"], [2, 6, "x", None, True]),
        ({"exists": True}, [0, False], [None, ""]),
    ],
)
def test_conditions(condition, passing, failing):
    found = values(settings(where={"a.b": condition}), *({"v": 1, "a": {"b": b}} for b in passing + failing))
    assert found == [[1]] * len(passing) + ["ignored:not_selected"] * len(failing)


def test_a_condition_on_a_topic_level():
    data = settings(topic="t/{device}/{room}", where={"{room}": "lab"})
    assert devices(data, ("t/a/lab", "1"), ("t/a/hall", "1")) == ["a", "ignored:not_selected"]


def test_an_excluded_topic_is_not_listened_to():
    decoded = decoder(settings(topic="t/{device#}", exclude=["t/bridge/#", "t/{x#}/set"])).decode(
        batch(("t/bridge/state", "1"), ("t/a/b/set", "1"), ("t/a/b", "1"))
    )
    assert ([row.device for row in rows(decoded)], decoded.unmatched) == (["a/b"], [0, 1])


def test_a_device_id_from_the_payload_stays_text():
    ids = ["007", 7, 7.0, "a/+#", None, [1], "", "x" * 257, "a\0", "\ud800"]
    found = devices(settings(device="ids.dev"), *({"v": 1, "ids": {"dev": one}} for one in ids))
    assert found == ["007", "7", "7", "a/+#"] + ["invalid:bad_device"] * 6


def test_a_device_id_from_several_parts_with_a_list_and_new_names():
    options = {
        "field": ["{device}", "ch", "id"],
        "only": ["a:2:117", "a::117"],
        "rename": {"a:2:117": "garden"},
    }
    payloads = [{"v": 1, "ch": 2, "id": 117}, {"v": 1, "id": 117}, {"v": "junk", "id": 5}]
    assert devices(settings(device=options), *payloads) == ["garden", "a::117", "ignored:not_selected"]


def test_a_fixed_device_id():
    assert devices(settings(device={"id": "kitchen"}), "1") == ["kitchen"]


def test_a_table_row_is_chosen_by_the_topic_or_the_payload():
    table = {"rows": {"007": {"at": 5}, "2": {"at": 6}}}
    fields = {"v": {"measures": "x - row.at"}}
    by_level = settings(topic="t/{device}/{anchor}", table=table | {"key": "{anchor}"}, fields=fields)
    assert values(by_level, ("t/a/007", "1"), ("t/a/7", "1")) == [[1, 5], "invalid:unknown_row"]
    assert values(settings(table=table | {"key": "id"}, fields=fields), {"v": 1, "id": 2}) == [[1, 6]]


def test_an_array_is_a_batch_whose_readings_come_in_time_order():
    payload = [{"v": 2, "ts": T + 1}, {"v": "bad", "ts": T}, {"v": 1, "ts": T}]
    expected = [Row("a", T * S, [1]), Row("a", (T + 1) * S, [2]), "invalid:wrong_type"]
    assert read(settings(time="ts"), payload) == expected


def test_items_of_a_batch_inherit_from_the_message_around_them():
    data = settings(each="data.samples", device="meta.id", time="ts")
    payload = {"meta": {"id": "k"}, "ts": T, "data": {"samples": [{"v": 1}, {"v": 2, "ts": T + 1}]}}
    assert read(data, payload) == [Row("k", T * S, [1]), Row("k", (T + 1) * S, [2])]


def test_arrays_of_values():
    assert values(settings("0", "[1]"), [1, 2]) == [[1, 2]]
    assert read(settings("1", each=".", time="0"), [[T, 5]]) == [Row("a", T * S, [5])]
    assert read(settings(each="."), [5, 5]) == [Row("a", NOW, [5]), Row("a", NOW + 1, [5])]


@pytest.mark.parametrize(("kind", "encode"), [("cbor", cbor2.dumps), ("msgpack", msgspec.msgpack.encode)])
def test_binary_formats(kind, encode):
    from datetime import UTC, datetime

    data = settings("a.1", format=kind, time="ts")
    good = encode({"a": {1: 2.5}, "ts": datetime.fromtimestamp(T, UTC), "blob": b"\0"})
    deep = b"\x81" * 5000 if kind == "cbor" else b"\x91" * 5000
    assert read(
        data, good, good[:-3], good + b"\1", b"", deep + b"\1", encode({"a": {1: b"1"}, "ts": T})
    ) == [
        Row("a", T * S, [2.5]),
        "invalid:malformed",
        "invalid:malformed",
        "ignored:no_value",
        "invalid:too_deep",
        "invalid:wrong_type",
    ]


def test_cbor_references_cannot_multiply_a_payload():
    value = [1]
    for _ in range(10):
        value = [value] * 10
    assert values(settings(format="cbor"), cbor2.dumps({"v": 1, "x": value}, value_sharing=True)) == [
        "invalid:wrong_type"
    ]


def test_limits_refuse_just_past_their_bound():
    limits = {"payload_bytes": 100, "nesting": 3, "readings_per_message": 2, "id_length": 4}
    found = values(
        settings(top={"limits": limits}),
        '{"v": 1}'.ljust(100),
        '{"v": 1}'.ljust(101),
        {"v": 1, "a": [[1], [2], [3]], "text": "[[[[["},
        {"v": 1, "a": [[[1]]]},
        [{"v": 1}] * 2,
        [{"v": 1}] * 3,
        ("t/abcd", "1"),
        ("t/abcde", "1"),
    )
    invalid = [f"invalid:{reason}" for reason in ("too_large", "too_deep", "too_many_readings", "bad_device")]
    assert found == [[1], invalid[0], [1], invalid[1], [1], [1], invalid[2], [1], invalid[3]]


def test_nesting_is_limited_in_a_batch_of_otherwise_good_json():
    assert values(settings(top={"limits": {"nesting": 2}}), {"v": 1}, {"v": 1, "a": [[1]]}) == [
        [1],
        "invalid:too_deep",
    ]


def test_a_rejection_does_not_quote_the_payload():
    payloads = [
        {"v": "secret", "ts": T},
        {"v": 1, "ts": "secret"},
        '{"secret',
        {"v": 1, "ts": T, "u": "secret"},
    ]
    data = settings(time="ts", fields={"v": {"unit_from": "u", "to": "m"}})
    details = [one.detail for one in decoder(data).decode(batch(*payloads)).rejections]
    assert len(details) == 4
    assert "secret" not in "".join(details)


def test_the_cache_of_routes_is_bounded(monkeypatch):
    monkeypatch.setattr(routing, "_MAX_ROUTES", 10)
    small = decoder(settings())
    decoded = small.decode(batch(*((f"t/{n}", "1") for n in range(35))))
    assert [row.device for row in rows(decoded)] == [str(n) for n in range(35)]
    assert len(small._router._routes) <= 10
    small.forget_unused_topics()
    small.forget_unused_topics()
    assert not small._router._routes
    assert not small._router._earlier


def test_an_empty_batch():
    assert rows(decoder(settings()).decode(batch())) == []


@pytest.mark.slow
def test_a_plain_configuration_loads_no_heavy_library():
    code = (
        "import sys, kalmq.payloads.encode.encoder, kalmq.files; from tests.support.decoding import *;"
        "decoder(settings(fields={'v': {'to': 'm'}})).decode(batch('1'));"
        "print([name for name in ('pint', 'google.protobuf', 'cbor2', 'rich') if name in sys.modules])"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


@pytest.mark.parametrize(
    ("sensor", "text"),
    [
        ({"topic": "a/#/b"}, "whole last level"),
        ({"device": "{devce}"}, 'Did you mean "device"'),
        ({"where": {"{room}": 1}}, "has no level"),
        ({"rebirth": True}, "for Sparkplug"),
        ({"format": "sparkplug"}, "spBv1.0"),
    ],
)
def test_a_bad_sensor_is_refused(sensor, text):
    with pytest.raises(ConfigError, match=text):
        decoder(settings(**sensor))


def test_an_unexpected_exception_rejects_its_message_alone(monkeypatch):
    def fragile(payload, nesting):
        if payload == msgspec.msgpack.encode({"v": 3}):
            raise SystemError
        return msgspec.msgpack.decode(payload)

    monkeypatch.setitem(sys.modules["kalmq.payloads.decode.decoder"]._PARSERS, "msgpack", fragile)
    messages = batch(*(msgspec.msgpack.encode({"v": value}) for value in range(7)), ("elsewhere", "1"))
    decoded = decoder(settings(format="msgpack")).decode(messages)
    assert decoded.origins["f"].tolist() == [row.values[0] for row in rows(decoded)] == [0, 1, 2, 4, 5, 6]
    assert (reasons(decoded), decoded.rejections[0].message, decoded.unmatched) == (
        ["invalid:malformed"],
        3,
        [7],
    )
    assert "SystemError" in decoded.rejections[0].detail
