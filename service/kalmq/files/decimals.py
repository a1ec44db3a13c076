"""Decimal commas and digit groups in a table's numbers."""

import re
from collections.abc import Iterable, Sequence

_SPACERS = " '\u2019\u00a0\u202f\u2009"
_OTHER = {".": ",", ",": "."}


def _number(mark: str) -> re.Pattern[str]:
    grouped = rf"[1-9][0-9]{{0,2}}(?:[{_OTHER[mark]}{_SPACERS}][0-9]{{3}})+"
    return re.compile(rf"[-+−]?(?:{grouped}|[0-9]*)(?:[{mark}][0-9]+)?(?:[eE][-+]?[0-9]+)?")


_NUMBERS = {mark: _number(mark) for mark in _OTHER}
_TO_PLAIN = {mark: str.maketrans(mark, ".", _OTHER[mark] + _SPACERS) for mark in _OTHER}
_UNUSUAL = re.compile(f"[,{_SPACERS}]")


class AmbiguousNumber(Exception):
    def __init__(self, row: int) -> None:
        self.row = row


def is_number(cell: str) -> bool:
    return any(map(str.isdigit, cell)) and any(pattern.fullmatch(cell) for pattern in _NUMBERS.values())


def evident_mark(cells: Iterable[str]) -> str | None:
    """The decimal mark, if some cells can be read in only one way and those agree."""
    marks: set[str] = set()
    for cell in cells:
        if "." in cell or "," in cell:
            fitting = [mark for mark, pattern in _NUMBERS.items() if pattern.fullmatch(cell)]
            marks.update(fitting if len(fitting) == 1 else ())
    return marks.pop() if len(marks) == 1 else None


class NumberColumn:
    """Rewrites one column's numbers with a decimal point and no groups."""

    def __init__(self, delimiter: str, given: str | None, of_file: str | None) -> None:
        self._mark = given
        self._of_file = of_file
        # 1,234 between semicolons and 1.234 between anything else mean what they usually do.
        self._usual = "," if delimiter == ";" else "."

    def plain(self, cells: Sequence[str]) -> Sequence[str]:
        """Raises `AmbiguousNumber`."""
        text = "".join(cells)
        presumed = self._mark or self._of_file or self._usual
        if not _UNUSUAL.search(text) and (presumed == "." or "." not in text):
            return cells
        self._mark = self._mark or evident_mark(cells)
        mark = self._mark or self._of_file
        if mark is None:
            for row, cell in enumerate(cells):
                if _OTHER[self._usual] in cell and all(p.fullmatch(cell) for p in _NUMBERS.values()):
                    raise AmbiguousNumber(row)
        own = mark or self._usual
        return [_plain(cell, own) for cell in cells]


def _plain(cell: str, mark: str) -> str:
    for tried in (mark, _OTHER[mark]):
        if _NUMBERS[tried].fullmatch(cell):
            return cell.translate(_TO_PLAIN[tried])
    return cell
