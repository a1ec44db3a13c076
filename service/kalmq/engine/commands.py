"""The one compiled entry point. Each command goes through the rows of a request from `c.cursor`.

One that runs out of unused entries or of room for its output stops early, and is called again.
"""

import re
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import cast

import numba

from kalmq.engine.batch import Event, Outcome
from kalmq.engine.checkpoints import load, select
from kalmq.engine.context import Context, Row, carry_of, context_at, row_of, values_of
from kalmq.engine.output import has_started, write, write_forecast, write_newest
from kalmq.engine.packing import pack, packed_words, unpack
from kalmq.engine.records import Device, entry_at
from kalmq.engine.smoothing import smooth_all, smooth_due
from kalmq.engine.statistics import gather
from kalmq.engine.timeline import admit, catch_up, look_ahead, release_first
from kalmq.estimators.algebra import copy
from kalmq.estimators.native import OPTIONS, after, floats_at, kernel
from kalmq.models.cache import cached_in, fingerprint, stamp

PROCESS, CATCH_UP, SMOOTH_DUE, SMOOTH_ALL, LATEST, FORECAST, TICK, HISTORY = range(8)
GATHER, ACTIVITY, PACK, UNPACK, RELEASE = range(8, 13)


@kernel
def _write_history(c: Context, device: Device) -> None:
    """The estimate at each of the newest entries, from the newest back, with their values in `c.values`."""
    address = device.last
    while address and c.produced < c.capacity:
        entry = entry_at(address)
        load(c, address)
        if not has_started(c):
            return
        out = write(c, c.produced, 0, entry.time)
        out.sensor, out.outcome, out.nis = entry.sensor, entry.outcome, entry.nis
        copy(values_of(entry), after(c.values, c.produced * c.shape.width), c.shape.width)
        c.produced, address = c.produced + 1, entry.earlier


@kernel
def _describe(c: Context, command: int, device: Device, index: int) -> None:
    if command == HISTORY:
        _write_history(c, device)
    elif command == FORECAST:
        write_forecast(c, device, index)
    else:
        load(c, device.last)
        if has_started(c) and command == TICK:
            device.seq += 1
        elif has_started(c):
            write_newest(c, device, index, carry_of(c.state).time)


@kernel
def _serve(c: Context, command: int, row: Row) -> bool:
    index, device = c.cursor, select(c, row.device)
    if command == CATCH_UP:
        if device.dirty:
            catch_up(c, device)
        device.rewound = 0
    elif command == SMOOTH_DUE:
        return smooth_due(c, device, index)
    elif command == SMOOTH_ALL:
        return smooth_all(c, device, index)
    elif command <= HISTORY:
        _describe(c, command, device, index)
    elif command == GATHER:
        gather(c, device, floats_at(c.out + 8 * index * (c.shape.device + 2 * c.shape.sensors)))
    elif command == ACTIVITY:
        row.received, row.time = device.received, packed_words(c, device)
        row.rewound = min(device.readings, 2**31 - 1)
    elif command == PACK:
        pack(c, device, floats_at(row.time))
    elif command == UNPACK:
        unpack(c, row.device, floats_at(row.time))
    else:
        while device.first:
            release_first(c, device)
    return True


@kernel
def _go_through(command: int, c: Context) -> bool:
    while c.cursor < c.count:
        row = row_of(c, c.cursor)
        if not row.device:
            row.outcome, row.event = Outcome.INVALID.value, Event.TOO_MANY_DEVICES.value
        elif command == PROCESS:
            if not c.free:
                return False
            look_ahead(c, c.cursor)
            admit(c, c.cursor)
        elif not _serve(c, command, row):
            return False
        c.cursor += 1
    return True


def _run(command: int, address: int) -> bool:
    return _go_through(command, context_at(address))


def _cache_name() -> str:
    package = Path(__file__).parent.parent
    folders = sorted([*package.glob("engine/*.py"), *package.glob("estimators/*.py")])
    sources = [path for path in folders if re.search(rb"kernel|structure\n", path.read_bytes())]
    return "kernels_" + fingerprint(
        [*sources, package / "engine/batch.py", package / "diagnostics/evidence.py"], stamp(__file__)
    )


_CACHE_NAME = _cache_name()
"""Taken on import. An upgrade may replace the files while a process still holds the old code."""


@cache
def compiled_run() -> Callable[[int, int], bool]:
    """(command, address of the context) → whether it finished."""
    with cached_in(
        _CACHE_NAME, "Compiling the filter's kernels. This takes half a minute, and happens once."
    ):
        compiled = numba.njit("boolean(int64, int64)", cache=True, **OPTIONS)(_run)
    return cast(Callable[[int, int], bool], compiled)
