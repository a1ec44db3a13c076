import pytest
from hypothesis import given, seed, settings
from hypothesis import strategies as st

from kalmq.payloads.paths import Path, as_document, path_text


@pytest.mark.parametrize(
    ("path", "document"),
    [
        ("a.b", {"a": {"b": 7}}),
        ("a[1].b", {"a": [{"b": 1}, {"b": 7}]}),
        ("a.1.b", {"a": [{"b": 1}, {"b": 7}]}),
        ("a[-1]", {"a": [1, 7]}),
        ("[1][0]", [[1], [7]]),
        ("DS18B20-1.Temperature", {"DS18B20-1": {"Temperature": 7}}),
        ("params.temperature:0.tC", {"params": {"temperature:0": {"tC": 7}}}),
        ("Inputs/Temp A", {"Inputs/Temp A": 7}),
        ("rssi@1m", {"rssi@1m": 7}),
        ("speed [km/h]", {"speed [km/h]": 7}),
        ("air.PM2.5", {"air": {"PM2.5": 7}}),
        ("a.b", {"a": {"b": 7}, "a.b": 1}),
        ('["a.b"]', {"a": {"b": 1}, "a.b": 7}),
        ("x['a.b'].c", {"x": {"a.b": {"c": 7}}}),
        ('x."a.b"', {"x": {"a.b": 7}}),
        (r"a\.b", {"a": {"b": 1}, "a.b": 7}),
        (".", 7),
    ],
)
def test_a_path_finds_its_value(path, document):
    assert Path(path).get(as_document(document)) == 7
    assert Path(path).column([as_document(document)]) == [7]


@pytest.mark.parametrize("document", [{}, {"a": 1}, {"a": "text"}, {"a": []}, {"a": None}, {"a": {"b": 1}}])
def test_a_path_that_leads_nowhere_gives_none(document):
    assert Path("a[0]").get(document) is None


@pytest.mark.parametrize("text", ["", "a..b", "a.", 'a["b', "a[0]b", "a\\", "\0time"])
def test_a_bad_path_is_refused(text):
    with pytest.raises(ValueError, match="is not a path"):
        Path(text)


@seed(4)
@settings(max_examples=300, deadline=None, database=None)
@given(st.lists(st.text("ab0.[]\\\"'-: /\n") | st.integers(0, 3), min_size=1, max_size=4))
def test_any_keys_can_be_written_as_a_path(steps):
    value = 7
    for step in reversed(steps):
        value = [0] * step + [value] if isinstance(step, int) else {step: value}
    assert Path(path_text(steps)).get(as_document(value)) == 7
