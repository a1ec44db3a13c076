"""A short way for a lone message of the commonest kind: JSON with plain numbers, and a device in its topic.

The general decoder works on columns, and for one message their set-up is most of its latency. This gives
exactly what that would, or nothing.
"""

import math

import numpy as np

from kalmq.engine.batch import NO_TIME, UNSTAMPED, Readings
from kalmq.payloads.decode.routing import Route
from kalmq.payloads.decode.sensor import SensorReader
from kalmq.payloads.formats.codecs import decode_json

_LARGEST = 2.0**63


def read_lone(reader: SensorReader, route: Route, payload: bytes, received: int) -> Readings | None:
    """For a reader that `is_plain`, and a payload that is within the limits and not retained."""
    try:
        document = decode_json(payload)
    except (ValueError, RecursionError):
        return None
    if type(document) is not dict or received == NO_TIME:
        return None
    values = [math.nan] * reader.width
    for position, column in reader.columns.items():
        value = column.path.get(document)
        if type(value) not in (float, int) or not -_LARGEST < value < _LARGEST:
            return None
        values[position] = value
    if reader.time_paths:
        time = reader.clock.read_numbers([reader.time_paths[0].get(document)])
        if time is None:
            return None
    else:
        time = np.array([received], np.int64)
    return Readings(
        [route.places[0].device],
        np.array([reader.index], np.int32),
        time,
        np.array([received], np.int64),
        np.array([route.source], np.uint32),
        np.array([0 if reader.time_paths else UNSTAMPED], np.uint8),
        np.array([values], np.float64),
    )
