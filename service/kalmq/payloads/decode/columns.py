"""One number of a reading: found in each document, checked, and converted to the model's unit."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kalmq.config.errors import Location
from kalmq.models.spec import Column
from kalmq.payloads.decode.settings import setting
from kalmq.payloads.decode.units import Conversion, check_unit, configured_conversion, conversion
from kalmq.payloads.formats.records import MIXED, UNIT
from kalmq.payloads.messages import BadMessage, Reason
from kalmq.payloads.paths import WHOLE, Document, Path
from kalmq.payloads.scalars import to_any_number, to_text

Faults = dict[int, BadMessage]
"""By row, the first thing found wrong with it."""

_EXACT = 2.0**53
_PLAIN = frozenset({float, int, type(None)})
_NOT_NUMERIC = str.maketrans("", "", "0123456789.+-eE")


class ColumnReader:
    def __init__(
        self, column: Column, location: Location, *, switch: bool, bare: bool, own_units: bool
    ) -> None:
        """
        With `switch`, on and off are numbers. With `bare`, a payload that is just a value is this
        column's. With `own_units`, the format may give each value a unit. Raises `SettingError`.
        """
        options = column.options
        self.name = column.path
        self.scale = options.scale
        self._switch = switch
        self._bare = bare
        self._sentinels = [value for value in options.no_value if type(value) in (int, float)]
        self._words = {str(to_text(word)).lower() for word in options.no_value if type(word) in (str, bool)}
        low, high = options.range or (None, None)
        self._range = options.range and (
            -math.inf if low is None else low,
            math.inf if high is None else high,
        )
        self.to = options.to or ("rad" if column.angle else None)
        self._own_unit = UNIT + self.name if own_units and self.to else None
        self._units_key = MIXED + self.name if own_units else None
        with setting(location, "path"):
            self.path = Path(self.name)
        with setting(location, "unit_from"):
            self.unit_path = Path(options.unit_from) if options.unit_from else None
        with setting(location, "unit"):
            self.unit = options.unit
            self.conversion = self._fixed_conversion()
        if self.to and (self.unit_path or self._own_unit):
            with setting(location, "to"):
                check_unit(self.to)

    def _fixed_conversion(self) -> Conversion:
        if self.to is None:
            if self.unit or self.unit_path:
                raise ValueError('add "to:", the unit that the model and "std" use, such as m/s or degC')
            return Conversion()
        found = configured_conversion(self.unit or self.to, self.to)
        if found is None:
            check_unit(str(self.unit))
            check_unit(self.to)
            raise ValueError(f'"{self.unit}" cannot be converted to "{self.to}". Check "unit" and "to"')
        return found

    def read(self, documents: Sequence[Document], faults: Faults, dropped: Faults) -> NDArray[np.float64]:
        """A value or NaN per document. One out of range is left out, and noted in `dropped`."""
        raw = self.path.column(documents)
        if self._bare and None in raw:
            raw = [_bare(document) if v is None else v for v, document in zip(raw, documents, strict=True)]
        values = self._numbers(raw, faults)
        if self._units_key:
            self._leave_out_other_quantities(documents, values, faults)
        for sentinel in self._sentinels:
            values[values == sentinel] = np.nan
        if self.scale != 1 or self.unit or self.unit_path or self._own_unit:
            factor, offset = self._conversions(documents, values, faults)
            with np.errstate(over="ignore"):
                values = values * self.scale * factor + offset
        if self._range:
            for row in np.flatnonzero((values < self._range[0]) | (values > self._range[1])).tolist():
                dropped[row] = BadMessage(Reason.OUT_OF_RANGE, f'"{self.name}" is outside its range')
                values[row] = np.nan
        return values

    def read_one(self, document: Document) -> float | None:
        """What `read` gives for a JSON document. None for anything unusual."""
        value = self.path.pick(document)
        if value is None and self._bare:
            value = _bare(document)
        if value is None:
            return math.nan
        if type(value) not in (float, int) or not -_EXACT <= value <= _EXACT:
            return None
        if value in self._sentinels:
            return math.nan
        number = float(value)
        if self.scale != 1 or self.unit or self.unit_path:
            found = self._named_conversion(self.unit_path.pick(document) if self.unit_path else None)
            if found is None:
                return None
            number = number * self.scale * found.factor + found.offset
        inside = not self._range or self._range[0] <= number <= self._range[1]
        return number if inside and math.isfinite(number) else None

    def _leave_out_other_quantities(
        self, documents: Sequence[Document], values: NDArray[np.float64], faults: Faults
    ) -> None:
        """Values that share a name but not a unit are several quantities, and `to` says which is meant."""
        for row, document in enumerate(documents):
            if len(document.get(self._units_key or "", ())) < 2:
                continue
            if not self._own_unit:
                detail = f'"{self.name}" comes in several units. Choose one quantity with "to:"'
                faults.setdefault(row, BadMessage(Reason.BAD_UNIT, detail))
            elif self._named_conversion(document.get(self._own_unit)) is None:
                values[row] = np.nan

    def _numbers(self, raw: list[Any], faults: Faults) -> NDArray[np.float64]:
        if (values := self._all_at_once(raw)) is not None:
            return values
        values = np.full(len(raw), np.nan)
        for row, value in enumerate(raw):
            if self._words and str(to_text(value)).strip().lower() in self._words:
                continue
            try:
                values[row] = to_any_number(value, self.name, switch=self._switch)
            except BadMessage as error:
                faults.setdefault(row, error)
        return values

    def _all_at_once(self, raw: list[Any]) -> NDArray[np.float64] | None:
        """A short way to what `to_any_number` gives for each, if all are numbers or all their plain text."""
        kinds = set(map(type, raw))
        try:
            if kinds <= _PLAIN:
                return np.array(raw, np.float64)
            if kinds == {str} and not self._words and not "".join(raw).translate(_NOT_NUMERIC):
                return np.array([float(text) if text else None for text in raw], np.float64)
        except (OverflowError, ValueError):
            pass  # Taken one by one, the value at fault is found.
        return None

    def _conversions(
        self, documents: Sequence[Document], values: NDArray[np.float64], faults: Faults
    ) -> tuple[Any, Any]:
        """The factor and the offset: one for all, or one per row."""
        if self.unit_path:
            units = self.unit_path.column(documents)
        elif self._own_unit:
            units = [document.get(self._own_unit) for document in documents]
        else:
            return self.conversion
        rows = []
        for row, (unit, value) in enumerate(zip(units, values.tolist(), strict=True)):
            found = self._named_conversion(unit) if value == value else self.conversion
            if found is None:
                detail = f'the unit of "{self.name}" is absent, unknown, or cannot become {self.to}'
                faults.setdefault(row, BadMessage(Reason.BAD_UNIT, detail))
            rows.append(found or self.conversion)
        factors, offsets = np.array(rows).T
        return factors, offsets

    def _named_conversion(self, unit: Any) -> Conversion | None:
        if unit is None or unit == "":
            return self.conversion if self.unit or not self.unit_path else None
        return conversion(unit[:100], self.to) if type(unit) is str else None


def _bare(document: Document) -> Any:
    value = document.get(WHOLE)
    return None if type(value) is list else value
