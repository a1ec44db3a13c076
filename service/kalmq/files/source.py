"""A file or standard input as numbered lines of UTF-8, whatever it was compressed or encoded with."""

import gzip
import io
import shutil
import sys
import tempfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple, TextIO

from kalmq.config.text import as_text, from_windows
from kalmq.files.options import FileError, Problems
from kalmq.files.progress import progress_bar

BATCH_LINES = 4096

_BLOCK_BYTES = 1 << 18
_BATCH_BYTES = 16 << 20
_START_BYTES = 512
_ENDS = "\n\x1a"
"""A line feed, and the mark that DOS puts at the end of a file."""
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


class Content(NamedTuple):
    start: bytes
    """The first few hundred bytes at least, unless there are fewer."""
    stream: BinaryIO
    """All of it, from the start."""
    file: BinaryIO | None
    """The same, if it can be read in any order."""


class _Joined(io.RawIOBase):
    """Blocks of bytes as one stream, whose start can be looked at first."""

    def __init__(self, blocks: Iterator[bytes]) -> None:
        self.start = b""
        while len(self.start) < _START_BYTES and (block := next(blocks, b"")):
            self.start += block
        self._blocks, self._pending = blocks, memoryview(self.start)

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        pending = self._pending or memoryview(next(self._blocks, b""))
        count = min(len(buffer), len(pending))
        buffer[:count], self._pending = pending[:count], pending[count:]
        return count


@contextmanager
def opened(path: str, problems: Problems, *, progress: bool) -> Iterator[Content]:
    """A file's bytes, unzipped."""
    with ExitStack() as stack:
        try:
            stream = sys.stdin.buffer if path == "-" else stack.enter_context(Path(path).open("rb"))
        except OSError as error:
            raise FileError(f"{path}: cannot be read: {error.strerror}.") from None
        data = _Joined(_blocks(stream, stack.enter_context(progress_bar(problems.name, stream, progress))))
        if zipped := data.start.startswith(b"\x1f\x8b"):
            data = _Joined(_unzipped(data, problems))
        for mark, kind in _OTHER_FILES.items():
            if data.start.startswith(mark):
                raise FileError(f"{problems.name}: this is {kind}.")
        yield Content(
            data.start, io.BufferedReader(data), stream if stream.seekable() and not zipped else None
        )


@contextmanager
def seekable(content: Content) -> Iterator[BinaryIO]:
    if content.file:
        content.file.seek(0)
        yield content.file
        return
    with tempfile.TemporaryFile() as copy:
        shutil.copyfileobj(content.stream, copy)
        copy.seek(0)
        yield copy


@contextmanager
def text_of(content: Content, encoding: str | None, problems: Problems) -> Iterator[TextIO]:
    """Every kind of line end reads as a line feed."""
    text = as_text(content.stream, content.start, encoding)
    try:
        yield text
    except UnicodeError as error:
        raise FileError(f"{problems.name}: cannot be read as {text.encoding}: {error}.") from None


def read_lines(content: Content, encoding: str | None, longest: int, problems: Problems) -> Iterator[Lines]:
    """Batches of lines. Lines of more than `longest` characters are reported and come as blank ones."""
    with text_of(content, encoding, problems) as text:
        yield from _batches(_lines(text, longest, problems))


def _blocks(stream: BinaryIO, show_position: Callable[[int], object]) -> Iterator[bytes]:
    position = 0
    while block := stream.read(_BLOCK_BYTES):
        position += len(block)
        show_position(position)
        yield block


def _unzipped(data: _Joined, problems: Problems) -> Iterator[bytes]:
    archive = gzip.GzipFile(fileobj=io.BufferedReader(data))
    try:
        while block := archive.read1(_BLOCK_BYTES):
            yield block
    except EOFError:
        problems.cut_short = True
        problems.note("the gzip data is cut short. The whole lines before the cut are used.")
    except (gzip.BadGzipFile, zlib.error):
        raise FileError(f"{problems.name}: the gzip data is damaged. Get a new copy of the file.") from None


def _lines(text: TextIO, longest: int, problems: Problems) -> Iterator[bytes]:
    pieces = iter(partial(text.readline, longest + 1), "")
    for number, line in enumerate(pieces, 1):
        if line.endswith("\n"):
            yield line.rstrip(_ENDS).encode() if line.isascii() else _in_utf8(line.rstrip(_ENDS), problems)
        elif len(line) > longest:
            problems.bad_line(number, _TOO_LONG)
            next((rest for rest in pieces if rest.endswith("\n")), None)
            yield b""
        elif not problems.cut_short:
            # After a cut, the last line is left out: what remains of a number would be read as another.
            problems.open_line = number
            yield _in_utf8(line.rstrip(_ENDS), problems)


def _in_utf8(line: str, problems: Problems) -> bytes:
    """Without a byte-order mark, which joined files have in the middle too."""
    try:
        return line.lstrip("\ufeff").encode()
    except UnicodeEncodeError:
        problems.note("not UTF-8, so read as Windows-1252. If it is something else, say so with --encoding.")
        return from_windows(line).encode(errors="replace")


def _batches(lines: Iterable[bytes]) -> Iterator[Lines]:
    """Batches end after a fixed number of lines, so that results do not depend on how the bytes came."""
    first, size, batch = 1, 0, []
    for line in lines:
        batch.append(line)
        size += len(line)
        if len(batch) == BATCH_LINES or size > _BATCH_BYTES:
            yield Lines(first, batch)
            first, size, batch = first + len(batch), 0, []
    if batch:
        yield Lines(first, batch)
