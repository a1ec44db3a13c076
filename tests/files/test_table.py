"""CSV and TSV as spreadsheets and people save them."""

import pytest

from kalmq.files import FileError
from kalmq.files.source import BATCH_LINES
from tests.support.decoding import S, T, settings
from tests.support.files import load, save, table

CLEAN = "ts,device,v\n2026-03-04 09:15:00,007,21.5\n2026-03-04 09:16:00,Küche,-1234.25\n"
EXPECTED = [("007", T, 21.5), ("Küche", T + 60, -1234.25)]
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
FORMS = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "unicode text": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "windows-1252": CLEAN.encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "line ends translated twice": CLEAN.replace("\n", "\r\r\n"),
    "dos end of file": CLEAN + "\x1a",
    "dos end of file on a line of its own": CLEAN + "\x1a\r\n",
    "no last line end": CLEAN.rstrip(),
    "tabs": CLEAN.replace(",", "\t"),
    "decimal commas": SEMICOLONS,
    "digit groups": SEMICOLONS.replace("1234", "1.234"),
    "spaces as groups": SEMICOLONS.replace("1234", "1\u00a0234"),
    "quoted decimal commas": CLEAN.replace("21.5", '"21,5"').replace("-1234.25", '"-1234,25"'),
    "quoted groups": CLEAN.replace("-1234.25", '"-1,234.25"'),
    "declared separator": "sep=;\n" + SEMICOLONS,
    "blank rows": "\n" + CLEAN.replace("\n", "\n\n,,\n  \n"),
    "title": "Cold room log, March 2026\nExported: 2026-03-05\n\n" + CLEAN,
    "padded title": "Cold room log;;\n;;\n" + SEMICOLONS,
    "header in another case": CLEAN.replace("ts,device,v", " TS , Device,V "),
    "header as a comment": "# " + CLEAN,
    "header again": CLEAN.replace("21.5\n", "21.5\nts,device,v\n"),
    "spaces after commas": CLEAN.replace(",", ", "),
    "empty last column": CLEAN.replace("\n", ",\n"),
    "id as a formula": CLEAN.replace("007", '="007"'),
    "dotted dates": SEMICOLONS.replace("2026-03-04", "04.03.2026"),
    "a note over two lines": CLEAN.replace("v\n", "v,note\n").replace("21.5", '21.5,"door,\nopen"'),
}


@pytest.mark.parametrize("name", ["data.csv", "data"])
@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_what_the_clean_file_gives(tmp_path, form, name):
    assert table(load(save(tmp_path, FORMS[form], name))) == EXPECTED


def test_a_header_may_be_written_as_words(tmp_path):
    path = save(tmp_path, "Time Stamp;Air Temp\n5;2,5\n")
    found = load(path, settings("air_temp", time="timestamp"), topic="t/x")
    assert table(found) == [("x", 5, 2.5)]


def test_an_ambiguous_date_stops_until_the_format_settles_it(tmp_path):
    path = save(tmp_path, "ts,device,v\n13/02/2026 09:15,a,1\n03/04/2026 09:15,a,2\n")
    with pytest.raises(FileError, match=r"data:3: .*the day or the month may come first.*format:"):
        load(path)
    found = load(path, settings(time={"field": "ts", "format": "%d/%m/%Y %H:%M"}))
    assert table(found) == [("a", T - 19 * 86400, 1), ("a", T + 30 * 86400, 2)]


def test_an_ambiguous_number_stops_until_the_option_settles_it(tmp_path):
    path = save(tmp_path, "ts;device;v\n1;a;7\n2;a;1.234\n")
    with pytest.raises(FileError, match=r'data:3: "1.234" in the column "v" is ambiguous.*--decimal'):
        load(path)
    assert table(load(path, decimal="."))[1] == ("a", 2, 1.234)
    assert table(load(path, decimal=","))[1] == ("a", 2, 1234)


def test_a_spreadsheets_day_numbers_are_not_silently_taken_for_seconds(tmp_path, caplog):
    path = save(tmp_path, "ts,device,v\n46085.385416667,a,1\n")
    assert table(load(path, settings(time={"field": "ts", "format": "spreadsheet"}))) == [("a", T, 1)]
    assert not caplog.text
    load(path)
    assert '"format: spreadsheet" or "unit: s"' in caplog.text


def test_a_bad_row_is_told_by_its_line_and_the_rest_goes_on(tmp_path, caplog):
    rows = ["Title", "ts,device,v", "1,a,1", "2,a,#DIV/0!", "3,a,2,5", "4,,1", '5,a,"1', "6,a,", "7,a,7"]
    assert table(load(save(tmp_path, "\n".join(rows)))) == [("a", 1, 1), ("a", 7, 7)]
    assert sorted(message.split(":")[1] for message in caplog.messages) == ["4", "5", "6", "7"]


def test_lines_keep_their_numbers_and_cells_their_breaks_across_batches(tmp_path, caplog):
    rows = ["ts,device,v,note", *(f"{i},a,{i}," for i in range(2, 2 * BATCH_LINES + 50))]
    rows[BATCH_LINES - 1] += '"one\ntwo"'
    found = load(save(tmp_path, "\n".join([*rows, "9999,a,high,"])))
    assert found.values[:, 0].tolist() == list(range(2, 2 * BATCH_LINES + 50))
    assert [message.split(":")[1] for message in caplog.messages] == [str(len(rows) + 2)]


def test_a_table_without_a_header_needs_its_columns_named(tmp_path):
    path = save(tmp_path, "5,000101,-71,9\n6,000101,-72,9\n")
    with pytest.raises(FileError, match="--columns"):
        load(path)
    assert table(load(path, columns="ts,device,v")) == [("000101", 5, -71), ("000101", 6, -72)]


def test_two_columns_that_could_be_the_same_are_refused(tmp_path):
    with pytest.raises(FileError, match='columns 3 and 4 could both be "air_temp"'):
        load(save(tmp_path, "ts,device,Air Temp,AIR-TEMP\n1,a,2,3\n"), settings("air_temp", time="ts"))


def test_a_table_of_messages_has_topic_payload_and_arrival(tmp_path):
    found = load(save(tmp_path, f'Time,Topic,Payload\n{T},t/a,"{{""v"": 2}}"\n{T + 1},t/b,3\n'), settings())
    assert table(found) == [("a", T, 2), ("b", T + 1, 3)]
    assert found.received.tolist() == [T * S, (T + 1) * S]


def test_a_missing_column_is_named_beside_those_that_are_there(tmp_path, caplog):
    with pytest.raises(FileError, match="nothing in the file gives a reading"):
        load(save(tmp_path, "ts,device,celsius\n1,a,2\n"))
    assert "has no column for: v. The columns are: ts, device, celsius" in caplog.text
