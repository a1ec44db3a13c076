"""Numbers that a table shows with their units, as Grafana exports them: 20.9 °C, 800 W, 1.2 kW."""

import re
from collections.abc import Sequence
from itertools import islice

from kalmq.payloads.decode.units import Conversion, conversion, is_unit
from kalmq.payloads.scalars import NO_VALUE_WORDS, NUMBER

_WITH_UNIT = re.compile(r"([-+−]?[0-9](?:[0-9.,'\s]*[0-9])?)(?:\s*([°%‰℃℉]\S*)|\s([^\W\d]\S*))")
_SAMPLED = 50


class MixedUnits(Exception):
    def __init__(self, row: int) -> None:
        self.row = row


def has_unit(cell: str) -> bool:
    return _WITH_UNIT.fullmatch(cell) is not None


class UnitColumn:
    """A column has units if most of its first values do. All are then given in one."""

    def __init__(self, unit: str | None) -> None:
        self.unit = unit
        """The one to convert to. By default that of the first cell."""
        self.has_units: bool | None = None

    def split(self, cells: Sequence[str]) -> tuple[Sequence[str], list[Conversion]]:
        """The numbers, and if there are units, each one's conversion. Raises `MixedUnits`."""
        if self.has_units is None:
            self._look_at(cells)
        if not self.has_units:
            return cells, []
        numbers, conversions = list(cells), [Conversion()] * len(cells)
        for row, cell in enumerate(cells):
            if found := _WITH_UNIT.fullmatch(cell):
                numbers[row], change = found[1], conversion(found[2] or found[3], self.unit or "")
                if change is None:
                    raise MixedUnits(row)
                conversions[row] = change
            elif cell[:1].isdigit():
                raise MixedUnits(row)
        return numbers, conversions

    def _look_at(self, cells: Sequence[str]) -> None:
        sample = list(islice((cell for cell in cells if cell.lower() not in NO_VALUE_WORDS), _SAMPLED))
        units = [found[2] or found[3] for found in map(_WITH_UNIT.fullmatch, sample) if found]
        if sample:
            self.has_units = 2 * len(units) > len(sample) and (units[0] == self.unit or is_unit(units[0]))
            self.unit = self.unit or (units[0] if self.has_units else None)


def converted(numbers: Sequence[str], conversions: list[Conversion]) -> Sequence[str]:
    if not conversions:
        return numbers
    return [
        f"{float(number) * factor + offset:.12g}"
        if (factor, offset) != (1, 0) and NUMBER.fullmatch(number)
        else number
        for number, (factor, offset) in zip(numbers, conversions, strict=True)
    ]
