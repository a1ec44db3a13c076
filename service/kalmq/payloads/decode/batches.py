"""Messages that carry many samples: as parallel lists, and with one start and a rate for their stamps."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from kalmq.engine.batch import MIDWAY, UNSTAMPED
from kalmq.payloads.decode.columns import Faults
from kalmq.payloads.formats.records import too_many
from kalmq.payloads.messages import BadMessage, Reason
from kalmq.payloads.paths import Document, Path

_RATES_HZ = (1e-6, 1e6)


def side_by_side(document: Document, keys: Sequence[str], limit: int) -> Sequence[Document | BadMessage]:
    """A document for each item of the lists under `keys`, if the first holds a list of samples.

    Any other of the keys that holds no list is common to them all, like a start time.
    """
    first = document.get(keys[0])
    if not (isinstance(first, list) and first and isinstance(first[0], list)):
        return [document]
    if len(first) > limit:
        return [too_many(limit)]
    lists = {key: items for key in keys if isinstance(items := document.get(key), list)}
    for key, items in lists.items():
        if len(items) != len(first):
            detail = f'"{keys[0]}" has {len(first)} samples, but "{key}" has {len(items)}'
            return [BadMessage(Reason.WRONG_TYPE, detail)]
    return [document | dict(zip(lists, row, strict=True)) for row in zip(*lists.values(), strict=True)]


def spread_by_rate(
    rate: float | Path,
    documents: list[Document],
    origins: NDArray[np.intp],
    time: NDArray[np.int64],
    flags: NDArray[np.uint8],
    faults: Faults,
) -> None:
    """Samples of one message that share a stamp follow from it. Without a stamp, the last is the arrival."""
    repeats = np.r_[False, (origins[1:] == origins[:-1]) & (time[1:] == time[:-1])]
    rows, runs = np.arange(len(time)), np.cumsum(~repeats)
    first, last = np.searchsorted(runs, runs), np.searchsorted(runs, runs, "right") - 1
    given = [rate] * len(time) if isinstance(rate, float) else rate.column(documents)
    hertz = np.array(
        [one if type(one) in (int, float) and _RATES_HZ[0] <= one <= _RATES_HZ[1] else 0 for one in given]
    )
    for row in np.flatnonzero((hertz == 0) & (last > first)).tolist():
        where = "" if isinstance(rate, float) else f' "{rate.text}"'
        detail = f"several samples share one stamp, and the rate{where} is absent or no rate in Hz"
        faults.setdefault(row, BadMessage(Reason.BAD_TIME, detail))
    steps = rows - np.where(flags & UNSTAMPED, last, first)
    time += np.rint(steps * 1e9 / np.where(hertz, hertz, np.inf)).astype(np.int64)
    flags[last > first] &= ~np.uint8(UNSTAMPED)


def keep_apart(time: NDArray[np.int64], flags: NDArray[np.uint8], origins: NDArray[np.intp]) -> None:
    """Put a message's unstamped readings a nanosecond apart, to keep their order and their equal values."""
    time += (np.arange(len(origins)) - np.searchsorted(origins, origins)) * (flags & UNSTAMPED)


def mark_midway(
    devices: list[str], origins: NDArray[np.intp], time: NDArray[np.int64], flags: NDArray[np.uint8]
) -> None:
    """Leave a message one estimate for each device: that of its newest sample."""
    order = np.argsort(time, kind="stable").tolist()
    keys = list(zip(origins.tolist(), devices, strict=True))
    flags |= MIDWAY
    flags[list({keys[row]: row for row in order}.values())] &= ~np.uint8(MIDWAY)
