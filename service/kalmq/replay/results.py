"""Writing a replay's estimates, in the format that the file's ending names."""

import csv
import io
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import msgspec
import numpy as np

from kalmq.config.errors import ConfigError
from kalmq.engine.batch import OWN_CLOCK_BELOW_NS, Estimates
from kalmq.files.options import missing_extra
from kalmq.models.spec import FilterSpec
from kalmq.payloads.encode.encoder import Encoder
from kalmq.replay.columns import Columns, Table
from kalmq.replay.run import Sink
from kalmq.replay.tracks import geojson, gpx

Specs = Sequence[FilterSpec]

_FORMULA = ("=", "+", "-", "@", "\t", "\r", "\n")
_ROW_GROUP = 1 << 16
_encode_lines = msgspec.json.Encoder().encode_lines


@contextmanager
def open_results(target: Path | BinaryIO, specs: Specs, *, influx: bool = False) -> Iterator[Sink]:
    """A file takes the place of an earlier one only once it is whole. Raises `ConfigError`."""
    if not isinstance(target, Path):
        with (_line_protocol if influx else _json_lines)(target, specs) as sink:
            yield sink
        target.flush()
        return
    writer = _WRITERS.get(target.suffix.lower())
    if influx and writer not in (None, _json_lines):
        raise ConfigError(f"{target}: --influx writes line protocol. Remove it, or choose another ending.")
    if writer is None and not influx:
        raise ConfigError(f"{target}: the ending names the format. Choose from: {', '.join(_WRITERS)}.")
    partial = target.with_name(f".{target.name}.partial")
    try:
        with (
            partial.open("wb") as file,
            (_line_protocol if influx or not writer else writer)(file, specs) as sink,
        ):
            yield sink
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


@contextmanager
def _json_lines(file: BinaryIO, _: Specs) -> Iterator[Sink]:
    yield lambda encoder, estimates, records: file.write(_encode_lines(records))


@contextmanager
def _line_protocol(file: BinaryIO, _: Specs) -> Iterator[Sink]:
    yield lambda encoder, *given: file.writelines(line + b"\n" for line in encoder.lines(*given))


@contextmanager
def _csv(file: BinaryIO, specs: Specs) -> Iterator[Sink]:
    """Without the byte-order mark, Excel would misread any name that is not ASCII."""
    columns = Columns(specs)
    with io.TextIOWrapper(file, "utf-8-sig", errors="replace", newline="") as text:
        writer = csv.writer(text)
        writer.writerow(columns.empty())

        def write(encoder: Encoder, estimates: Estimates, records: list[Any]) -> None:
            cells = (_cells(key, column) for key, column in columns.of(encoder, estimates, records).items())
            writer.writerows(zip(*cells, strict=True))

        yield write


def _cells(key: str, column: Any) -> list[Any]:
    """A spreadsheet would run text that starts like a formula, so that gets an apostrophe."""
    if column.dtype == object:
        return [f"'{text}" if text and text.lstrip(" ").startswith(_FORMULA) else text for text in column]
    if key == "time":
        pairs = zip(
            column.astype(np.int64).tolist(), np.datetime_as_string(column, timezone="UTC"), strict=True
        )
        return [
            date.replace(".000000", "") if us * 1000 >= OWN_CLOCK_BELOW_NS else us / 1e6 for us, date in pairs
        ]
    return [value if value == value else None for value in column.tolist()]


@contextmanager
def _parquet(file: BinaryIO, specs: Specs) -> Iterator[Sink]:
    try:
        import pyarrow as arrow
        from pyarrow import parquet
    except ImportError:
        raise missing_extra("parquet", "Writing Parquet") from None
    columns, parts, rows = Columns(specs), list[Table](), 0
    texts = [key for key, column in columns.empty().items() if column.dtype == object]
    kinds = dict.fromkeys(texts, arrow.string()) | {
        "time": arrow.timestamp("us", "UTC"),
        "seq": arrow.int64(),
    }
    schema = arrow.schema([(key, kinds.get(key, arrow.float64())) for key in columns.empty()])

    def flush() -> None:
        arrays = (np.concatenate([part[field.name] for part in parts]) for field in schema)
        typed = [
            arrow.array(array, field.type, from_pandas=True)
            for array, field in zip(arrays, schema, strict=True)
        ]
        writer.write_table(arrow.table(typed, schema=schema))
        parts.clear()

    def write(encoder: Encoder, estimates: Estimates, records: list[Any]) -> None:
        nonlocal rows
        parts.append(columns.of(encoder, estimates, records))
        if (rows := rows + len(estimates)) >= _ROW_GROUP:
            rows = 0
            flush()

    with parquet.ParquetWriter(file, schema) as writer:
        yield write
        if parts:
            flush()


_WRITERS: dict[str, Callable[[BinaryIO, Specs], AbstractContextManager[Sink]]] = {
    ".csv": _csv,
    ".parquet": _parquet,
    ".gpx": gpx,
    ".geojson": geojson,
    ".jsonl": _json_lines,
}
