"""Where the bytes come from: gzip, standard input, and files too large to hold."""

import gzip
import io
import os
import pty
import sys
import tracemalloc

import pytest

from kalmq.config.loader import validate_config
from kalmq.files import FileError, FileOptions, ReadingFile, source
from kalmq.models.resolve import resolve
from tests.support.decoding import settings
from tests.support.files import entry, json_lines, load, save, table

TEXT = "ts,device,v\r\n" + "".join(f"{i},Kühl,{i}.5\r\n" for i in range(1, 300))
EXPECTED = [("Kühl", i, i + 0.5) for i in range(1, 300)]


@pytest.mark.parametrize(
    "content", [TEXT.encode(), gzip.compress(TEXT.encode("utf-16"))], ids=["plain", "gz"]
)
def test_standard_input(monkeypatch, content):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(content)))
    assert table(load("-")) == EXPECTED


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize("size", [1, 7, 64])
def test_the_result_does_not_depend_on_where_blocks_end(tmp_path, monkeypatch, caplog, encoding, size):
    monkeypatch.setattr(source, "_BLOCK_BYTES", size)
    assert table(load(save(tmp_path, f"{TEXT}300,a,x".encode(encoding)))) == EXPECTED
    assert "data:301: " in caplog.text


def test_gzip_is_known_by_its_content_and_used_up_to_a_cut(tmp_path, caplog):
    packed = gzip.compress(TEXT.encode())
    assert table(load(save(tmp_path, packed))) == EXPECTED
    for cut in range(len(packed) - 200, len(packed) - 190):
        found = table(load(save(tmp_path, packed[:cut])))
        assert len(found) > 200
        assert found == EXPECTED[: len(found)]
    assert "cut short" in caplog.text


def test_a_log_that_was_emptied_under_its_writer_loses_one_line(tmp_path):
    line = json_lines(entry({"ts": 1, "v": 2}))
    assert table(load(save(tmp_path, "\0" * 101 + "\n" + line * 2))) == [("a", 1, 2)] * 2


def test_windows_text_may_begin_far_into_a_file_of_utf_8(tmp_path):
    found = table(load(save(tmp_path, (TEXT * 60).encode() + "300,Kühl,1\r\n".encode("cp1252"))))
    assert {device for device, *_ in found} == {"Kühl"} and found[-1] == ("Kühl", 300, 1)


def test_another_code_page_can_be_named(tmp_path, caplog):
    path = save(tmp_path, "ts,device,v\n1,Łódź,2\n".encode("cp1250"))
    assert table(load(path, encoding="cp1250")) == [("Łódź", 1, 2)]
    load(path)
    assert "--encoding" in caplog.text


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (b"", {}, "the file is empty"),
        (b"\xef\xbb\xbf\r\n \n", {}, "the file is empty"),
        (b"PK\x03\x04rest", {}, "save it as CSV"),
        (b"\x1f\x8b" + b"x" * 50, {}, "damaged"),
        (b'[{"topic": "t/a", "payload": 1}]', {}, "jq -c"),
        (b"1", {"encoding": "rot13"}, "--encoding"),
        (b"1", {"format": "xml"}, "--format"),
        (b"1", {"interval": "0"}, "--interval"),
    ],
)
def test_what_cannot_be_read_is_named(tmp_path, content, options, message):
    with pytest.raises(FileError, match=message):
        load(save(tmp_path, content), **options)


def test_an_endless_line_is_dropped_alone(tmp_path, caplog):
    line = json_lines(entry({"ts": 1, "v": 2}))
    data = settings(time="ts", top={"limits": {"payload_bytes": 2048}})
    assert table(load(save(tmp_path, f"{line}{'x' * 1_000_000}\n{line}"), data)) == [("a", 1, 2)] * 2
    assert [message.split(":")[1] for message in caplog.messages] == ["2"]


def test_a_file_is_read_as_it_is_used(tmp_path, monkeypatch):
    monkeypatch.setattr(source, "BATCH_LINES", 100)
    monkeypatch.setattr(source, "_BLOCK_BYTES", 4096)
    config = validate_config(settings(time="ts"))
    path = save(tmp_path, json_lines(*(entry({"ts": i, "v": i}) for i in range(6000))))
    held = []
    tracemalloc.start()
    try:
        for _ in ReadingFile(path, config, resolve(config), FileOptions()):
            held.append(tracemalloc.get_traced_memory()[0])
    finally:
        tracemalloc.stop()
    assert len(held) == 60
    assert max(held[40:]) - max(held[:20]) < path.stat().st_size / 10


def test_a_terminal_gets_a_progress_bar_and_a_pipe_does_not(tmp_path, monkeypatch, capsys):
    path = save(tmp_path, TEXT)
    load(path)
    assert capsys.readouterr().err == ""
    screen, terminal = pty.openpty()
    with os.fdopen(screen, "rb"), os.fdopen(terminal, "w") as stream, monkeypatch.context() as patch:
        patch.setenv("TERM", "xterm")
        patch.setenv("COLUMNS", "200")
        patch.setattr(sys, "stderr", stream)
        load(path)
        os.set_blocking(screen, False)
        assert b" kB" in os.read(screen, 1 << 16)
