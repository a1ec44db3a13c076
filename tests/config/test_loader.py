"""YAML as people write and save it, and errors that give file, line and remedy."""

import copy
import pickle

import pytest

from kalmq.config.errors import ConfigError
from kalmq.config.loader import load_config, parse_config
from kalmq.models.resolve import resolve
from kalmq.payloads.decode.decoder import Decoder
from tests.support.decoding import batch, reasons, rows
from tests.support.files import save

TEXT = """\
# Kühlraum, 4 °C
filters:
  rooms:
    model:
      states:
        x: {noise: 1e-3}
    sensors:
      probe:
        topic: küche/{device}
        fields:
          v: {measures: x, std: 0.5}
"""


def with_sensor(*lines):
    return TEXT + "".join(f"        {line}\n" for line in lines)


def decode(text, *items):
    config = parse_config(text)
    return Decoder(config, resolve(config)).decode(batch(*items))


FORMS = {
    "byte-order mark": TEXT.encode("utf-8-sig"),
    "utf-16": TEXT.encode("utf-16"),
    "windows-1252": TEXT.encode("cp1252"),
    "one stray byte": TEXT.encode().replace("°".encode(), b"\xb0"),
    "crlf": TEXT.replace("\n", "\r\n"),
    "no-break spaces": TEXT.replace("  ", "\u00a0\u00a0").replace(": ", ":\u00a0"),
    "document marks": f"---\n{TEXT}...\n",
    "numbers in quotes": TEXT.replace("1e-3", '"0.001"'),
    "capital exponent": TEXT.replace("1e-3", "1.0E-03"),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_what_the_clean_file_gives(tmp_path, form):
    rooms = load_config(save(tmp_path, FORMS[form])).filters["rooms"]
    assert rooms == parse_config(TEXT).filters["rooms"]
    assert (rooms.model.states["x"].noise, rooms.sensors["probe"].topic) == (0.001, "küche/{device}")


@pytest.mark.parametrize("name", ["007", "no", "ON", "1e3", "12e345", "1.10", "0x1F", "12:30", "2026-03-04"])
def test_an_id_stays_as_it_is_written(name):
    text = with_sensor(f"device: {{only: [{name}], rename: {{{name}: {name}}}}}", f"where: {{fw: {name}}}")
    decoded = decode(text, (f"küche/{name}", {"v": 1, "fw": name}), ("küche/7", {"v": 1, "fw": name}))
    assert [row.device for row in rows(decoded)] == [name]
    assert reasons(decoded) == ["ignored:not_selected"]


def test_a_number_in_a_condition_also_matches_as_a_number():
    decoded = decode(with_sensor("where: {fw: 1.10}"), *(("küche/a", {"v": v, "fw": v}) for v in (1.1, 1.11)))
    assert [row.values for row in rows(decoded)] == [[1.1]]


def test_no_is_off_where_a_switch_is_expected():
    text = TEXT + "    gate: no\n    publish: {retain: yes, covariance: Off, rejected: no}\n"
    rooms = parse_config(text).filters["rooms"]
    assert (rooms.gate, rooms.publish.retain, rooms.publish.covariance) == (None, True, False)
    assert rooms.publish.rejected is None


def test_a_librarys_options_survive_being_copied():
    config = parse_config(with_sensor("use: direct", "std: 1e-3"))
    for twin in (copy.deepcopy(config), pickle.loads(pickle.dumps(config))):
        assert twin.filters["rooms"].sensors["probe"].model_extra == {"std": 0.001}


def test_the_environment_fills_in_values_but_cannot_add_keys(monkeypatch):
    monkeypatch.setenv("STD", "0.25")
    monkeypatch.setenv("ID", "a: b #c")
    monkeypatch.delenv("LATE", raising=False)
    text = with_sensor("device:", "  id: ${ID}/$${ID}").replace("0.5", '"${STD}"')
    rooms = parse_config(text + "    lateness: ${LATE:-1h30m}  # ${LATE}\n").filters["rooms"]
    probe = rooms.sensors["probe"]
    assert (probe.fields["v"].std, probe.device.id, rooms.lateness) == (0.25, "a: b #c/${ID}", 5400)


def test_a_block_can_be_merged_and_overridden():
    text = TEXT.replace("probe:", "probe: &probe") + "      spare:\n        <<: *probe\n        topic: b\n"
    sensors = parse_config(text).filters["rooms"].sensors
    assert (sensors["spare"].topic, sensors["spare"].fields) == ("b", sensors["probe"].fields)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("sensors:", "sensor:", r'7: unknown key "sensor" in filters.rooms. Did you mean "sensors"\?$'),
        ("std:", "sdt:", r'11: unknown key "sdt" .* Did you mean "std"\?$'),
        ("        topic: küche/{device}\n", "", r'8: .*probe needs "topic". Add it.$'),
        ("0.5", "0,5", "11: .*decimal comma"),
        ("{noise: 1e-3}", "\n          noise: 0,001", "7: .*decimal comma"),
        ("    model:", "    gate: 0,99\n    model:", "4: .*decimal comma"),
        ("    model:", "\tmodel:", "4: not valid YAML.*Indent with spaces"),
        ("    model:", "    lateness: soon\n    model:", '4: .*"soon" is not a duration. Write it like'),
        ("    model:", "    estimator: kf\n    model:", "4: .*'ekf', 'ukf' or 'particle'"),
        ("    sensors:", "    model: {}\n    sensors:", '7: "model" is given twice'),
        ("küche/{device}", "{device}/up", "9: not valid YAML.*put quotes around"),
        ("küche/{device}", "“küche/{device}”", "9: .*curly quotes"),
        ("küche/{device}", "${KALMQ_UNSET}", "9: the environment variable KALMQ_UNSET is not set. Set it"),
        ("{noise: 1e-3}", "&x {noise: *x}", "1: .*an alias holds itself"),
        (TEXT, "", '1: the file needs "filters"'),
        (TEXT, "- a", "1: the file must be a block"),
    ],
)
def test_an_error_gives_file_line_and_remedy(old, new, message):
    with pytest.raises(ConfigError, match=f"^rooms.yaml:{message}"):
        parse_config(TEXT.replace(old, new), name="rooms.yaml")


def test_all_faults_are_told_at_once_and_no_secret_with_them():
    with pytest.raises(ConfigError) as error:
        parse_config(TEXT + "    gate: 2\nmqtt:\n  pasword: hunter2\n", name="f")
    assert [line.split(":")[1] for line in str(error.value).splitlines()] == ["12", "14"]
    assert "hunter2" not in str(error.value)


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(ConfigError, match=r"absent\.yaml: cannot be read"):
        load_config(tmp_path / "absent.yaml")
