"""`replay -o`, and DataFrames."""

import csv
import io
import json
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

import kalmq
from kalmq.config.errors import ConfigError
from kalmq.replay.replay import ReplayOptions, replay_file
from tests.support.decoding import T
from tests.support.files import entry, replay

CONFIG = """
filters:
  vans:
    model: {use: random_walk, geographic: true, noise: 5}
    sensors: {gps: {use: gps, topic: "vans/{device}", time: ts}}
  rooms:
    model: {use: random_walk, axes: temperature}
    sensors: {wall: {use: direct, topic: "rooms/{device}", time: ts}}
"""
FORMULA = '=HYPERLINK("x")'
LINES = [entry({"ts": T + t, "lat": 60 + t / 1e5, "lon": 10}, topic="vans/<Å>") for t in (0, 2.5, 1)]
LINES += [entry({"ts": T, "temperature": 20}, topic=f"rooms/{FORMULA}")]


@pytest.fixture
def write(tmp_path):
    estimates = replay(tmp_path, CONFIG, LINES).estimates

    def run(name, config=CONFIG):
        options = ReplayOptions(results=tmp_path / name)
        replay_file(kalmq.parse_config(config), tmp_path / "data", io.BytesIO(), options)
        return tmp_path / name, estimates

    return run


def test_csv_has_the_estimates_and_keeps_a_formula_as_text(write):
    path, estimates = write("out.csv")
    rows = list(csv.DictReader(path.read_text("utf-8-sig").splitlines()))
    assert [row["device"] for row in rows] == ["<Å>"] * 3 + [f"'{FORMULA}"]
    assert [float(row["lat"]) for row in rows[:3]] == [one["lat"] for one in estimates[:3]]
    assert [row["time"] for row in rows[:2]] == ["2026-03-04T09:15:00Z", "2026-03-04T09:15:02.500000Z"]
    assert [rows[3][key] for key in ("lat", "temperature", "temperature_std")] == ["", "20.0", "1.0"]


def test_parquet_and_a_dataframe_hold_the_same(write, tmp_path):
    path, estimates = write("out.parquet")
    frame = kalmq.fuse(kalmq.parse_config(CONFIG), tmp_path / "data")
    pd.testing.assert_frame_equal(pd.read_parquet(path), frame)
    assert [time.timestamp() for time in frame["time"]] == [one["time"] for one in estimates]
    assert frame["lon_std"][2] == estimates[2]["std"]["lon"]


def test_tracks_have_each_time_once_with_its_correction(write):
    path, estimates = write("out.geojson")
    (feature,) = json.loads(path.read_text())["features"]
    assert feature["geometry"]["coordinates"] == [[estimates[i]["lon"], estimates[i]["lat"]] for i in (0, 2)]
    root = ElementTree.parse(write("out.gpx")[0])
    assert root.find("{*}trk/{*}name").text == "<Å>"
    assert [float(point.get("lat")) for point in root.findall(".//{*}trkpt")] == [
        estimates[i]["lat"] for i in (0, 2)
    ]


@pytest.mark.parametrize(
    ("name", "config", "words"),
    [
        ("out.xlsx", CONFIG, r"Choose from: \.csv"),
        ("out.gpx", "filters:\n" + CONFIG[CONFIG.index("  rooms") :], "geographic"),
        ("out.csv", CONFIG.replace("{device}", "x/{device}"), "nothing in the file"),
    ],
)
def test_a_failure_leaves_an_earlier_file_as_it_was(write, tmp_path, name, config, words):
    (tmp_path / name).write_text("precious")
    with pytest.raises(ConfigError, match=words):
        write(name, config)
    assert (tmp_path / name).read_text() == "precious"
    assert not list(tmp_path.glob(".*"))


def test_a_dataframe_is_read_by_its_columns_and_its_index():
    config = kalmq.parse_config(
        "filters: {f: {model: {use: constant}, sensors: {s: {use: direct, topic: 'r/{device}', time: time}}}}"
    )
    index = pd.date_range("2026-03-04 10:15", periods=4, freq="min", tz="Europe/Oslo")
    frame = pd.DataFrame({"device": 7, "level": np.array([1, np.nan, 3, 5], np.float32)}, index)
    found = kalmq.fuse(config, frame)
    assert found["level"].tolist() == pytest.approx([1, 2, 3])
    assert (found["time"].tolist(), set(found["device"])) == (index[[0, 2, 3]].tolist(), {"7"})
    assert kalmq.fuse(config, frame, smooth=True)["level"].tolist() == pytest.approx([3] * 3)
