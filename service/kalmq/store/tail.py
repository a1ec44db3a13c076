"""Reading the tail of a SQLite store of format 3: a file beside it that held its newest journal entries.

The file is a ring of 16 pieces of 32 KiB, each with records from its ninth byte on. A record is its length
and a CRC-32, both 32 bits and little-endian, and then a MessagePack array of two items: the position up to
which messages were delivered, and entries. The database has a note that says where the tail takes over from
it.
"""

import logging
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import msgspec

from kalmq.store.records import Entry

NOTE = "tail"
PIECES, PIECE_BYTES = 16, 1 << 15

_FIRST = 8
_HEAD = struct.Struct("<II")
_unpack = msgspec.msgpack.Decoder(tuple[int, list[Entry]]).decode

log = logging.getLogger(__name__)


class Bookmark(NamedTuple):
    """The database's note about its tail."""

    seed: int
    """Where each CRC starts. It was random, so that no record of another writer or store passes."""
    epoch: int
    position: int
    """Of the last entry that the database has."""


class Tail(NamedTuple):
    """What one writer had committed beyond what the database holds."""

    epoch: int
    entries: list[Entry]
    delivered: int


def read(path: Path, bookmark: Bookmark) -> Tail:
    """Up to the first entry that is missing. What is lost, or may be, is logged."""
    content = path.read_bytes() if path.exists() else b""
    records = [
        record
        for start in range(0, len(content), PIECE_BYTES)
        for record in _records(content[start + _FIRST : start + PIECE_BYTES], bookmark.seed)
    ]
    found = {entry.position: entry for _, entries in records for entry in entries}
    following: list[Entry] = []
    while entry := found.get(bookmark.position + len(following) + 1):
        following.append(entry)
    # A daemon wrote its first record within a second of its start.
    if not records or len(content) < PIECES * PIECE_BYTES:
        log.error(
            "%s is missing, empty or cut short. Unless kalmq was stopped cleanly, the readings of its last "
            "minutes are lost.",
            path,
        )
    elif max(found, default=0) > bookmark.position + len(following):
        log.error("%s has a gap, from a power cut or damage. The readings after it are lost.", path)
    return Tail(bookmark.epoch, following, max((delivered for delivered, _ in records), default=0))


def _records(piece: bytes, seed: int) -> Iterator[tuple[int, list[Entry]]]:
    at = 0
    while at + _HEAD.size <= len(piece):
        length, checksum = _HEAD.unpack_from(piece, at)
        body = piece[at + _HEAD.size : (at := at + _HEAD.size + length)]
        if not body:
            return
        if zlib.crc32(body, seed) == checksum:
            yield _unpack(body)
