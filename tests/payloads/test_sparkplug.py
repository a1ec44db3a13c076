"""Payloads are encoded here by hand, from the field numbers of the specification."""

import json
import struct

from tests.support.decoding import NOW, Row, S, T, batch, decoder, read, reasons, rows, settings

MS = T * 1000
INT16, INT32, INT64, UINT32, FLOAT, DOUBLE = 2, 3, 4, 7, 9, 10
BIRTH, DATA = "spBv1.0/plant/DBIRTH/edge1/pump", "spBv1.0/plant/DDATA/edge1/pump"
NUMBERS = {"name": 1, "alias": 2, "time": 3, "type": 4, "historical": 5, "null": 7, "properties": 9}
NUMBERS |= {"int": 10, "long": 11, "float": 12, "double": 13}


def varint(number):
    return bytes([number]) if number < 128 else bytes([number & 127 | 128]) + varint(number >> 7)


def field(number, value):
    if isinstance(value, int):
        return varint(number << 3) + varint(value)
    if isinstance(value, float):
        return varint(number << 3 | (5 if number == 12 else 1)) + struct.pack(
            "<f" if number == 12 else "<d", value
        )
    value = value.encode() if isinstance(value, str) else value
    return varint(number << 3 | 2) + varint(len(value)) + value


def payload(*metrics, time=MS):
    encoded = (b"".join(field(NUMBERS[key], value) for key, value in metric.items()) for metric in metrics)
    return field(1, time) + b"".join(field(2, metric) for metric in encoded)


def pump(**options):
    return settings("Temp", format="sparkplug", **{"topic": "spBv1.0/plant/DDATA/{device#}"} | options)


def birth(datatype=DOUBLE, alias=7, **more):
    return BIRTH, payload({"name": "Temp", "alias": alias, "type": datatype, **more})


def test_data_gets_its_name_from_the_birth():
    data = bytes.fromhex("08a09c84c1cb331212100718a09c84c1cb336900000000008032401802")
    assert read(pump(), birth(), (DATA, data)) == [Row("edge1/pump", T * S, [18.5])]


def test_births_and_deaths_are_subscribed_to_whatever_the_topic_names():
    assert decoder(pump(topic="spBv1.0/plant/DDATA/edge1/pump")).subscriptions == [
        "spBv1.0/plant/DBIRTH/edge1/+",
        DATA,
        "spBv1.0/plant/NBIRTH/edge1",
        "spBv1.0/plant/NDEATH/edge1",
    ]


def test_the_births_type_gives_an_integer_its_sign():
    cases = [
        (INT16, "int", 65531),
        (INT16, "int", 2**32 - 5),
        (INT32, "int", 2**32 - 5),
        (INT64, "long", 2**64 - 5),
    ]
    cases += [(UINT32, "int", 2**32 - 5), (FLOAT, "float", 18.3)]
    messages = [
        one for kind, key, sent in cases for one in (birth(kind), (DATA, payload({"alias": 7, key: sent})))
    ]
    assert [row.values for row in read(pump(), *messages)] == [[-5]] * 4 + [[2**32 - 5], [18.3]]


def test_historical_values_keep_their_own_time():
    live = {"alias": 7, "time": MS - 20, "double": 3.0}
    old = {"alias": 7, "time": MS - 9000, "historical": 1, "double": 1.0}
    undated = {"alias": 7, "historical": 1, "double": 2.0}
    assert read(pump(), birth(), (DATA, payload(live, old, undated))) == [
        Row("edge1/pump", (T - 9) * S, [1]),
        Row("edge1/pump", T * S - 20 * 10**6, [3]),
        "invalid:bad_time",
    ]


def test_a_null_is_no_value_and_the_births_unit_is_converted():
    unit = field(1, "engUnit") + field(2, field(1, 12) + field(8, "°F"))
    data = pump(fields={"Temp": {"to": "degC"}})
    found = read(
        data,
        birth(properties=unit),
        *((DATA, payload({"alias": 7} | m)) for m in ({"double": 212.0}, {"null": 1})),
    )
    assert (round(found[0].values[0], 9), found[1]) == (100, "ignored:no_value")


def test_a_new_node_birth_or_its_own_death_ends_the_aliases():
    def node(kind, session):
        return f"spBv1.0/plant/{kind}/edge1", payload({"name": "bdSeq", "type": INT64, "long": session})

    data = (DATA, payload({"alias": 7, "double": 1.0}))
    messages = [node("NBIRTH", 4), birth(), node("NDEATH", 3), data, node("NDEATH", 4), data]
    messages += [birth(), data, node("NBIRTH", 5), data]
    good = Row("edge1/pump", T * S, [1])
    assert read(pump(), *messages) == [good, "invalid:unknown_alias", good, "invalid:unknown_alias"]


def test_a_rebirth_is_asked_for_only_on_request_and_not_again_at_once():
    data = (DATA, payload({"alias": 7, "double": 1.0}))
    assert decoder(pump()).decode(batch(data)).requests == []
    asking = decoder(pump(rebirth=True))
    metric = field(1, "Node Control/Rebirth") + field(3, MS + 1000) + field(4, 11) + field(14, 1)
    command = ("spBv1.0/plant/NCMD/edge1", field(1, MS + 1000) + field(2, metric), 0, False)
    assert asking.decode(batch(data, data)).requests == [command]
    assert asking.decode(batch(data, received=NOW + 29 * S)).requests == []
    assert len(asking.decode(batch(data, received=NOW + 31 * S)).requests) == 1


def test_aliases_survive_a_restart():
    first, second = decoder(pump()), decoder(pump())
    assert first.decode(batch(birth(INT16))).state_changed
    second.restore_state(json.loads(json.dumps(first.export_state())))
    decoded = second.decode(batch((DATA, payload({"alias": 7, "int": 65535}))))
    assert (rows(decoded)[0].values, decoded.state_changed) == ([-1], False)


def test_commands_and_host_states_are_not_readings():
    named = payload({"name": "Temp", "type": DOUBLE, "double": 1.0})
    messages = [
        ("spBv1.0/plant/DCMD/edge1/pump", named),
        ("spBv1.0/STATE/host", {"online": True}),
        (DATA, b"\xff"),
    ]
    decoded = decoder(pump(topic="spBv1.0/#")).decode(batch(*messages))
    assert (rows(decoded), reasons(decoded)) == ([], ["ignored:no_value"] * 2 + ["invalid:malformed"])


def test_a_metric_whose_stamp_stands_still_takes_the_payloads_also_after_a_restart(caplog):
    def data(seconds, value, **more):
        return DATA, payload({"alias": 7, "time": MS, "double": value, **more}, time=MS + 1000 * seconds)

    first, second = decoder(pump()), decoder(pump())
    found = rows(first.decode(batch(birth(time=MS, double=1.0), data(10, 2.0), data(20, 2.0))))
    second.restore_state(json.loads(json.dumps(first.export_state())))
    found += rows(second.decode(batch(data(30, 2.0), data(40, 5.0, historical=1))))
    assert [row.time // S - T for row in found] == [10, 20, 30, 0]
    assert caplog.text.count("stand still") == 1


def test_a_metric_that_is_sent_again_keeps_its_stamp():
    again = [(DATA, payload({"alias": 7, "time": MS, "double": 1.0}, time=MS + late)) for late in (0, 9000)]
    assert [row.time for row in read(pump(), birth(), *again)] == [T * S] * 2
