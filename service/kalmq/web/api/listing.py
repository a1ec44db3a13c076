"""Lists of filters and devices. The functions that take a shard run on it, between two batches."""

import heapq
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from kalmq.diagnostics.condition import CONDITIONS, URGENCY
from kalmq.diagnostics.verdict import LABELS
from kalmq.models.spec import FilterSpec
from kalmq.payloads.decode.units import symbol
from kalmq.shard.health import Standings

if TYPE_CHECKING:
    from kalmq.shard.shard import Shard

Document = dict[str, Any]
_NUMBER = re.compile(r"\d+")


class Row(NamedTuple):
    """One device in one filter. Conditions and verdicts are by number."""

    group: str
    filter: str
    device: str
    condition: int
    verdict: int
    score: float


class Wanted(NamedTuple):
    search: str
    condition: str | None
    whole: bool
    """Each device counts once with all its quantities, and equals are in the order of their names."""
    offset: int
    limit: int


def units_of(spec: FilterSpec) -> dict[str, str]:
    return {name: symbol(unit) for name in spec.names if (unit := spec.unit_of(name))}


def list_filters(shard: "Shard") -> list[Document]:
    found = []
    for name, engine in shard.engines.items():
        standings = shard.health[name].standings()
        found.append(
            {
                "filter": name,
                "group": engine.spec.group,
                "units": units_of(engine.spec),
                "states": engine.spec.states,
                "outputs": engine.spec.outputs,
                "sensors": [sensor.name for sensor in engine.spec.sensors],
                "devices": len(engine),
                "conditions": _counts(standings.condition, CONDITIONS),
                "verdicts": _counts(standings.verdict, LABELS),
            }
        )
    return found


def _counts(numbers: np.ndarray, names: tuple[str, ...]) -> dict[str, int]:
    return dict(zip(names, np.bincount(numbers, minlength=len(names)).tolist(), strict=True))


def copy_standings(shard: "Shard", only: str | None) -> list[tuple[str, str, Standings]]:
    """For each filter, its group, its name and its devices. Sorting them would hold the shard up."""
    tables = [(name, table) for name, table in shard.health.items() if only in (None, name)]
    return [(table.engine.spec.group, name, table.standings()) for name, table in tables]


def _folded(text: str) -> str:
    """Without case, accents or outer spaces."""
    if not text.isascii():
        text = "".join(
            each for each in unicodedata.normalize("NFKD", text) if not unicodedata.combining(each)
        )
    return text.casefold().strip()


def _as_people_sort(name: str) -> str:
    """So that van-2 comes before van-10."""
    return _NUMBER.sub(lambda number: number[0].zfill(20), _folded(name))


def choose(filters: Iterable[tuple[str, str, Standings]], wanted: Wanted) -> tuple[int, list[Row]]:
    """How many match, and one page of them: an exact match first, and then the least healthy."""
    search, urgency = _folded(wanted.search), URGENCY.tolist()
    items: dict[tuple[str, str], list[Row]] = defaultdict(list)
    for group, name, own in filters:
        columns = own.condition.tolist(), own.verdict.tolist(), own.score.tolist()
        for device, *standing in zip(own.devices, *columns, strict=True):
            if not search or search in _folded(device):
                items[group if wanted.whole else name, device].append(Row(group, name, device, *standing))
    matches = list(items.values())
    if wanted.condition:
        matches = [
            rows for rows in matches if any(CONDITIONS[row.condition] == wanted.condition for row in rows)
        ]

    def order(rows: list[Row]) -> tuple[Any, ...]:
        first, is_exact = rows[0], bool(search) and _folded(rows[0].device) == search
        head = not is_exact, -max(urgency[row.condition] for row in rows)
        if wanted.whole:
            return *head, first.group, _as_people_sort(first.device), first.device
        return *head, -first.score, first.filter, first.device

    page = heapq.nsmallest(wanted.offset + wanted.limit, matches, key=order)[wanted.offset :]
    return len(matches), [row for rows in page for row in rows]


def newest_values(shard: "Shard", rows: list[Row]) -> dict[tuple[str, str], Document]:
    """By filter and device, for those of the rows that this shard holds."""
    found: dict[tuple[str, str], Document] = {}
    for name, engine in shard.engines.items():
        devices = [row.device for row in rows if row.filter == name and row.device in engine]
        for device, received in zip(devices, engine.activity(devices)[1].tolist(), strict=True):
            found[name, device] = {"last_received": received / 1e9, "time": None, "state": {}, "std": {}}
        latest = engine.latest(devices)
        if latest.zones is not None:
            standings = shard.lanes[name].encoder.zones.many(latest.zones)
            for device, (zone, _) in zip(latest.devices, standings, strict=True):
                found[name, device]["zone"] = zone
        for at, device in enumerate(latest.devices):
            found[name, device] |= {
                "time": int(latest.time[at]) / 1e9,
                "state": dict(zip(engine.spec.names, latest.mean[at].tolist(), strict=True)),
                "std": dict(zip(engine.spec.names, latest.std[at].tolist(), strict=True)),
            }
    return found


def describe_row(row: Row) -> Document:
    condition, verdict = CONDITIONS[row.condition], LABELS[row.verdict]
    return {
        "filter": row.filter,
        "device": row.device,
        "condition": condition,
        "verdict": verdict,
        "score": row.score,
    }
