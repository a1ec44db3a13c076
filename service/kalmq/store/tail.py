"""The newest part of a SQLite store's journal, in a small file beside it.

SQLite writes a page or more for each commit, and later writes it again. Here a commit is a few dozen bytes in
a mapped file: it outlives the process at once, and the system writes each page only when it is synced. Every
real transaction moves the entries into the database, which is thus whole by itself, if a little behind.

The file keeps its size, so that a sync has no metadata to write. It is a ring of pieces, each with records
from its ninth byte on; the file's first byte is the seal. A record is its length, a CRC-32, and a MessagePack
array of the position up to which messages are delivered, and entries.
"""

import logging
import mmap
import os
import secrets
import struct
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import NamedTuple

import msgspec

from kalmq.store.records import Entry, Rest

PIECES, PIECE_BYTES = 16, 1 << 15
LARGEST_RECORD = 1 << 12
"""Beyond this, a transaction's own pages matter less than writing the entries a third time."""

_FIRST = 8
_HEAD = struct.Struct("<II")
_pack = msgspec.msgpack.Encoder().encode
_unpack = msgspec.msgpack.Decoder(tuple[int, list[Entry]]).decode

log = logging.getLogger(__name__)


class Bookmark(NamedTuple):
    """What the database knows of its tail."""

    seed: int
    """Random, so that no record of another writer or another store passes."""
    epoch: int
    position: int
    """Of the last entry that it has been given."""


class Tail:
    """For the store's owner. Raises `OSError` if the file cannot be made."""

    def __init__(self, path: Path) -> None:
        self.seed = secrets.randbits(32)
        path.unlink(missing_ok=True)
        self._file = os.open(path, os.O_RDWR | os.O_CREAT | getattr(os, "O_BINARY", 0), 0o600)
        try:
            # Page by page, or Linux may cache larger pieces, and write a whole one for each change.
            for _ in range(PIECES * PIECE_BYTES // mmap.PAGESIZE):
                os.write(self._file, bytes(mmap.PAGESIZE))
            os.fsync(self._file)
            self._map = mmap.mmap(self._file, PIECES * PIECE_BYTES)
        except (OSError, ValueError) as error:
            os.close(self._file)
            raise OSError(*error.args) from None
        # Its name must outlast a power cut too. Not every system can open a folder.
        with suppress(OSError), ExitStack() as stack:
            stack.callback(os.close, folder := os.open(path.parent, os.O_RDONLY))
            os.fsync(folder)
        if hasattr(mmap, "MADV_RANDOM"):
            self._map.madvise(mmap.MADV_RANDOM)
        self._at, self._end = _FIRST, PIECE_BYTES

    @property
    def crowded(self) -> bool:
        return self._at + _HEAD.size + LARGEST_RECORD > self._end

    def append(self, entries: list[Entry], delivered: int) -> bool:
        """Returns false if they do not fit. So does a sealed tail, which may or may not count them."""
        body = _pack((delivered, entries))
        end = self._at + _HEAD.size + len(body)
        if len(body) > LARGEST_RECORD or end > self._end:
            return False
        self._map[self._at : end] = _HEAD.pack(len(body), zlib.crc32(body, self.seed)) + body
        self._at = end
        return not self._map[0]

    def turn(self) -> None:
        """Go on in the next piece. What that holds must be in the database, and on the disk."""
        start = self._end % len(self._map)
        self._at, self._end = start + _FIRST, start + PIECE_BYTES

    def sync(self) -> None:
        """From any thread."""
        if hasattr(os, "fdatasync"):
            os.fdatasync(self._file)
        else:
            self._map.flush()
            os.fsync(self._file)

    def close(self) -> None:
        self._map.close()
        os.close(self._file)


def read(path: Path, bookmark: Bookmark, *, seal: bool) -> Rest:
    """Up to the first entry that is missing, as after a power cut.

    `seal` first tells a writer that may still be running to use the database alone.
    """
    content = b""
    with suppress(FileNotFoundError), path.open("r+b" if seal else "rb", buffering=0) as file:
        file.write(b"\1") if seal else file.read(1)
        content = b"\0" + file.readall()
    found, delivered, entries = dict[int, Entry](), 0, list[Entry]()
    for start in range(0, len(content), PIECE_BYTES):
        for reached, some in _records(content[start + _FIRST : start + PIECE_BYTES], bookmark.seed):
            found |= {entry.position: entry for entry in some}
            delivered = max(delivered, reached)
    while following := found.get(bookmark.position + len(entries) + 1):
        entries.append(following)
    if seal and max(found, default=0) > bookmark.position + len(entries):
        log.warning("%s has a gap, from a power cut or damage. The readings after it are lost.", path)
    return Rest(bookmark.epoch, entries, delivered)


def _records(piece: bytes, seed: int) -> Iterator[tuple[int, list[Entry]]]:
    at = 0
    while at + _HEAD.size <= len(piece):
        length, checksum = _HEAD.unpack_from(piece, at)
        body = piece[at + _HEAD.size : (at := at + _HEAD.size + length)]
        if not body:
            return
        if zlib.crc32(body, seed) == checksum:
            yield _unpack(body)
