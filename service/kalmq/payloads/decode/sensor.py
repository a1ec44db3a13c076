"""One sensor's share of a batch: from parsed payloads to columns of readings."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any, NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray

from kalmq.config.errors import Location
from kalmq.config.payload import TimeOptions
from kalmq.config.service import LimitsConfig
from kalmq.engine.batch import NO_TIME, OWN_CLOCK_BELOW_NS, UNSTAMPED
from kalmq.models.spec import Column, FilterSpec
from kalmq.payloads.decode.batches import keep_apart, mark_midway, side_by_side, spread_by_rate
from kalmq.payloads.decode.columns import ColumnReader, Faults
from kalmq.payloads.decode.each import Each
from kalmq.payloads.decode.plausibility import UnitWatch
from kalmq.payloads.decode.selection import Criterion, DeviceNamer, Levels, Lookup
from kalmq.payloads.decode.settings import setting
from kalmq.payloads.formats.records import OFFSET, STAMP, Records, too_many
from kalmq.payloads.messages import BadMessage, Reason
from kalmq.payloads.paths import WHOLE, Document, Path, as_document
from kalmq.payloads.scalars import NO_VALUE_WORDS, NUMBER, to_text
from kalmq.payloads.times import LATEST_NS, Clock
from kalmq.payloads.topics import TopicPattern

SELF_TIMED = ("senml", "influx", "sparkplug")
"""Formats that have their own place for a timestamp."""

_MAX_OFFSET_S = 2**28
_NO_LEVELS: Levels = {}
_BARE = BadMessage(Reason.NOT_SELECTED, 'the payload is a bare value, and "bare" is off')


class Place(msgspec.Struct, gc=False):
    """What a topic tells a sensor."""

    device: str
    """Empty if the payload has to tell."""
    levels: Levels


@dataclass(slots=True)
class Rows:
    """Documents, each with its message's index in the batch and its topic's place."""

    documents: list[Any]
    origins: list[int]
    places: list[Place]
    batched: bool = False
    """Whether a message may have several rows."""

    def take(self, rows: Sequence[int]) -> "Rows":
        documents, origins, places = self.documents, self.origins, self.places
        return Rows(
            [documents[row] for row in rows],
            [origins[row] for row in rows],
            [places[row] for row in rows],
            self.batched,
        )


class Part(NamedTuple):
    """Readings of one sensor."""

    devices: list[str]
    origins: NDArray[np.intp]
    sensor: NDArray[np.int32]
    time: NDArray[np.int64]
    flags: NDArray[np.uint8]
    values: NDArray[np.float64]

    def take(self, rows: list[int]) -> "Part":
        index = np.array(rows, np.intp)
        arrays: tuple[Any, ...] = self[1:]
        return Part([self.devices[row] for row in rows], *(array[index] for array in arrays))


class Refusal(NamedTuple):
    origin: int
    fault: BadMessage
    device: str


class SensorReader:
    def __init__(self, spec: FilterSpec, index: int, limits: LimitsConfig) -> None:
        """Raises `SettingError`."""
        sensor = spec.sensors[index]
        config = self.config = sensor.config
        self.filter, self.name, self.index = spec.name, sensor.name, index
        self.location: Location = ("filters", spec.name, "sensors", sensor.name)
        self.width = spec.width
        self.gets_notices = bool(spec.config.publish.rejected)
        """A notice of a refused reading is made from the outcomes of a batch."""
        self._limit = limits.readings_per_message
        self.latency = round(config.latency * 1e9)
        self.latest_stamp = LATEST_NS + min(self.latency, 0)
        """Later ones are taken as this, or a negative latency could make them overflow."""
        with setting(self.location, "topic"):
            self.pattern = TopicPattern(config.topic)
        with setting(self.location, "exclude"):
            self.excluded = [TopicPattern(text) for text in config.exclude]
        with setting(self.location, "where"):
            self.criteria = [
                Criterion(Lookup(key, self.pattern), criterion) for key, criterion in config.where.items()
            ]
        with setting(self.location, "table"):
            self.table_key = Lookup(config.table.key, self.pattern) if config.table else None
        with setting(self.location, "each"):
            self.each = Each(config.each) if config.each else None
        self.namer = DeviceNamer(config.device, self.pattern, self.location, limits.id_length)
        self._set_up_time(config.time or TimeOptions())
        self._set_up_columns(sensor.columns)
        self.lists = [*config.lists, *self.time_options.field] if config.lists else []
        self.watch = UnitWatch(f"{spec.name}.{sensor.name}", sensor)
        lookups = [*(criterion.lookup for criterion in self.criteria), *filter(None, [self.table_key])]
        lookups += self.namer.parts if self.namer.in_payload else []
        self.lookups = lookups
        self._needs_levels = any(lookup.level for lookup in lookups)
        self.paths = [
            *(path for reader in self.columns.values() for path in (reader.path, reader.unit_path) if path),
            *(lookup.path for lookup in lookups if lookup.path),
            *(path for combination in self.blanks for path, _ in combination),
            *self.time_paths,
            *([self._rate] if isinstance(self._rate, Path) else []),
        ]
        """Everything that is read from a document."""
        self._roots = set().union(*(path.roots for path in self.paths)) - {WHOLE}
        self._takes_arrays = any(path.indexes for path in self.paths)

    def _set_up_time(self, options: TimeOptions) -> None:
        self._self_timed = self.config.format in SELF_TIMED and not options.field
        self._time_optional = options.optional or options.dates_only or self._self_timed
        with setting(self.location, "time"):
            if self.config.time and not (options.field or options.rate or self._self_timed):
                raise ValueError('add "field", the path of the timestamp')
            if self._self_timed and not options.unit and self.config.format != "influx":
                unit = "s" if self.config.format == "senml" else "ms"
                options = TimeOptions(unit=unit, dates_only=options.dates_only, rate=options.rate)
            self.time_options = options
            self.time_paths = [Path(text) for text in options.field]
            self.clock = Clock(options)
            self._rate = Path(options.rate) if isinstance(options.rate, str) else options.rate

    def _set_up_columns(self, columns: Sequence[Column]) -> None:
        fields = self.config.fields
        computed = any(field.value is not None for field in fields.values())
        carriers = [c for c in columns if c.kind == "field" or (c.kind == "msg" and computed)]
        self.carriers = [columns.index(column) for column in carriers]
        """The columns of which a reading needs at least one."""
        self.bare = len(carriers) == 1 and self.config.bare
        self.columns = {
            position: ColumnReader(
                column,
                (*self.location, "fields" if column.kind == "field" else "values", column.name),
                switch=column.kind == "field" and fields[column.name].sets is not None,
                bare=carriers == [column],
                own_units=self.config.format in ("senml", "sparkplug"),
            )
            for position, column in enumerate(columns)
            if column.kind != "row"
        }
        self.row_columns = [position for position, column in enumerate(columns) if column.kind == "row"]
        self.table = {
            key: [row.get(columns[position].name, np.nan) for position in self.row_columns]
            for key, row in (self.config.table.rows if self.config.table else {}).items()
        }
        by_name = {column.name: column.path for column in reversed(columns)}
        with setting(self.location, "no_value"):
            self.blanks = [
                [(Path(by_name.get(name, name)), value) for name, value in combination.items()]
                for combination in self.config.no_value
                if combination
            ]
        wanted = ", ".join(f'"{column.path}"' for column in carriers)
        self._no_value = BadMessage(Reason.NO_VALUE, f"the message has no value for {wanted}")

    def locate(self, topic: str) -> Place | BadMessage | None:
        """What a topic means to the sensor. None if the sensor does not listen to it."""
        levels = self.pattern.match(topic)
        if levels is None or any(pattern.match(topic) is not None for pattern in self.excluded):
            return None
        device = "" if self.namer.in_payload else self.namer.name({}, levels)
        if isinstance(device, BadMessage):
            return device
        return Place(device, levels if self._needs_levels else _NO_LEVELS)

    def read(self, rows: Rows, received: NDArray[np.int64], refusals: list[Refusal]) -> Part | None:
        """The readings in parsed payloads. What gives none is added to `refusals`."""
        if self.each or self.lists or set(map(type, rows.documents)) != {dict}:
            rows = self._unpack(rows, refusals)
        for criterion in self.criteria:
            rows = self._select(rows, criterion, refusals)
        if not rows.documents:
            return None
        faults: Faults = {}
        values = self._values(rows.documents, faults)
        devices = self._devices(rows, faults)
        if self.table_key:
            self._look_up_rows(rows, self.table_key, values, faults)
        origins = np.array(rows.origins, np.intp)
        time, flags = self._times(rows.documents, received[origins], devices, faults)
        if self.time_options.dates_only:
            undated = (time < OWN_CLOCK_BELOW_NS) & (received[origins] != NO_TIME)
            time[undated], flags[undated] = received[origins][undated], UNSTAMPED
        if self.latency:
            time = np.minimum(time, self.latest_stamp) - self.latency
        if rows.batched and self._rate:
            spread_by_rate(self._rate, rows.documents, origins, time, flags, faults)
        elif rows.batched:
            keep_apart(time, flags, origins)
        part = Part(devices, origins, np.full(len(devices), self.index, np.int32), time, flags, values)
        if faults:
            refusals += [Refusal(rows.origins[row], fault, devices[row]) for row, fault in faults.items()]
            part = part.take([row for row in range(len(devices)) if row not in faults])
        if rows.batched and self.config.interval == "ending":
            mark_midway(part.devices, part.origins, part.time, part.flags)
        self.watch.see(part.devices, part.time, part.values)
        return part if part.devices else None

    def _unpack(self, rows: Rows, refusals: list[Refusal]) -> Rows:
        """One row per document, from payloads that may be bad, bare values or batches."""
        unpacked = Rows([], [], [])
        for payload, origin, place in zip(rows.documents, rows.origins, rows.places, strict=True):
            if type(payload) is float and self.bare and not self.each:
                documents: Sequence[Document | BadMessage] = ({WHOLE: payload},)
            else:
                documents = self._documents(payload)
                unpacked.batched |= len(documents) > 1
            for document in documents:
                if isinstance(document, BadMessage):
                    refusals.append(Refusal(origin, document, place.device))
                else:
                    unpacked.documents.append(document)
                    unpacked.origins.append(origin)
                    unpacked.places.append(place)
        return unpacked

    def _documents(self, payload: Any) -> Sequence[Document | BadMessage]:
        if isinstance(payload, BadMessage):
            return [payload]
        if isinstance(payload, Records):
            return (payload or [self._no_value]) if len(payload) <= self._limit else [too_many(self._limit)]
        if self.each and isinstance(payload, dict | list):
            items = list(islice(self.each.items(payload, self._roots), self._limit + 1))
        elif isinstance(payload, list) and not self._takes_arrays:
            if not all(isinstance(item, dict) for item in payload):
                return [BadMessage(Reason.WRONG_TYPE, 'the payload is an array of values. See "each"')]
            items = [(item, {}) for item in payload]
        elif self.lists and isinstance(payload, dict):
            return side_by_side(payload, self.lists, self._limit)
        else:
            return [self._document(payload)]
        if len(items) > self._limit:
            return [too_many(self._limit)]
        documents = [(self._document(item), around) for item, around in items]
        whole = [around | one if around and isinstance(one, dict) else one for one, around in documents]
        return whole or [self._no_value]

    def _document(self, value: Any) -> Document | BadMessage:
        if isinstance(value, dict | list):
            return as_document(value)
        if value is None or (isinstance(value, str) and value.strip().lower() in NO_VALUE_WORDS):
            return self._no_value
        if self.bare:
            return {WHOLE: value}
        if not self.config.bare:
            return _BARE
        if isinstance(value, str) and not NUMBER.fullmatch(value):
            return BadMessage(Reason.MALFORMED, "the payload is text, not an object")
        return BadMessage(Reason.WRONG_TYPE, "the payload is a bare value, but the sensor has several fields")

    def _select(self, rows: Rows, criterion: Criterion, refusals: list[Refusal]) -> Rows:
        kept = []
        for row, (document, place) in enumerate(zip(rows.documents, rows.places, strict=True)):
            if criterion.passes(document, place.levels):
                kept.append(row)
            else:
                refusals.append(Refusal(rows.origins[row], criterion.failure, place.device))
        return rows if len(kept) == len(rows.documents) else rows.take(kept)

    def _values(self, documents: list[Document], faults: Faults) -> NDArray[np.float64]:
        values = np.empty((len(documents), self.width))
        values.fill(np.nan)
        dropped: Faults = {}
        for position, reader in self.columns.items():
            values[:, position] = reader.read(documents, faults, dropped if position in self.carriers else {})
        for combination in self.blanks:
            for row in rows_with(documents, combination):
                faults.setdefault(row, self._no_value)
        if np.count_nonzero(np.isfinite(values)) == len(documents) * len(self.columns):
            return values
        for row, position in np.argwhere(np.isinf(values)).tolist():
            detail = f'"{self.columns[position].name}" is infinite'
            faults.setdefault(row, BadMessage(Reason.OUT_OF_RANGE, detail))
        if self.carriers:
            for row in np.flatnonzero(np.isnan(values[:, self.carriers]).all(axis=1)).tolist():
                faults.setdefault(row, dropped.get(row, self._no_value))
        return values

    def _devices(self, rows: Rows, faults: Faults) -> list[str]:
        if not self.namer.in_payload:
            return [place.device for place in rows.places]
        devices = []
        for row, (document, place) in enumerate(zip(rows.documents, rows.places, strict=True)):
            device = self.namer.name(document, place.levels)
            if isinstance(device, BadMessage):
                # Whatever else is wrong with a stranger's message is of no concern.
                if row not in faults or device.reason == Reason.NOT_SELECTED:
                    faults[row] = device
                device = ""
            devices.append(device)
        return devices

    def _look_up_rows(self, rows: Rows, key: Lookup, values: NDArray[np.float64], faults: Faults) -> None:
        blank = [np.nan] * len(self.row_columns)
        unknown = BadMessage(Reason.UNKNOWN_ROW, f'"{key.text}" is absent or names no row of the table')
        found = []
        for row, (document, place) in enumerate(zip(rows.documents, rows.places, strict=True)):
            constants = self.table.get(to_text(key.get(document, place.levels)) or "")
            if constants is None:
                faults.setdefault(row, unknown)
            found.append(constants or blank)
        values[:, self.row_columns] = found

    def _times(
        self, documents: list[Document], received: NDArray[np.int64], devices: list[str], faults: Faults
    ) -> tuple[NDArray[np.int64], NDArray[np.uint8]]:
        """Where the arrival time is unknown too, an unstamped reading's time is counted from 0."""
        count = len(documents)
        if not self.time_paths and not self._self_timed:
            return np.where(received == NO_TIME, 0, received), np.full(count, UNSTAMPED, np.uint8)
        stamps = self._stamps(documents)
        flags = np.zeros(count, np.uint8)
        if (column := self.clock.read_numbers(stamps)) is not None:
            return column, flags
        times = [0] * count
        for row, (stamp, arrival) in enumerate(zip(stamps, received.tolist(), strict=True)):
            if row in faults:
                continue
            try:
                time = self.clock.read(stamp, arrival, devices[row])
                if time is None:
                    time = self._unstamped(documents[row], arrival)
                    flags[row] = UNSTAMPED
                times[row] = time
            except ValueError as error:
                name = " ".join(f'"{path.text}"' for path in self.time_paths) or "stamp"
                faults[row] = BadMessage(Reason.BAD_TIME, f"the time {name} {error}")
        return np.array(times, np.int64), flags

    def _stamps(self, documents: list[Document]) -> list[Any]:
        if self._self_timed:
            return [document.get(STAMP) for document in documents]
        if len(self.time_paths) == 1:
            return self.time_paths[0].column(documents)
        columns = [map(to_text, path.column(documents)) for path in self.time_paths]
        return [" ".join(map(str, parts)) if all(parts) else None for parts in zip(*columns, strict=True)]

    def _unstamped(self, document: Document, arrival: int) -> int:
        if not self._time_optional:
            raise ValueError("is absent")
        offset = document.get(OFFSET, 0) if self._self_timed else 0
        if type(offset) not in (int, float) or not abs(offset) <= _MAX_OFFSET_S:
            raise ValueError("is too far before the message's arrival")
        return (0 if arrival == NO_TIME else arrival) + round(float(offset) * 1e6) * 1000


def rows_with(documents: list[Document], combination: list[tuple[Path, float]]) -> Sequence[int]:
    """The rows that have every value of a combination."""
    rows: Sequence[int] = range(len(documents))
    for path, wanted in combination:
        found = path.column([documents[row] for row in rows])
        rows = [
            row
            for row, value in zip(rows, found, strict=True)
            if value == wanted
            or (type(value) is str and NUMBER.fullmatch(value.strip()) and float(value) == wanted)
        ]
    return rows
