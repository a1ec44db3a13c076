"""What becomes of the stored devices when a filter's states change: they are carried over, or set aside."""

import logging
import time
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace

from kalmq.engine.stored.fields import kept_states
from kalmq.shard.lane import Lane
from kalmq.store import records
from kalmq.store.migration import described
from kalmq.store.records import ALL_PARTITIONS, Holding, Kind, Layout, Mark
from kalmq.store.store import Store

log = logging.getLogger(__name__)


def to_carry(holdings: list[Holding], layouts: Iterable[Layout], wanted: Layout) -> Holding | None:
    """The newest holding that shares states with a model, unless the model has one of its own."""
    own = [holding for holding in holdings if holding.filter == wanted.filter]
    if any(holding.model == wanted.model for holding in own):
        return None
    sharing = {one.model for one in layouts if one.filter == wanted.filter and _kept(one, wanted)}
    return next((holding for holding in own if holding.model in sharing), None)


def review_holdings(
    holdings: list[Holding], lanes: Mapping[str, Lane], idle_s: float | None
) -> list[Holding]:
    """Say what state is set aside, and return what is no longer worth keeping.

    A filter keeps the state of one other model, so that a change can be undone, until that is idle too long.
    """
    kept: set[str] = set()
    unwanted = []
    for holding in holdings:
        lane = lanes.get(holding.filter)
        if lane and lane.layout.model == holding.model:
            continue
        if holding.filter in kept or (idle_s and holding.saved < time.time() - idle_s):
            unwanted.append(holding)
            continue
        kept.add(holding.filter)
        log.warning(
            "%s: %s. The old state of %d devices is set aside, and comes back if the change is undone.",
            holding.filter,
            f"the states changed from ({holding.model}) to ({lane.layout.model})"
            if lane
            else "the filter is gone",
            holding.devices,
        )
    return unwanted


def costs(store: Store, lanes: Mapping[str, Lane]) -> Iterator[str]:
    """What a start with these lanes would do to the store's devices, in a line for each filter."""
    for name, (written, count) in _last_used(store).items():
        devices = f"{count} stored device{'s' * (count != 1)}"
        if name not in lanes:
            yield f"{name}: the filter is gone. The state of {devices} is set aside."
        elif not _kept(written, lanes[name].layout):
            yield f"{name}: no state can be kept. That of {devices} is set aside, and each seq starts again."
        else:
            changes = _changes(written, lanes[name].layout)
            yield f"{name}: seq and state of {devices} are kept. {changes}".rstrip()


def _changes(written: Layout, wanted: Layout) -> str:
    kept, old, new = _kept(written, wanted), written.model.split(", "), wanted.model.split(", ")
    lists = {
        "These start afresh": [name for name in new if name not in kept],
        "These are dropped": [name for name in old if name not in new],
    }
    return " ".join(f"{title}: {', '.join(names)}." for title, names in lists.items() if names)


def _kept(written: Layout, wanted: Layout) -> list[str]:
    return kept_states(described(written.engine), wanted.engine)


def _last_used(store: Store) -> dict[str, tuple[Layout, int]]:
    """By filter, its newest layout and its number of devices. Recent ones are only in the journal."""
    layouts = store.layouts()
    newest: dict[str, Layout] = {}
    devices: dict[str, set[str]] = {}
    removed: dict[tuple[str, str], Mark] = {}
    for holding in store.holdings(ALL_PARTITIONS):
        if holding.filter not in newest:
            of_filter = next(one for one in layouts.values() if one.filter == holding.filter)
            found = store.snapshots(replace(of_filter, model=holding.model), ALL_PARTITIONS)
            living = []
            for one in found:
                if one.state is None:
                    removed[holding.filter, one.device] = one.mark
                else:
                    living.append((one.mark, one.layout, one.device))
            newest[holding.filter] = layouts[max(living)[1]]
            devices[holding.filter] = {device for _, _, device in living}
    for writer in store.writers(ALL_PARTITIONS):
        for entry in store.journal(writer.epoch):
            layout = layouts[entry.layout]
            if entry.kind == Kind.READING:
                heard = [records.decode_reading(entry.body).device]
            elif entry.kind == Kind.READINGS:
                heard = records.decode_readings(entry.body, layout, layout).devices
            else:
                continue
            newest[layout.filter] = layout
            mark = Mark(writer.epoch, entry.position)
            since = (device for device in heard if removed.get((layout.filter, device), Mark(0, 0)) < mark)
            devices.setdefault(layout.filter, set()).update(since)
    return {name: (layout, len(devices[name])) for name, layout in newest.items()}
