"""The rows of a Parquet file."""

from collections.abc import Iterator
from typing import Any, BinaryIO

from kalmq.files.history.rows import Row, reading
from kalmq.files.options import Problems, missing_extra
from kalmq.files.source import BATCH_LINES


def read_parquet(file: BinaryIO, problems: Problems) -> Iterator[Row]:
    try:
        import pyarrow as arrow
        from pyarrow import parquet
    except ImportError:
        raise missing_extra("parquet", f"{problems.name}: reading Parquet") from None

    def values(column: Any) -> Any:
        # Python's own types end at microseconds.
        if arrow.types.is_timestamp(column.type):
            column = column.cast(arrow.timestamp("us", column.type.tz and "UTC"), safe=False)
        elif arrow.types.is_float32(column.type):
            column = column.cast(arrow.string()).cast(arrow.float64())
        return column.to_pylist()

    first = 1
    with reading("Parquet", "Get a new copy.", problems):
        for batch in parquet.ParquetFile(file, page_checksum_verification=True).iter_batches(BATCH_LINES):
            rows = zip(*map(values, batch.columns), strict=True)
            yield from enumerate((dict(zip(batch.schema.names, row, strict=True)) for row in rows), first)
            first += batch.num_rows
