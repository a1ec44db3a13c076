"""Lists of filters and devices. These functions run on a shard, between two batches."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from kalmq.shard.shard import Shard

Document = dict[str, Any]


def list_filters(shard: "Shard") -> list[Document]:
    return [
        {
            "filter": name,
            "states": engine.spec.states,
            "outputs": engine.spec.outputs,
            "sensors": [sensor.name for sensor in engine.spec.sensors],
            "devices": len(engine),
            "verdicts": shard.health[name].counts(),
        }
        for name, engine in shard.engines.items()
    ]


def list_devices(
    shard: "Shard", only: str | None, search: str, limit: int
) -> list[tuple[int, list[Document]]]:
    """For each filter, how many devices match, and the least healthy of them."""
    parts = []
    for name, table in shard.health.items():
        if only in (None, name):
            matches, ranked = table.ranked(search, limit)
            devices = [
                {
                    "filter": name,
                    "device": each.device,
                    "verdict": each.verdict,
                    "score": each.score,
                    "last_received": each.last_received / 1e9,
                }
                for each in ranked
            ]
            parts.append((matches, devices))
    return parts
