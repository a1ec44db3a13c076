from decimal import Decimal

import cbor2
import pytest

from tests.support.decoding import NOW, Row, S, T, read, settings, values

KILN = settings(fields={"temp": {"to": "degC"}}, format="senml", device="bn")


def test_base_fields_hold_until_they_are_set_again():
    pack = [
        {"bn": "kiln4:", "bt": T, "bu": "Cel", "bv": 600, "n": "temp", "t": -10, "v": 12.5},
        {"n": "temp", "v": 13},
        {"bn": "kiln5:", "bv": 0, "n": "temp", "t": 0.5, "u": "K", "v": 373.15},
    ]
    assert read(KILN, pack) == [
        Row("kiln4", (T - 10) * S, [612.5]),
        Row("kiln4", T * S, [613]),
        Row("kiln5", T * S + S // 2, [pytest.approx(100)]),
    ]


def test_a_small_time_is_relative_to_the_arrival():
    found = read(KILN, [{"bn": "k:", "n": "temp", "t": -5, "v": 1}, {"n": "temp", "v": 2}])
    assert [(round(row.time, -3), row.values) for row in found] == [(NOW - 5 * S, [1]), (NOW, [2])]


def test_records_of_one_time_are_one_reading():
    pack = [{"bn": "k/", "bt": T, "n": "a", "v": 1}, {"n": "label", "vs": "x"}, {"n": "b", "s": 2, "bs": 40}]
    assert values(settings("a", "b", format="senml"), pack) == [[1, 42]]


@pytest.mark.parametrize(
    "record", [{"n": "urn:dev:k:temp"}, {"bn": "urn:dev:k:temp"}, {"bn": "urn:dev:k", "n": "/temp"}]
)
def test_a_name_is_split_wherever_the_sender_put_it(record):
    assert read(KILN, [record | {"t": T, "v": 1}]) == [Row("urn:dev:k", T * S, [1])]


def test_a_field_may_be_the_full_name():
    assert values(settings("k:temp", format="senml"), [{"bn": "k:", "n": "temp", "v": 1}]) == [[1]]


def test_a_plain_percent_is_a_ratio():
    data = settings(fields={"h": {"to": "%"}}, format="senml")
    assert values(data, [{"n": "h", "u": "%", "v": 0.5}], [{"n": "h", "u": "%RH", "v": 50}]) == [[50], [50]]


def test_cbor_has_numbers_for_labels_and_decimal_fractions():
    pack = cbor2.dumps([{-2: "kiln4:", -3: T, -4: "Cel", 0: "temp", 6: -10, 2: Decimal("612.5")}])
    assert read(KILN, pack) == [Row("kiln4", (T - 10) * S, [612.5])]


@pytest.mark.parametrize(
    ("pack", "reason"),
    [
        ([{"bn": "k:", "n": "temp", "v": 1, "must_": 1}], "malformed"),
        ([{"bn": "k:", "n": "temp", "v": 1, "bver": 11}], "malformed"),
        ({"n": "temp", "v": 1}, "malformed"),
        ([{"bn": 5, "n": "temp", "v": 1}], "wrong_type"),
        ([{"bn": "k:", "n": "temp", "v": 1, "t": "now"}], "wrong_type"),
        ([{"bn": "k:", "n": "temp", "v": 1, "t": -1e300}], "bad_time"),
        ([{"bn": "k:", "n": "temp", "v": 1, "u": "m/s"}], "bad_unit"),
    ],
)
def test_a_bad_pack_is_invalid(pack, reason):
    assert read(KILN, pack) == [f"invalid:{reason}"]


MAC = "urn:dev:mac:00aa"
MIXED = [{"bn": MAC, "bt": T, "u": "lon", "v": 11}, {"u": "%RH", "v": 41}, {"u": "lat", "v": 48}]
MIXED += [{"u": "%EL", "t": 1, "v": 97}, {"u": "%RH", "t": 2, "v": 42}]


@pytest.mark.parametrize(("to", "found"), [("%RH", [41, 42]), ("lat", [48]), ("%EL", [97])])
def test_records_without_names_are_told_apart_by_their_units(to, found):
    rows = read(settings(fields={"00aa": {"to": to}}, format="senml", device="bn"), MIXED)
    assert [(row.device, *row.values) for row in rows if isinstance(row, Row)] == [(MAC, v) for v in found]
    assert {row for row in rows if not isinstance(row, Row)} == {"ignored:no_value"}


def test_without_a_unit_to_choose_by_they_are_refused():
    assert set(read(settings("00aa", format="senml", device="bn"), MIXED)) == {"invalid:bad_unit"}


@pytest.mark.parametrize("record", [{"n": MAC}, {"bn": "site/00aa"}])
def test_a_lone_name_that_ends_in_an_id_is_the_device(record):
    [row] = read(settings("00aa", format="senml", device="bn"), [record | {"v": 1}])
    assert row.device in record.values()


@pytest.mark.parametrize(("unit", "to"), [("rad", "%"), ("deg", "ppm"), ("lon", "lat"), ("bit", "ratio")])
def test_units_without_a_dimension_still_belong_to_different_quantities(unit, to):
    data = settings(fields={"h": {"to": to}}, format="senml")
    assert read(data, [{"n": "h", "u": unit, "v": 1}]) == ["invalid:bad_unit"]
