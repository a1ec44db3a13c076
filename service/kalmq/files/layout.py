"""Finding a table's delimiter and header, and matching its columns to what the sensors read.

The delimiter is the one under which the header has the names that the sensors read. A general sniffer does
not know those, and is misled by a title above the table or by decimal commas.
"""

import csv
import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Sequence
from typing import NamedTuple

from kalmq.files.cells import has_unit
from kalmq.files.decimals import is_number

SAMPLE_LINES = 200

_DELIMITERS = ("\t", ";", "|", ",", " ")
_DECLARED = re.compile(r'"?sep=(.)"?', re.IGNORECASE)
_LOOSE = re.compile(r"[\s_\-\0]+")
_DATE = re.compile(r"[0-9]{1,4}[-/.:][0-9]{1,2}[-/.:][0-9]{1,4}")


class Layout(NamedTuple):
    delimiter: str
    names: list[str]
    """Empty if no header was found."""
    start: int
    """The index of the first line after the header."""


def loose(name: str) -> str:
    """A name without the differences of case and spacing that people make."""
    return _LOOSE.sub("", unicodedata.normalize("NFKC", name).casefold())


def split_row(line: str, delimiter: str) -> list[str]:
    """Raises `csv.Error` if a quote is left open."""
    if '"' not in line:
        return line.split(None if delimiter == " " else delimiter)
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True, strict=True))
    except csv.Error as error:
        if "expected after" not in str(error):
            raise
    # Spaces may follow a closing quote.
    return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))


def find_layout(lines: Sequence[str], wanted: Collection[str]) -> Layout:
    """Look at the start of a table. `wanted` holds the loose names that a header is likely to have."""
    declared = _DECLARED.fullmatch(lines[0].strip(" ")) if lines else None
    delimiters = (declared[1],) if declared else _DELIMITERS
    tables = {delimiter: [_cells(line, delimiter) for line in lines] for delimiter in delimiters}
    if declared:
        tables[declared[1]][0] = []
    layouts = {delimiter: _header(rows, delimiter, wanted) for delimiter, rows in tables.items()}

    def merit(delimiter: str) -> tuple[int, bool, float]:
        layout = layouts[delimiter]
        rows = [row for row in tables[delimiter][layout.start :] if any(row)]
        widths = Counter(map(len, rows))
        width, count = (widths.most_common(1) or [(len(layout.names), 1)])[0]
        # Rows may leave out their last cells.
        is_whole = any(
            abs(len(layout.names) - one) <= (len(layout.names) > 1) for one in (width, max(widths, default=0))
        )
        is_short = 1 < width < len(layout.names) and delimiter != " " and count == len(rows)
        fits = width > 1 and (not layout.names or is_whole or is_short)
        share = count / max(len(rows), 1) * (0.5 if delimiter == " " else 1)
        return _matches(layout.names, wanted), fits, round(share, 1) if fits else 0

    best = max(delimiters, key=merit)
    # One column has no delimiter, and its commas are decimal ones.
    return layouts[best] if merit(best)[1] or len(layouts[best].names) > 1 or declared else layouts["\t"]


def _cells(line: str, delimiter: str) -> list[str]:
    try:
        return [cell.strip() for cell in split_row(line, delimiter)]
    except csv.Error:
        return []


def _matches(names: Sequence[str], wanted: Collection[str]) -> int:
    return len({loose(name.lstrip("#")) for name in names} & set(wanted))


def _is_data(row: Sequence[str]) -> bool:
    return any(is_number(cell) or has_unit(cell) or _DATE.match(cell) for cell in row)


def _header(rows: list[list[str]], delimiter: str, wanted: Collection[str]) -> Layout:
    """The row that has most of the wanted names, else the fullest row of words above the data."""
    filled = [sum(map(bool, row)) for row in rows]
    matches = [_matches(row, wanted) for row in rows]
    if any(matches):
        index = max(range(len(rows)), key=lambda i: (matches[i], not _is_data(rows[i]), filled[i]))
    else:
        usual = Counter(count for count in filled if count).most_common(1)
        data = next(
            (i for i, row in enumerate(rows) if _is_data(row) and filled[i] >= usual[0][0]), len(rows)
        )
        titles = [i for i in range(data) if filled[i] and not _is_data(rows[i])]
        if not titles:
            return Layout(delimiter, [], 0)
        index = max(titles, key=lambda i: (filled[i], i if filled[i] == 1 else -i))
    names = rows[index]
    return Layout(delimiter, [names[0].lstrip("# "), *names[1:]], index + 1)
