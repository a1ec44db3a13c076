"""`kalmq init --update`: the user's text stays, and only what is new is added."""

from difflib import ndiff

import pytest

from kalmq.config.errors import ConfigError
from kalmq.config.loader import parse_yaml
from kalmq.tools.draft import Existing, draft_config, update_config
from tests.support.decoding import T
from tests.support.files import entry, json_lines, replay, save
from tests.support.homes import home

DESK = entry({"temperature": 21, "humidity": 40}, T, "zigbee2mqtt/desk")
AIR = entry({"co2": 600}, T, "zigbee2mqtt/air")
WELL = entry({"depth": 3}, T, "garden/well")
BY_HAND = """\
# Mine.
filters:
  hall:   # the first
    model: {use: random_walk, axes: temperature, noise: auto}
    publish: {topic: "smooth/{device}"}
    sensors:
      one:
        topic: farm/north/air
        device: {id: north}
        fields:
          temp: {measures: temperature, std: auto}

# The rest.
log: {level: debug}"""


def update(directory, text, lines):
    updated = update_config(Existing(text, "kalmq.yaml"), save(directory, json_lines(*lines)))
    assert not [line for line in ndiff(text.splitlines(), updated.splitlines()) if line[0] == "-"]
    assert update_config(Existing(updated, "kalmq.yaml"), directory / "data") == updated
    return updated


def followed(directory, text, lines):
    return sorted((one["device"], *one["state"]) for one in replay(directory, text, lines).estimates)


def test_what_a_draft_was_made_from_adds_nothing_even_without_its_notes(tmp_path):
    lines = [entry(payload, T + i, topic, retained=kept) for i, (topic, payload, kept) in enumerate(home())]
    text = draft_config(save(tmp_path, json_lines(*lines))).partition("# What you remove")[0]
    assert update(tmp_path, text, lines) == text


@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_a_new_quantity_joins_its_filter_and_a_removed_one_stays_out(tmp_path, newline):
    draft = draft_config(save(tmp_path, json_lines(DESK)))
    edited = newline.join(line for line in draft.split("\n") if "humidity: {" not in line)
    text = update(tmp_path, edited, [DESK, AIR, WELL])
    filters = parse_yaml(text, name="updated")[0]["filters"]
    assert (list(filters), list(filters["zigbee"]["quantities"])) == (
        ["zigbee", "depth"],
        ["temperature", "co2"],
    )
    assert text.count("\n") == text.count(newline)
    assert followed(tmp_path, text, [DESK, AIR, WELL]) == [
        ("air", "co2"),
        ("desk", "temperature"),
        ("well", "depth"),
    ]


def test_a_topic_that_is_read_already_is_not_read_twice_and_kalmqs_own_not_at_all(tmp_path):
    lines = [entry({"temp": 20}, T, f"farm/{name}/air") for name in ("north", "south")]
    text = update(tmp_path, BY_HAND, [*lines, entry({"state": {"temperature": 20}}, T, "smooth/north")])
    assert followed(tmp_path, text, lines) == [("north", "temperature"), ("south", "temp")]
    assert text.index("  temp:\n") < text.index("# The rest.")
    assert text.count("smooth/") == 1


def test_a_new_name_inside_the_payload_is_added(tmp_path):
    lines = [
        entry({"path": name, "value": 6}, T + i, "boat") for i, name in enumerate(["depth", "wind", "speed"])
    ]
    draft = draft_config(save(tmp_path, json_lines(*lines[:2]))).partition("# What you remove")[0]
    text = update(tmp_path, draft, lines)
    assert followed(tmp_path, text, lines) == [("boat", "depth"), ("boat", "speed"), ("boat", "wind")]


def test_quantities_in_a_list_get_a_filter_beside_them(tmp_path):
    text = "filters:\n  zigbee:\n    quantities: [temperature]\n    sensors: "
    text += "{r: {topic: 'zigbee2mqtt/{device#}'}}\n"
    assert followed(tmp_path, update(tmp_path, text, [DESK]), [DESK]) == [
        ("desk", "humidity"),
        ("desk", "temperature"),
    ]


def test_a_file_that_the_shell_has_emptied_is_named_as_such():
    with pytest.raises(ConfigError, match="is empty"):
        Existing("", "kalmq.yaml")
