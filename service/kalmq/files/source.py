"""A file or standard input as numbered lines of UTF-8, whatever it was compressed or encoded with."""

import codecs
import gzip
import io
import sys
import tempfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from itertools import chain
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

from kalmq.config.text import from_windows, wide_encoding
from kalmq.files.options import FileError, Problems
from kalmq.files.progress import progress_bar

BATCH_LINES = 4096

_BLOCK_BYTES = 1 << 18
_BATCH_BYTES = 16 << 20
_START_BYTES = 512
_ADDED_END = b"\n"
_TOO_LONG = "the line is too long for limits.payload_bytes. Split a JSON array with: jq -c '.[]'"
_OTHER_FILES = {
    b"PK\x03\x04": "a zip archive or a spreadsheet. Unpack it, or save it as CSV",
    b"\xd0\xcf\x11\xe0": "a spreadsheet. Save it as CSV",
    b"SQLite format": "a database. Export its table as CSV",
    b"\xfd7zXZ": "compressed with xz. Pipe it in: xzcat FILE | kalmq ... -",
    b"\x28\xb5\x2f\xfd": "compressed with zstd. Pipe it in: zstdcat FILE | kalmq ... -",
    b"#ROSBAG": "a ROS 1 bag. Convert it with: mcap convert FILE out.mcap",
    b"ARROW1": "an Arrow file. Save it as Parquet",
    b"BZh91AY": "compressed with bzip2. Pipe it in: bzcat FILE | kalmq ... -",
}


class Lines(NamedTuple):
    first: int
    """The number of the first line, counted from 1."""
    lines: list[bytes]


class _Raw(io.RawIOBase):
    """A stream whose start can be looked at, and whose progress can be shown."""

    def __init__(self, stream: BinaryIO, advance: Callable[[int], object]) -> None:
        self._stream, self._advance = stream, advance
        self.start = self._pending = stream.read(_START_BYTES)
        self._position = 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = self._pending[: len(buffer)] or self._stream.read(len(buffer))
        self._pending = self._pending[len(data) :]
        buffer[: len(data)] = data
        self._position += len(data)
        self._advance(self._position)
        return len(data)


class Content(NamedTuple):
    start: bytes
    """The first few hundred bytes at least, unless there are fewer."""
    blocks: Iterator[bytes]
    """All of it, from the start."""
    file: BinaryIO | None
    """The same, if it can be read in any order."""


@contextmanager
def opened(path: str, problems: Problems, *, progress: bool) -> Iterator[Content]:
    """A file's bytes, unzipped."""
    with ExitStack() as stack:
        try:
            stream = sys.stdin.buffer if path == "-" else stack.enter_context(Path(path).open("rb"))
        except OSError as error:
            raise FileError(f"{path}: cannot be read: {error.strerror}.") from None
        raw = _Raw(stream, stack.enter_context(progress_bar(problems.name, stream, progress)))
        zipped = raw.start[:2] == b"\x1f\x8b"
        blocks, start = _unzipped(raw, problems) if zipped else _blocks(raw), b""
        while len(start) < _START_BYTES and (block := next(blocks, b"")):
            start += block
        for mark, kind in _OTHER_FILES.items():
            if start.startswith(mark):
                raise FileError(f"{problems.name}: this is {kind}.")
        yield Content(start, chain([start], blocks), stream if stream.seekable() and not zipped else None)


@contextmanager
def seekable(content: Content) -> Iterator[BinaryIO]:
    if content.file:
        content.file.seek(0)
        yield content.file
        return
    with tempfile.TemporaryFile() as copy:
        copy.writelines(content.blocks)
        copy.seek(0)
        yield copy


def read_lines(content: Content, encoding: str | None, longest: int, problems: Problems) -> Iterator[Lines]:
    """Batches of lines. Lines of more than `longest` bytes are reported and come as blank ones."""
    for batch in _batches(_split(as_utf8(content, encoding, problems), longest, problems)):
        yield _tidied(batch, problems)


def _blocks(raw: _Raw) -> Iterator[bytes]:
    while block := raw.read(_BLOCK_BYTES):
        yield block


def _unzipped(raw: _Raw, problems: Problems) -> Iterator[bytes]:
    archive = gzip.GzipFile(fileobj=io.BufferedReader(raw))
    try:
        while block := archive.read1(_BLOCK_BYTES):
            yield block
    except EOFError:
        problems.cut_short = True
        problems.note("the gzip data is cut short. The whole lines before the cut are used.")
    except (gzip.BadGzipFile, zlib.error):
        raise FileError(f"{problems.name}: the gzip data is damaged. Get a new copy of the file.") from None


def as_utf8(content: Content, encoding: str | None, problems: Problems) -> Iterator[bytes]:
    encoding = encoding or wide_encoding(content.start)
    if encoding is None:
        yield from content.blocks
        return
    decoder = codecs.getincrementaldecoder(encoding)(errors="replace")
    try:
        for block in content.blocks:
            yield decoder.decode(block).encode(errors="replace")
    except UnicodeError as error:
        raise FileError(f"{problems.name}: cannot be read as {encoding}: {error}.") from None


def _split(blocks: Iterable[bytes], longest: int, problems: Problems) -> Iterator[list[bytes]]:
    """Lines end in LF, CRLF, CR, or the CR CR LF that a Windows program makes by translating twice."""
    count, rest, overlong = 0, b"", False
    for block in chain(blocks, _last_line_end(problems)):
        data = rest + block
        body = data.rstrip(b"\r") if data.endswith(b"\r") and not data.endswith(b"\r\r\r") else data
        lines = body.replace(b"\r\r\n", b"\n").splitlines() if b"\r" in body else body.splitlines()
        rest = (lines.pop() if lines and not body.endswith((b"\n", b"\r")) else b"") + data[len(body) :]
        if overlong and lines:
            lines[0], overlong = b"", False
        if len(rest) > longest:
            if not overlong:
                problems.bad_line(count + len(lines) + 1, _TOO_LONG)
            rest, overlong = b"", True
        count += len(lines)
        if block != _ADDED_END:
            problems.open_line = count + 1 if rest and not rest.endswith(b"\r") else 0
        yield lines


def _last_line_end(problems: Problems) -> Iterator[bytes]:
    """A line that was cut stays open, since what is left of a number would be read as another."""
    if not problems.cut_short:
        yield _ADDED_END


def _batches(pieces: Iterable[list[bytes]]) -> Iterator[Lines]:
    """Batches end after a fixed number of lines, so that results do not depend on how the bytes came."""
    first, size, lines = 1, 0, []
    for piece in pieces:
        lines += piece
        size += sum(map(len, piece))
        while len(lines) >= BATCH_LINES or size > _BATCH_BYTES:
            batch, lines, size = lines[:BATCH_LINES], lines[BATCH_LINES:], 0
            yield Lines(first, batch)
            first += len(batch)
    if lines:
        yield Lines(first, lines)


def _tidied(batch: Lines, problems: Problems) -> Lines:
    """Drop byte-order marks, which joined files have in the middle too, and DOS's end-of-file mark."""
    lines = batch.lines
    if not all(map(bytes.isascii, lines)):
        lines = [line if line.isascii() else _recoded(line, problems) for line in lines]
    if lines[-1].endswith(b"\x1a"):
        lines[-1] = lines[-1][:-1]
    return Lines(batch.first, lines)


def _recoded(line: bytes, problems: Problems) -> bytes:
    try:
        return line.decode().lstrip("\ufeff").encode()
    except UnicodeDecodeError:
        problems.note("not UTF-8, so read as Windows-1252. If it is something else, say so with --encoding.")
        return from_windows(line).encode()
