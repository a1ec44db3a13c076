"""Rows of named values, such as a track's points, as messages with JSON payloads."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from datetime import timedelta
from itertools import islice
from typing import Any

import msgspec

from kalmq.files.logs import Numbered, arrival
from kalmq.files.options import FileError, Problems, excerpt
from kalmq.files.source import BATCH_LINES
from kalmq.files.template import TopicTemplate, missing_column
from kalmq.payloads.messages import BadMessage

Row = tuple[int, dict[str, Any]]
"""Its line or its number, and its values."""


def plain(value: Any) -> Any:
    """For what JSON has no form for."""
    if hasattr(value, "isoformat"):
        return None if value != value else value.isoformat()
    return value.tolist() if hasattr(value, "tolist") else None


encode = msgspec.json.Encoder(enc_hook=plain, decimal_format="number").encode


def as_messages(
    rows: Iterable[Row], template: Callable[[], TopicTemplate], topic_given: bool, problems: Problems
) -> Iterator[Numbered]:
    """As in a table, `topic`, `payload` and `received` are those of a recording."""
    rows, is_first = iter(rows), True
    while batch := list(islice(rows, BATCH_LINES)):
        numbered = Numbered()
        fill = None if "topic" in batch[0][1] and not topic_given else template().fill
        if fill and is_first:
            _require_columns(template(), batch, problems)
        is_first = False
        for number, given in batch:
            row = {key: v.total_seconds() if isinstance(v, timedelta) else v for key, v in given.items()}
            payload = row.get("payload", row)
            data = payload.encode() if isinstance(payload, str) else payload
            try:
                received = arrival(msgspec.json.decode(encode(row.get("received"))))
                topic = fill(row) if fill else str(row["topic"])
                numbered.add(number, topic, data if isinstance(data, bytes) else encode(data), received)
            except BadMessage as error:
                problems.bad_line(number, error.detail)
            except ValueError as error:
                problems.bad_line(number, f"the arrival time {error}")
        yield numbered


def _require_columns(template: TopicTemplate, rows: list[Row], problems: Problems) -> None:
    for name, path in template.paths.items():
        if all(path.get(row) is None for _, row in rows):
            raise missing_column(problems.name, name, rows[0][1])


@contextmanager
def reading(kind: str, remedy: str, problems: Problems) -> Iterator[None]:
    """The libraries raise whatever their parsers and decompressors do."""
    try:
        yield
    except FileError:
        raise
    except Exception as error:
        if isinstance(error, OSError) and error.errno is not None:
            raise  # The system's, such as a failing disk. A library's own has no number.
        cause = excerpt(str(error).strip().rstrip(".") or type(error).__name__)
        raise FileError(
            f"{problems.name}: the {kind} file is damaged or cut short: {cause}. {remedy}"
        ) from None
