import math

import pytest

from kalmq.config.errors import ConfigError
from tests.support.decoding import decoder, settings, values


def test_numbers_come_as_numbers_text_or_bare():
    payloads = [{"v": 21}, {"v": "21.5"}, {"v": " -2e1 "}, "3.8", " 4\r\n", '"5.5"', "+6", b"7.5\0", "08"]
    assert values(settings(), *payloads) == [[21], [21.5], [-20], [3.8], [4], [5.5], [6], [7.5], [8]]


def test_every_way_of_saying_no_value_is_ignored():
    payloads = [
        "",
        "null",
        "nan",
        "NaN",
        "None",
        "unavailable",
        "unknown",
        "{}",
        "[]",
        '{"v": NaN}',
        '{"v": nan}',
    ]
    payloads += [{"v": None}, {"v": "nan"}, {"v": "unavailable"}, {"v": ""}, {"other": 1}]
    assert values(settings(), *payloads) == ["ignored:no_value"] * len(payloads)


def test_an_absent_field_is_skipped_and_zero_is_a_value():
    assert values(settings("a", "b"), {"a": 0}, '{"a": NaN, "b": 2}') == [[0, None], [None, 2]]


@pytest.mark.parametrize(
    ("payload", "reason"),
    [
        ('{"a": 1, "b": ', "malformed"),
        ("not json", "malformed"),
        (b"\xff\xfe\x00", "malformed"),
        ({"a": 1, "b": True}, "wrong_type"),
        ({"a": [1]}, "wrong_type"),
        ({"a": {"b": 1}}, "wrong_type"),
        ({"a": "21,5"}, "wrong_type"),
        ({"a": "1_0"}, "wrong_type"),
        ({"a": "١٢"}, "wrong_type"),
        ({"a": "inf"}, "wrong_type"),
        ([1, 2], "wrong_type"),
        ("5", "wrong_type"),
        ('{"a": Infinity, "b": 1}', "out_of_range"),
        ('{"a": 1e999, "b": 1}', "out_of_range"),
        ({"a": "1e999"}, "out_of_range"),
        ({"a": 10**400}, "out_of_range"),
    ],
)
def test_a_bad_message_is_invalid_and_spoils_no_other(payload, reason):
    good = {"a": 1, "b": 2}
    assert values(settings("a", "b"), good, payload, good) == [[1, 2], f"invalid:{reason}", [1, 2]]


def test_sentinels_are_compared_as_sent_and_ranges_in_the_models_unit():
    field = {"no_value": [-127, -9999, "ERR"], "unit": "degF", "to": "degC", "range": [-40, 50]}
    found = values(
        settings(fields={"v": field}), {"v": -127}, {"v": "-9999.0"}, {"v": "err"}, {"v": 104}, {"v": 123}
    )
    assert found == ["ignored:no_value"] * 3 + [[pytest.approx(40)], "invalid:out_of_range"]


def test_a_value_out_of_range_leaves_the_other_fields():
    data = settings(fields={"a": {"range": [0, None]}, "b": {}})
    assert values(data, {"a": -1, "b": 2}, {"a": 0}) == [[None, 2], [0, None]]


def test_a_null_fix_is_no_value_but_the_equator_is_one():
    data = settings("lat", "lon", "speed", no_value={"lat": 0, "lon": 0})
    found = values(data, {"lat": 0, "lon": "0.0", "speed": 0}, {"lat": 0, "lon": 5})
    assert found == ["ignored:no_value", [0, 5, None]]


def test_on_and_off_can_set_an_input():
    data = settings(fields={"heater": {"sets": "u"}, "v": {}})
    found = values(data, {"heater": True}, {"heater": "OFF"})
    assert [[value for value in row if value is not None] for row in found] == [[1], [0]]


@pytest.mark.parametrize(
    ("field", "sent", "expected"),
    [
        ({"unit": "°F", "to": "°C"}, 131.9, 55.5),
        ({"unit": "K", "to": "C"}, 300, 26.85),
        ({"unit": "km/h", "to": "m/s"}, 18, 5),
        ({"unit": "knots", "to": "m/s"}, 3600, 1852),
        ({"unit": "kt", "to": "km/h"}, 1, 1.852),
        ({"unit": "mph", "to": "m/s"}, 1, 0.44704),
        ({"unit": "hPa", "to": "Pa"}, 1013.25, 101325),
        ({"unit": "mb", "to": "kPa"}, 1000, 100),
        ({"unit": "mmHg", "to": "hPa"}, 760, 1013.25),
        ({"unit": "g", "to": "m/s2"}, 1, 9.80665),
        ({"unit": "g", "to": "kg"}, 1, 0.001),
        ({"unit": "m/s²", "to": "cm/s^2"}, 1, 100),
        ({"unit": "degrees", "angle": True}, 90, math.pi / 2),
        ({"unit": "°/s", "to": "rad/s", "scale": -1}, 180, -math.pi),
        ({"unit": "degF", "to": "degC", "scale": 0.1}, 2120, 100),
        ({"to": "m"}, 3, 3),
    ],
)
def test_fixed_units(field, sent, expected):
    assert values(settings(fields={"v": field}), {"v": sent}) == [[pytest.approx(expected, rel=1e-6)]]


def test_each_message_may_name_its_unit():
    data = settings(fields={"v": {"unit_from": "u", "to": "degC"}})
    units = ["F", "C", "K", "km/h", "9**9**9", 5, None]
    found = values(data, *({"v": 212, "u": unit} for unit in units))
    assert found == [[pytest.approx(100)], [212], [pytest.approx(-61.15)], *["invalid:bad_unit"] * 4]


def test_the_fixed_unit_stands_in_where_the_message_names_none():
    data = settings(fields={"v": {"unit_from": "u", "unit": "km", "to": "m"}})
    assert values(data, {"v": 2}, {"v": 2, "u": "m"}) == [[2000], [2]]


@pytest.mark.parametrize(
    ("field", "text"),
    [
        ({"unit": "km/h"}, 'add "to:"'),
        ({"unit": "furlongz", "to": "m"}, '"furlongz" is not a known unit'),
        ({"unit": "kg", "to": "m"}, "cannot be converted"),
        ({"unit": "dBm", "to": "mW"}, "cannot be converted"),
        ({"range": [5, 1]}, "runs backwards"),
        ({"path": "a..b"}, "is not a path"),
    ],
)
def test_a_bad_option_is_refused_when_the_configuration_loads(field, text):
    with pytest.raises(ConfigError, match=text):
        decoder(settings(fields={"v": field}))
