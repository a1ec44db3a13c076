"""CSV and TSV: each row becomes a message whose payload is a JSON object."""

import csv
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import chain, repeat

import msgspec

from kalmq.engine.batch import NO_TIME
from kalmq.files.cells import MixedUnits, UnitColumn, converted
from kalmq.files.decimals import AmbiguousNumber, NumberColumn, evident_mark
from kalmq.files.layout import SAMPLE_LINES, find_layout, loose, split_row
from kalmq.files.logs import Numbered, arrival
from kalmq.files.options import FileError, FileOptions, Problems, excerpt
from kalmq.files.source import Lines
from kalmq.files.template import TopicTemplate, missing_column
from kalmq.payloads.messages import BadMessage, Messages

_TOPIC, _PAYLOAD, _RECEIVED = "topic", "payload", "received"
_ARRIVAL_NAMES = (_RECEIVED, "timestamp", "time", "ts")
_MAX_CELL_LINES = 20
_encode = msgspec.json.Encoder().encode


class Table:
    def __init__(
        self,
        batches: Iterable[Lines],
        options: FileOptions,
        wanted: Mapping[str, bool] | None,
        units: dict[str, UnitColumn],
        template: Callable[[], TopicTemplate],
        problems: Problems,
    ) -> None:
        """`wanted` has the keys that the sensors read, and whether each is a number. None takes all.

        `units` has the columns whose cells may show one. With no sensors, every column is added to it.
        """
        self._problems = problems
        batches = iter(batches)
        first = next(batches)
        sample = [line.decode() for line in first.lines[:SAMPLE_LINES]]
        layout = find_layout(sample, {*map(loose, wanted or ()), _TOPIC, _PAYLOAD})
        self._delimiter = layout.delimiter
        self.names = (
            [name.strip() for name in options.columns.split(",")] if options.columns else layout.names
        )
        if not self.names:
            raise FileError(
                f"{problems.name}: found no header, and no other form that kalmq reads. For a table, name "
                "its columns with --columns time,x,y. "
                f"It starts: {excerpt(next(filter(None, sample), ''))}"
            )
        self._open_ended = self._ragged = bool(options.columns)
        self._header = sample[layout.start - 1].strip() if layout.start else None
        self._batches = chain([Lines(first.first + layout.start, first.lines[layout.start :])], batches)
        self._topic = None if options.topic else self._find(_TOPIC)
        self._template = template() if self._topic is None else None
        self._payload = None if _PAYLOAD in map(loose, wanted or ()) else self._find(_PAYLOAD)
        arrivals = _ARRIVAL_NAMES if self._payload is not None else (_RECEIVED,)
        self._received = next((at for at in map(self._find, arrivals) if at is not None), None)
        keys = dict.fromkeys(filter(None, self.names), True) if wanted is None else dict(wanted)
        self._columns = self._match(keys)
        mark = evident_mark(cell.strip() for line in sample[layout.start :] for cell in self._try_split(line))
        self._numbers = {
            key: NumberColumn(self._delimiter, options.decimal, mark)
            for key in self._columns
            if keys.get(key)
        }
        for key in self._columns if wanted is None else ():
            units.setdefault(key, UnitColumn(None))
        self._units = {at: units[key] for key, at in self._columns.items() if key in units}
        self._arrivals = NumberColumn(self._delimiter, options.decimal, mark)

    def _topic_keys(self) -> list[str]:
        return [path.key or name for name, path in self._template.paths.items()] if self._template else []

    def _match(self, keys: Iterable[str]) -> dict[str, int]:
        in_topic = self._topic_keys()
        found = {key: self._find(key) for key in (*keys, *in_topic)}
        for key in in_topic:
            if found[key] is None:
                raise missing_column(self._problems.name, key, self.names)
        absent = [key.strip("\0") for key, at in found.items() if at is None]
        if absent and self._payload is None:
            self._problems.note(
                f"has no column for: {', '.join(absent)}. The columns are: {excerpt(', '.join(self.names))}"
            )
        return {key: at for key, at in found.items() if at is not None}

    def _find(self, key: str) -> int | None:
        exact = [at for at, name in enumerate(self.names) if name == key]
        close = exact or [at for at, name in enumerate(self.names) if name and loose(name) == loose(key)]
        if len(close) > 1:
            raise FileError(
                f'{self._problems.name}: columns {close[0] + 1} and {close[1] + 1} could both be "{key}". '
                "Rename one, or name all of them with --columns."
            )
        return close[0] if close else None

    def _try_split(self, line: str) -> list[str]:
        try:
            return split_row(line, self._delimiter)
        except csv.Error:
            return []

    def __iter__(self) -> Iterator[Numbered]:
        held: list[str] = []
        first = 0
        for batch in self._batches:
            first = batch.first - len(held)
            lines = held + [line.decode() for line in batch.lines]
            numbers, rows, used = self._rows(lines, first, last=False)
            held, first = lines[used:], first + used
            yield self._messages(numbers, rows)
        yield self._messages(*self._rows(held, first, last=True)[:2])

    def _rows(self, lines: list[str], first: int, *, last: bool) -> tuple[list[int], list[list[str]], int]:
        """Line numbers and cells, and how many lines were used: a quoted cell may go on in the next batch."""
        numbers: list[int] = []
        rows: list[list[str]] = []
        width, padding = len(self.names), f' \t"{self._delimiter}\u00a0'
        text = "\n".join(lines)
        if '"' not in text and "# " not in text and (self._header or "\0") not in text:
            plain = [split_row(line, self._delimiter) for line in lines if line.strip(padding)]
            if len(plain) == len(lines) and set(map(len, plain)) == {width}:
                return list(range(first, first + len(lines))), plain, len(lines)
        resume = 0
        for index, line in enumerate(lines):
            if index < resume or not line.strip(padding) or line.strip() == self._header or line[:2] == "# ":
                continue
            try:
                cells = split_row(line, self._delimiter)
            except csv.Error:
                if not last and index + _MAX_CELL_LINES > len(lines):
                    return numbers, rows, index
                cells, count = self._continued(lines[index : index + _MAX_CELL_LINES])
                resume = index + count
            if not cells:
                self._problems.bad_line(first + index, "a quote is never closed, or a cell is too long", line)
            elif len(cells) > width and not self._open_ended and any(map(str.strip, cells[width:])):
                fault = f"the row has more cells than the header's {width}. Quote numbers that have a comma"
                self._problems.bad_line(first + index, fault, line)
            elif len(cells) < width and first + index == self._problems.open_line and not self._ragged:
                self._problems.bad_line(first + index, "the last row is cut short", line)
            else:
                self._ragged |= len(cells) < width
                numbers.append(first + index)
                rows.append(cells if len(cells) >= width else cells + [""] * (width - len(cells)))
        return numbers, rows, len(lines)

    def _continued(self, lines: list[str]) -> tuple[list[str], int]:
        reader = csv.reader(
            (line + "\n" for line in lines), delimiter=self._delimiter, skipinitialspace=True, strict=True
        )
        try:
            cells = next(reader)
        except csv.Error:
            return [], 1
        return (cells, reader.line_num) if len(cells) == len(self.names) else ([], 1)

    def _messages(self, numbers: list[int], rows: list[list[str]]) -> Numbered:
        columns = {
            key: self._column(rows, at, self._numbers.get(key), numbers) for key, at in self._columns.items()
        }
        if self._payload is not None:
            payloads = [row[self._payload].encode() for row in rows]
        else:
            payloads = self._payloads(columns, len(rows))
        faults: dict[int, str] = {}
        topics, received = self._topics(rows, columns, faults), self._arrival_times(rows, numbers, faults)
        if not faults:
            return Numbered(Messages(topics, payloads, received, [False] * len(rows)), numbers)
        numbered = Numbered()
        for index, number in enumerate(numbers):
            if index in faults:
                self._problems.bad_line(number, faults[index], self._delimiter.join(rows[index]))
            else:
                numbered.add(number, topics[index], payloads[index], received[index])
        return numbered

    def _payloads(self, columns: Mapping[str, Sequence[str]], count: int) -> list[bytes]:
        cells = zip(*columns.values(), strict=True) if columns else [()] * count
        return list(map(_encode, map(dict, map(zip, repeat(list(columns)), cells))))

    def _topics(
        self, rows: list[list[str]], columns: Mapping[str, Sequence[str]], faults: dict[int, str]
    ) -> list[str]:
        if self._template is None:
            return [row[self._topic or 0].strip() for row in rows]
        keys = self._topic_keys()
        parts = list(zip(*(columns[key] for key in keys), strict=True)) or [()] * len(rows)
        topics, details = {}, {}
        for cells in set(parts):
            try:
                topics[cells] = self._template.fill(dict(zip(keys, cells, strict=True)))
            except BadMessage as error:
                topics[cells], details[cells] = "", error.detail
        if details:
            faults |= {index: details[cells] for index, cells in enumerate(parts) if cells in details}
        return [topics[cells] for cells in parts]

    def _arrival_times(self, rows: list[list[str]], numbers: list[int], faults: dict[int, str]) -> list[int]:
        received = [NO_TIME] * len(rows)
        if self._received is not None:
            for index, stamp in enumerate(self._column(rows, self._received, self._arrivals, numbers)):
                try:
                    received[index] = arrival(stamp)
                except ValueError as error:
                    faults.setdefault(index, f"the arrival time {error}")
        return received

    def _column(
        self, rows: list[list[str]], at: int, numeric: NumberColumn | None, numbers: list[int]
    ) -> Sequence[str]:
        cells = [row[at].strip() for row in rows]
        # A spreadsheet keeps 007 as text by writing it as the formula ="007".
        if '="' in "".join(cells):
            cells = [cell[2:-1] if cell[:2] == '="' and cell[-1] == '"' else cell for cell in cells]
        try:
            plain, conversions = self._units[at].split(cells) if at in self._units else (cells, [])
            return converted(numeric.plain(plain) if numeric else plain, conversions)
        except MixedUnits as error:
            raise FileError(
                f'{self._problems.name}:{numbers[error.row]}: "{excerpt(cells[error.row])}" in the column '
                f'"{self.names[at]}" is cut short, or cannot be given in {self._units[at].unit}. '
                'Export the data without formatting: in Grafana, turn off "Formatted data".'
            ) from None
        except AmbiguousNumber as error:
            raise FileError(
                f'{self._problems.name}:{numbers[error.row]}: "{cells[error.row]}" in the column '
                f'"{self.names[at]}" is ambiguous: the mark may be decimal or separate thousands. '
                'Settle it with --decimal "," or --decimal ".".'
            ) from None
