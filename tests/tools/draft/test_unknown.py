"""`kalmq init --from`: the draft finds what the file was made with, and replays it."""

import numpy as np
import pytest

from kalmq.config.loader import parse_yaml
from kalmq.files import FileError
from kalmq.tools.draft import draft_config
from tests.support.decoding import S, T
from tests.support.files import entry, json_lines, load, replay, save, table


def draft(directory, content):
    text = draft_config(save(directory, content if isinstance(content, str) else json_lines(*content)))
    return text, parse_yaml(text, name="draft")[0]["filters"]


def only_sensor(block):
    (sensor,) = block["sensors"].values()
    return sensor


def walk(count, seed=0, noise=0.05, std=0.3, period=10):
    generator = np.random.default_rng(seed)
    steps = generator.normal(0, noise * period**0.5, count)
    return (20 + np.cumsum(steps) + generator.normal(0, std, count)).round(3).tolist()


def test_topics_device_time_fields_and_noise(tmp_path):
    lines = [
        entry({"seq": i, "at": (T + 10 * i) * 1000, "DS-1": {"Temp": v}}, T + 10 * i + 1, f"farm/{name}/air")
        for seed, name in enumerate(["north", "south"])
        for i, v in enumerate(walk(600, seed))
    ]
    lines[5]["payload"]["DS-1"]["Temp"] = -127
    lines += [entry("online", T, "farm/north/status"), entry({"state": {"x": 1}}, T, "fused/f/north")]
    text, filters = draft(tmp_path, lines)
    assert list(filters) == ["temp"]
    sensor = only_sensor(filters["temp"])
    assert (sensor["topic"], sensor["time"]) == ("farm/{device}/air", "at")
    assert sensor["fields"]["DS-1.Temp"]["std"] == filters["temp"]["model"]["noise"] == "auto"
    result = replay(tmp_path, text, lines)
    assert result.outcomes["ignored"] == 1
    assert [row["nis_mean"] for row in result.report["sensors"]] == pytest.approx([1, 1], abs=0.25)


def test_bare_values_get_their_quantity_from_the_topic(tmp_path):
    text = "".join(
        f"{node}/{quantity}/state {value}\n"
        for value in walk(20)
        for node in ("hall", "shed")
        for quantity in ("temperature", "humidity")
    )
    config, filters = draft(tmp_path, text)
    assert {name: only_sensor(block)["topic"] for name, block in filters.items()} == {
        name: f"{{device}}/{name}/state" for name in ("temperature", "humidity")
    }
    assert load(tmp_path / "data", config).devices == ["hall", "shed"] * 20


def test_a_spreadsheet_with_the_device_in_a_column(tmp_path):
    values = walk(40)
    rows = [f"04.03.2026;09:15:{i:02};00{i % 2};{str(v).replace('.', ',')}" for i, v in enumerate(values)]
    config, _ = draft(tmp_path, "\n".join(["Export;;;", "Date;Time;Sensor ID;Level (m)", *rows]))
    assert table(load(tmp_path / "data", config)) == [(f"00{i % 2}", T + i, v) for i, v in enumerate(values)]


@pytest.mark.parametrize("layout", ["{:02}/03/2026 09:15", "03/{:02}/2026 09:15"])
def test_later_dates_tell_whether_the_day_comes_first(tmp_path, caplog, layout):
    rows = [f"{layout.format(day)},{value}" for day, value in enumerate(walk(20), 4)]
    config, _ = draft(tmp_path, "\n".join(["time,level", *rows]))
    assert load(tmp_path / "data", config).time.tolist() == [(T + 86400 * i) * S for i in range(20)]
    assert not caplog.text


def test_dates_that_stay_ambiguous_get_a_warning(tmp_path, caplog):
    config, _ = draft(tmp_path, "time,level\n03/04/2026 09:15,1\n03/04/2026 09:16,2\n03/04/2026 09:17,1\n")
    assert "the day or the month may come first" in caplog.text
    assert "the day or the month may come first" in config


def test_local_time_is_noticed_by_the_arrivals(tmp_path, caplog):
    lines = [entry({"Time": f"2026-03-04T10:15:{i:02}", "v": v}, T + i) for i, v in enumerate(walk(30))]
    assert "time" not in only_sensor(*draft(tmp_path, lines)[1].values())
    assert "1.0 hours from the arrival time" in caplog.text


def test_a_fix_that_rows_repeat_is_taken_once(tmp_path):
    rows = [f"{T + i / 10},{51 + i // 10 * 1e-5},13.7" for i in range(100)]
    config, filters = draft(tmp_path, "\n".join(["time,latitude,longitude", *rows]))
    assert only_sensor(filters["position"])["use"] == "gps"
    result = replay(tmp_path, config, (tmp_path / "data").read_text())
    assert result.outcomes == {"fused": 10, "ignored": 90}


@pytest.mark.parametrize(
    "payload",
    [
        lambda t, v: [{"bn": "k:", "bt": t, "n": "temp", "v": v}],
        lambda t, v: f"climate,site=a temp={v} {t * S}",
        lambda t, v: {"id": "k", "readings": [{"ts": t, "temp": v}]},
        lambda t, v: {"ts": t, 'a.b "c": ${d} #e': str(v)},
    ],
    ids=["senml", "influx", "batch", "awkward key"],
)
def test_other_payloads(tmp_path, payload):
    values = walk(20)
    config, _ = draft(tmp_path, [entry(payload(T + i, value)) for i, value in enumerate(values)])
    assert [row[1:] for row in table(load(tmp_path / "data", config))] == list(enumerate(values, T))


def test_a_file_without_numbers_shows_what_it_has(tmp_path):
    with pytest.raises(FileError, match=r"(?s)found no numbers to follow.*t/a  online"):
        draft(tmp_path, [entry("online")])


@pytest.mark.parametrize("key", ["session_key_id", "join_id", "correlation_id"])
def test_an_id_that_changes_with_each_session_is_not_the_devices(tmp_path, key):
    lines = [
        entry({key: f"k{i // 10}", "ts": T + i, "v": v}, topic="lora/n1/up") for i, v in enumerate(walk(30))
    ]
    assert replay(tmp_path, draft(tmp_path, lines)[0], lines).last.keys() == {"n1"}


@pytest.mark.parametrize(
    ("topic", "payload", "device"),
    [("garden/tank/level", 1.5, "tank"), ("office/co2", 600, "office"), ("rooms/hall", {"lux": 3}, "hall")],
)
def test_a_lone_device_is_named_from_its_topic(tmp_path, topic, payload, device):
    lines = [entry(payload, T, topic)]
    assert replay(tmp_path, draft(tmp_path, lines)[0], lines).last.keys() == {device}


def test_signal_strength_is_followed_only_if_there_is_nothing_else(tmp_path):
    lines = [entry({"rssi": -v, "uptime": 7 * i}, T + i, "tags/a") for i, v in enumerate(walk(30))]
    assert list(draft(tmp_path, lines)[1]) == ["rssi"]
    assert list(draft(tmp_path, [*lines, entry(2.5, T, "well/depth")])[1]) == ["depth"]
