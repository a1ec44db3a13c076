import pytest
from hypothesis import given, seed
from hypothesis import settings as budget
from hypothesis import strategies as st

from kalmq.payloads.formats.influx import format_line, parse_lines
from kalmq.payloads.formats.records import STAMP
from tests.support.decoding import NOW, Row, S, T, read, settings, times


def test_escapes_and_every_type_of_field():
    line = rb'my\ room\,1,site=bay\ 2,k\=1=a\,b t=-1.5e1,fan=3i,n=7u,on=T,off=false,s="a \"b\", c=\\" 15'
    expected = {"measurement": "my room,1", "site": "bay 2", "k=1": "a,b", "t": -15.0, "fan": 3, "n": 7}
    assert parse_lines(line, 9) == [expected | {"on": True, "off": False, "s": 'a "b", c=\\', STAMP: 15}]


def test_a_batch_goes_on_after_a_bad_line_and_leaves_other_measurements_out():
    data = settings("temp", format="influx", device="site", where={"measurement": "climate"})
    payload = (
        f"# comment\r\nclimate,site=bay\\ 2 temp=19.25,fan=3i {T}000000001\r\n\r\n"
        "climate,site=x temp=oops\ncpu,site=x temp=70\nclimate,site=007 temp=20i"
    )
    assert read(data, payload) == [
        Row("bay 2", T * S + 1, [19.25]),
        Row("007", NOW + 1, [20.0]),
        "invalid:malformed",
    ]


def test_the_precision_is_told_by_magnitude_or_by_the_unit():
    stamps = [f"m v=1 {T}{zeros}" for zeros in ("", "000", "000000", "000000000")]
    assert times(settings(format="influx"), *stamps) == [T * S] * 4
    assert times(settings(format="influx", time={"unit": "ms"}), "m v=1 1500") == [1_500_000_000]


@pytest.mark.parametrize(
    "line", ["m", "m v", "m v=", "m, v=1", "m v=1,", 'm v="a', "m v=1 x", "m v=1_0", b"\xff"]
)
def test_a_malformed_line_is_invalid(line):
    assert read(settings(format="influx"), line) == ["invalid:malformed"]


names = st.text('ab,= \\"é#', min_size=1, max_size=6).map("x{}".format)
field_values = st.booleans() | st.integers(-(2**63), 2**63) | st.floats(-1e300, 1e300) | st.text('a,= \\"\n')


@seed(5)
@budget(max_examples=150, deadline=None, database=None)
@given(
    names,
    st.dictionaries(names, names, max_size=3),
    st.dictionaries(names, field_values, min_size=1, max_size=3),
)
def test_what_is_written_is_read_back(measurement, tags, fields):
    line = format_line(measurement, tags, fields, 5)
    expected = {"measurement": measurement, **tags, **fields, STAMP: 5}
    assert parse_lines(f"{line}\n{line}".encode(), 9) == [expected, expected]
