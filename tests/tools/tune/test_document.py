"""Numbers change, and nothing else in the user's file does."""

import pytest

from kalmq.config.loader import parse_yaml
from kalmq.tools.document import Document, format_number


@pytest.mark.parametrize(
    ("before", "after"),
    [
        (
            "# Søren's\na:\n    std:   0.3   # m\n\nb: ${B:-x}\n",
            "# Søren's\na:\n    std:   1.5   # m\n\nb: ${B:-x}\n",
        ),
        ("a: {x: 1,  std: '0.3'}", "a: {x: 1,  std: 1.5}"),
        ("a:\r\n  x: 1\r\n  std: 3e-1\r\n", "a:\r\n  x: 1\r\n  std: 1.5\r\n"),
        ("b: &s 0.3\na: {std: *s}", "b: &s 1.5\na: {std: *s}"),
        ("b: &b {std: 0.3}\na: {<<: *b}", "b: &b {std: 1.5}\na: {<<: *b}"),
        ("b: &b {std: 0.3}\na: {<<: *b, std: 2}", "b: &b {std: 0.3}\na: {<<: *b, std: 1.5}"),
        ("a:\n  std: |\n    0.3\nb: 1\n", "a:\n  std: 1.5\nb: 1\n"),
        ("a: {use: gps, topic: t}", "a: {use: gps, std: 1.5, topic: t}"),
        ("a:\n  use: gps  # ours\n  topic: t\n", "a:\n  use: gps  # ours\n  std: 1.5\n  topic: t\n"),
        ("a:\r\n  use: gps\r\nb: 1", "a:\r\n  use: gps\r\n  std: 1.5\r\nb: 1"),
        ("a:\n  use: gps", "a:\n  use: gps\n  std: 1.5"),
        ("b: &u gps\na:\n  use: *u\n", "b: &u gps\na:\n  std: 1.5\n  use: *u\n"),
        ("b: &b {use: gps}\na:\n  <<: *b\n", "b: &b {use: gps}\na:\n  std: 1.5\n  <<: *b\n"),
    ],
)
def test_sets_one_number(before, after):
    assert Document(before).with_values({("a", "std"): 1.5}) == after
    assert parse_yaml(after, name="test")[0]["a"]["std"] == 1.5


def test_adds_several_keys_to_one_block():
    text = Document("a: {use: unicycle}").with_values({("a", "noise"): 1.0, ("a", "heading_noise"): 2.0})

    assert parse_yaml(text, name="test")[0] == {"a": {"use": "unicycle", "noise": 1, "heading_noise": 2}}


def test_aliases_share_a_place():
    document = Document("a: {std: &s 1}\nb: {std: *s}\nc: {std: 1}")

    assert document.place(("a", "std")) == document.place(("b", "std")) != document.place(("c", "std"))


def test_numbers_are_short_and_valid_in_any_yaml():
    assert [format_number(value) for value in (2.0, 0.123, 1e-5, 2.5e-7)] == [
        "2",
        "0.123",
        "1.0e-05",
        "2.5e-07",
    ]


def test_adds_a_missing_block_and_turns_a_setting_off():
    values = {("s", "offsets", "a"): 0.5, ("s", "offsets", "07"): -1, ("s", "bias_std"): None}
    found = Document("s:\n  use: range\n  bias_std: 2  # why\n").with_values(values)
    assert found == 's:\n  use: range\n  offsets: {a: 0.5, "07": -1}\n  bias_std: null  # why\n'
