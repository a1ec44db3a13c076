"""The decoder's inverse: the message that a device would send for a reading."""

import math
from collections.abc import Iterable
from datetime import UTC, datetime, timedelta
from typing import Any

import msgspec

from kalmq.config.service import LimitsConfig
from kalmq.models.spec import FilterSpec
from kalmq.payloads.decode.selection import Criterion, Lookup
from kalmq.payloads.decode.sensor import SensorReader
from kalmq.payloads.formats.influx import format_line
from kalmq.payloads.formats.sparkplug_schema import DOUBLE, STRING, payload_class
from kalmq.payloads.paths import WHOLE, Document
from kalmq.payloads.scalars import to_text
from kalmq.payloads.times import SPREADSHEET

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_SPREADSHEET_EPOCH = datetime(1899, 12, 30)


class Composer:
    def __init__(self, spec: FilterSpec) -> None:
        """Raises `SettingError`."""
        self._readers = [SensorReader(spec, index, LimitsConfig()) for index in range(len(spec.sensors))]

    def message(
        self, sensor: int, device: str, time_ns: int, values: Iterable[float], row_key: str | None = None
    ) -> tuple[str, bytes]:
        """Topic and payload for a row of values by the sensor's columns, in the model's units."""
        reader = self._readers[sensor]
        draft = _Draft(reader)
        for criterion in reader.criteria:
            if (value := _fitting(criterion)) is not None:
                draft.set(criterion.lookup, value)
        draft.set_device(device)
        if reader.table_key and row_key is not None:
            draft.set(reader.table_key, row_key)
        time_ns += round(reader.config.latency * 1e9)
        draft.set_time(time_ns)
        draft.set_values(list(values))
        return draft.topic(), draft.payload(time_ns)


class _Draft:
    def __init__(self, reader: SensorReader) -> None:
        self.reader = reader
        self.levels: dict[str, str] = {}
        self.document: Document = {}

    def set(self, lookup: Lookup, value: Any) -> None:
        if lookup.path:
            lookup.path.put(self.document, value)
        else:
            self.levels[str(lookup.level)] = to_text(value) or ""

    def set_device(self, device: str) -> None:
        options, parts = self.reader.config.device, self.reader.namer.parts
        device = next((sent for sent, name in options.rename.items() if name == device), device)
        for lookup, text in zip(parts, device.split(":", len(parts) - 1), strict=False):
            self.set(lookup, text)

    def set_time(self, time_ns: int) -> None:
        paths, options = self.reader.time_paths, self.reader.time_options
        if not paths:
            return
        if options.format or options.zone or len(paths) > 1:
            moment = (_EPOCH + timedelta(microseconds=time_ns // 1000)).astimezone(self.reader.clock.zone)
            if options.format == SPREADSHEET:
                text = repr((moment.replace(tzinfo=None) - _SPREADSHEET_EPOCH) / timedelta(days=1))
            else:
                text = moment.strftime(options.format) if options.format else moment.isoformat(" ")
            for path, part in zip(paths, text.split(" ", len(paths) - 1), strict=False):
                path.put(self.document, part)
        else:
            tick = options.tick_ns or 10**9
            paths[0].put(self.document, time_ns // tick if time_ns % tick == 0 else time_ns / tick)

    def set_values(self, values: list[float]) -> None:
        for position, column in self.reader.columns.items():
            if math.isfinite(values[position]):
                factor, offset = column.conversion
                column.path.put(self.document, float((values[position] - offset) / factor / column.scale))
                if column.unit_path:
                    column.unit_path.put(self.document, column.unit or column.to)

    def topic(self) -> str:
        levels = self.reader.pattern.fill(self.levels).split("/")
        if self.reader.config.format == "sparkplug":
            levels += ["any"] * (4 - len(levels))
            if self.reader.pattern.subscription.split("/")[2:3] in ([], ["+"], ["#"]):
                levels[2] = "DDATA" if len(levels) > 4 else "NDATA"
        return "/".join(levels)

    def payload(self, time_ns: int) -> bytes:
        kind, document = self.reader.config.format, self.document
        if kind == "sparkplug":
            return _sparkplug(_flat(document), time_ns)
        if kind == "senml":
            return _senml(_flat(document), time_ns)
        if kind == "influx":
            return _line(_flat(document), time_ns // (self.reader.time_options.tick_ns or 1))
        value = self.reader.each.wrap(document) if self.reader.each else document.get(WHOLE, document)
        if kind == "cbor":
            import cbor2

            return cbor2.dumps(value)
        return msgspec.msgpack.encode(value) if kind == "msgpack" else msgspec.json.encode(value)


def _fitting(criterion: Criterion) -> Any:
    """A value that passes, or None if it may as well be absent."""
    condition = criterion.condition
    if condition.equals:
        return condition.equals[0]
    bounds = [bound for bound in (condition.min, condition.max) if bound is not None]
    return bounds[0] if bounds else "present" if condition.exists else None


def _flat(document: Document, prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in document.items():
        flat |= _flat(value, f"{prefix}{key}.") if isinstance(value, dict) else {prefix + key: value}
    return flat


def _senml(values: dict[str, Any], time_ns: int) -> bytes:
    base = {"bn": f"{values.pop('bn', 'device')}:", "bt": time_ns / 10**9}
    records = [{"n": name, "v" if type(value) is float else "vs": value} for name, value in values.items()]
    return msgspec.json.encode([base | record for record in records[:1]] + records[1:])


def _line(values: dict[str, Any], stamp: int) -> bytes:
    measurement = str(values.pop("measurement", "reading"))
    tags = {key: value for key, value in values.items() if isinstance(value, str)}
    fields = {key: value for key, value in values.items() if key not in tags}
    return format_line(measurement, tags, fields, stamp).encode()


def _sparkplug(values: dict[str, Any], time_ns: int) -> bytes:
    message = payload_class()(timestamp=time_ns // 10**6)
    for name, value in values.items():
        if type(value) is float:
            message.metrics.add(name=name, datatype=DOUBLE, double_value=value)
        else:
            message.metrics.add(name=name, datatype=STRING, string_value=to_text(value))
    return bytes(message.SerializeToString())
