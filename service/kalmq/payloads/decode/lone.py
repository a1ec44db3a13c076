"""A short way for a JSON message that comes alone, and holds one sound reading.

The general decoder works on columns, and for one message their set-up is most of the cost. This gives exactly
what that would, or nothing. It changes no state, so the general one can still have the message.
"""

import math
from typing import Any

from kalmq.engine.batch import OWN_CLOCK_BELOW_NS, UNSTAMPED, Reading
from kalmq.payloads.decode.batches import side_by_side
from kalmq.payloads.decode.sensor import Place, SensorReader, rows_with
from kalmq.payloads.paths import WHOLE, Document
from kalmq.payloads.scalars import to_text


def suits(reader: SensorReader) -> bool:
    """Whether any of this sensor's messages can take the short way."""
    return reader.config.format == "json" and not (
        reader.gets_notices or reader.each or reader.clock.remembers or len(reader.time_paths) > 1
    )


def read_lone(
    reader: SensorReader, place: Place, source: int, document: Any, received: int
) -> Reading | None:
    if type(document) is not dict:
        if not reader.bare or type(document) not in (float, int):
            return None
        document = {WHOLE: document}
    elif reader.lists and side_by_side(document, reader.lists, 0)[0] is not document:
        return None
    for criterion in reader.criteria:
        if not criterion.passes(document, place.levels):
            return None
    device = place.device or reader.namer.name(document, place.levels)
    if type(device) is not str or reader.watch.wants(device):
        return None
    if (values := _values(reader, place, document)) is None:
        return None
    options, time = reader.time_options, None
    if reader.time_paths:
        try:
            time = reader.clock.read(reader.time_paths[0].pick(document))
        except ValueError:
            return None
        if time is None and not (options.optional or options.dates_only):
            return None
    flags = 0
    if time is None or (options.dates_only and time < OWN_CLOCK_BELOW_NS):
        time, flags = received, UNSTAMPED
    if reader.latency:
        time = min(time, reader.latest_stamp) - reader.latency
    return Reading(device, reader.index, time, received, source, flags, values)


def _values(reader: SensorReader, place: Place, document: Document) -> list[float] | None:
    values, carried = [math.nan] * reader.width, not reader.carriers
    for position, column in reader.columns.items():
        if (value := column.read_one(document)) is None:
            return None
        values[position] = value
        carried = carried or (value == value and position in reader.carriers)
    for combination in reader.blanks:
        if rows_with([document], combination):
            return None
    if reader.table_key:
        if (row := reader.table.get(to_text(reader.table_key.get(document, place.levels)) or "")) is None:
            return None
        for position, constant in zip(reader.row_columns, row, strict=True):
            values[position] = constant
    return values if carried else None
