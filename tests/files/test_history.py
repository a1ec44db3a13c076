"""Files from other programs."""

import gzip
import io
import json
import math
import sys
from datetime import UTC, datetime
from functools import reduce
from operator import xor

import pyarrow as arrow
import pytest
from mcap.writer import CompressionType, Writer
from mcap_ros2.writer import Writer as RosWriter
from pyarrow import parquet

from kalmq.config.presets import preset
from kalmq.files import FileError
from kalmq.tools.draft import draft_config
from tests.support.decoding import S, T, settings
from tests.support.files import load, save, table

PLACES = [(T + i, 59.9 + i / 6000, -10.7) for i in range(30)]
TRACK = settings("lat", "lon", time="ts")


def gpx():
    points = "".join(
        f'<trkpt lat="{lat}" lon="{lon}"><time>{datetime.fromtimestamp(t, UTC):%FT%TZ}</time></trkpt>'
        for t, lat, lon in PLACES
    )
    head = '<?xml version="1.0"?><gpx version="1.1" xmlns="http://www.topografix.com/GPX/1/1">'
    return f"{head}<trk><trkseg>{points}</trkseg></trk></gpx>".encode()


def sentence(text):
    return f"${text}*{reduce(xor, text.encode()):02X}\r\n".encode()


def nmea():
    return b"".join(
        sentence(f"GNGGA,0915{i:02}.00,5954.{i:02}00,N,01042.0000,W,1,08,0.9,40.0,M,46.9,M,,")
        + sentence("GPGSV,1,1,00")
        + sentence(f"GNRMC,0915{i:02}.00,A,5954.{i:02}00,N,01042.0000,W,10,84.4,040326,,,A")
        for i in range(30)
    )


def columns():
    times, lats, lons = zip(*PLACES, strict=True)
    stamps = arrow.array([time * S + 1 for time in times], arrow.timestamp("ns", "Europe/Oslo"))
    file = io.BytesIO()
    data = {"device": ["car"] * 30, "ts": stamps, "lat": lats, "lon": arrow.array(lons, arrow.float32())}
    parquet.write_table(arrow.table(data), file, write_page_checksum=True, compression=None)
    return file.getvalue()


def mcap():
    writer = Writer(file := io.BytesIO(), compression=CompressionType.NONE)
    writer.start()
    channel = writer.register_channel("t/car", "json", 0)
    for time, lat, lon in PLACES:
        writer.add_message(channel, time * S, json.dumps({"ts": time, "lat": lat, "lon": lon}).encode(), 0)
    writer.finish()
    return file.getvalue()


FORMATS = {"GPX": gpx, "NMEA": nmea, "Parquet": columns, "MCAP": mcap}


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize("kind", FORMATS)
def test_a_format_is_known_by_its_content_and_drafts_a_track(tmp_path, kind, pack):
    path = save(tmp_path, pack(FORMATS[kind]()), "car")
    assert table(load(path, TRACK)) == [("car", time, pytest.approx(lat), lon) for time, lat, lon in PLACES]
    config = draft_config(path)
    assert "use: gps" in config
    assert load(path, config).devices == ["car"] * 30


@pytest.mark.parametrize("damage", ["cut", "changed"])
@pytest.mark.parametrize("kind", FORMATS)
def test_a_damaged_file_is_named_as_such(tmp_path, caplog, kind, damage):
    data = FORMATS[kind]()
    at = len(data) // 5 + 30
    path = save(
        tmp_path, data[: len(data) // 2 + 20] if damage == "cut" else data[:at] + b"<&" * 20 + data[at + 40 :]
    )
    if kind == "NMEA":
        assert 10 < len(load(path, TRACK)) <= 30
        assert "NMEA sentence is damaged or cut short" in caplog.text
    else:
        with pytest.raises(FileError, match=f"the {kind} file is damaged or cut short"):
            load(path, TRACK)


@pytest.mark.parametrize(("kind", "module"), [("Parquet", "pyarrow"), ("MCAP", "mcap.reader")])
def test_a_missing_extra_gives_the_command_that_installs_it(tmp_path, monkeypatch, kind, module):
    path = save(tmp_path, FORMATS[kind]())
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(FileError, match=rf"pip install '\.\[{kind.lower()}\]'"):
        load(path, TRACK)


def test_the_gps_preset_reads_nmea_with_its_speed_in_metres_a_second(tmp_path):
    readings = load(save(tmp_path, nmea()), preset("gps").text)
    assert pytest.approx(18520 / 3600) in readings.values[0].tolist()


def test_nmea_without_a_fix_gives_no_reading_and_goes_on_past_midnight(tmp_path):
    text = "GPGGA,{},5954.0,N,01042.0,E,{},08,0.9,40.0,M,,M,,"
    lines = [sentence("GPZDA,235958,04,03,2026,,")]
    lines += [
        b"12:00 " + sentence(text.format(*pair)) for pair in (("235959", 1), ("000000", 0), ("000001", 1))
    ]
    midnight = datetime(2026, 3, 5, tzinfo=UTC).timestamp()
    assert [row[1] - midnight for row in table(load(save(tmp_path, b"".join(lines)), TRACK))] == [-1, 1]


def test_ros_2_messages_are_read_by_their_fields(tmp_path):
    writer = RosWriter(file := io.BytesIO())
    schema = writer.register_msgdef("x/Range", "builtin_interfaces/Time stamp\nfloat64[] ranges")
    writer.write_message("/t/a", schema, {"stamp": {"sec": T, "nanosec": S // 2}, "ranges": [1.5, 2]}, T * S)
    writer.finish()
    data = settings("ranges[0]", time="stamp", topic="/t/{device}")
    assert table(load(save(tmp_path, file.getvalue()), data)) == [("a", T + 0.5, 1.5)]


def cells(tmp_path, *values, **field):
    text = "ts;v\n" + "".join(f"{time};{value}\n" for time, value in enumerate(values))
    return (
        load(save(tmp_path, text), settings(fields={"v": field}, time="ts", topic="t")).values[:, 0].tolist()
    )


def test_a_unit_in_a_cell_is_converted_to_that_of_the_field(tmp_path):
    assert cells(tmp_path, "68 °F", "", "21,5°C", to="degC") == [20, 21.5]
    assert cells(tmp_path, "800 W", "1.2 kW") == [800, 1200]
    assert cells(tmp_path, "1", "2", "3 m") == [1, 2]


@pytest.mark.parametrize("last", ["900", "2.1 Mil", "3 kg"])
def test_cells_whose_units_do_not_go_together_get_the_advice_to_export_plain_numbers(tmp_path, last):
    with pytest.raises(FileError, match=r":4: .*without formatting"):
        cells(tmp_path, "1.2 K", "1.5 K", last)


def test_a_last_row_that_is_cut_short_is_told_and_not_read(tmp_path, caplog):
    path = save(tmp_path, "ts,v,device\n1,20.5,a\n2,20.6,a\n3,2")
    assert len(load(path)) == 2
    assert ":4: the last row is cut short" in caplog.text


def test_a_long_table_with_the_newest_row_first_is_turned_round_and_a_log_gets_a_hint(tmp_path, caplog):
    rows = [(T - i, math.sin(i)) for i in range(5000)]
    text = "ts,v,device\n" + "".join(f"{time},{value},a\n" for time, value in rows)
    assert table(load(save(tmp_path, text))) == [("a", *row) for row in reversed(rows)]
    assert not caplog.text
    load(save(tmp_path, "".join(f'{{"ts": {time}, "v": 1, "device": "a"}}\n' for time, _ in rows[:9])))
    assert "Sort it by time" in caplog.text


@pytest.mark.parametrize("undated", [["091458", "091459"], ["235958", "235959", "000000"]])
def test_nmea_fixes_before_the_first_date_get_it_too(tmp_path, undated):
    dated = "091500" if undated[0] < "1" else "000001"
    lines = [sentence(f"GPGGA,{time},5954.0,N,01042.0,E,1,08,0.9,40.0,M,,M,,") for time in undated]
    lines.append(sentence(f"GPRMC,{dated},A,5954.0,N,01042.0,E,0.4,12.0,040326,,,A"))
    last = datetime.strptime(f"20260304{dated}Z", "%Y%m%d%H%M%S%z").timestamp()
    times = [row[1] - last for row in table(load(save(tmp_path, b"".join(lines)), TRACK))]
    assert times == list(range(-len(undated), 1))


def test_a_channel_whose_schema_cannot_be_read_is_left_out_alone(tmp_path, caplog, capsys):
    writer = Writer(file := io.BytesIO())
    writer.start()
    schema = writer.register_schema("x/srv/Pump_Event", "ros2msg", b"bool on\n---\nbool done")
    events, fixes = (
        writer.register_channel("/pump", "cdr", schema),
        writer.register_channel("t/car", "json", 0),
    )
    writer.add_message(events, T * S, bytes(8), 0)
    writer.add_message(fixes, T * S, json.dumps({"ts": T, "lat": 1, "lon": 2}).encode(), 0)
    writer.finish()
    assert table(load(save(tmp_path, file.getvalue()), TRACK)) == [("car", T, 1, 2)]
    assert "/pump is left out: its schema" in caplog.text
    assert "Error" not in "".join(capsys.readouterr())
