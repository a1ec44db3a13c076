"""InfluxDB's annotated CSV, which is several tables in one file, each under its own header."""

import re
from collections.abc import Iterable, Iterator
from itertools import groupby

from kalmq.files.source import Lines

ANNOTATION = re.compile(rb'(?i)\s*"?#(?:group["\s,;|]+(?:true|false)|(?:datatype|default)["\s,;|])')


def tables(batches: Iterable[Lines]) -> Iterator[Iterator[Lines]]:
    """Without the annotations. Any other CSV file is one table."""
    for _, pieces in groupby(_pieces(batches), lambda piece: piece[0]):
        yield (lines for _, lines in pieces)


def _pieces(batches: Iterable[Lines]) -> Iterator[tuple[int, Lines]]:
    table, held = 0, Lines(0, [])
    for batch in batches:
        first, lines = batch.first - len(held.lines), held.lines + batch.lines
        marks = [at for at, line in enumerate(lines) if b"#" in line and ANNOTATION.match(line)]
        start = 0
        for at in marks:
            if _has_rows(lines[start:at]):
                yield table, Lines(first + start, lines[start:at])
            table, start = table + 1, at + 1
        # A header is only recognised beside the rows below it.
        waits = bool(marks) and len(lines) - start < 3
        held = Lines(first + start, lines[start:] if waits else [])
        if not waits:
            yield table, Lines(first + start, lines[start:])
    if _has_rows(held.lines):
        yield table, held


def _has_rows(lines: list[bytes]) -> bool:
    """A title is no table."""
    return any(re.search(rb"[0-9].*[,;\t|].*[0-9]", line) for line in lines)
