"""Lists of filters and devices. These functions run on a shard, between two batches."""

from typing import TYPE_CHECKING, Any

from kalmq.models.spec import FilterSpec
from kalmq.payloads.decode.units import symbol

if TYPE_CHECKING:
    from kalmq.shard.shard import Shard

Document = dict[str, Any]


def units_of(spec: FilterSpec) -> dict[str, str]:
    return {name: symbol(unit) for name in spec.names if (unit := spec.unit_of(name))}


def list_filters(shard: "Shard") -> list[Document]:
    return [
        {
            "filter": name,
            "group": engine.spec.group,
            "units": units_of(engine.spec),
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
            engine = shard.engines[name]
            latest = engine.latest([each.device for each in ranked])
            means, stds = (
                {
                    device: dict(zip(engine.spec.names, row, strict=True))
                    for device, row in zip(latest.devices, rows.tolist(), strict=True)
                }
                for rows in (latest.mean, latest.std)
            )
            devices = [
                {
                    "filter": name,
                    "device": each.device,
                    "verdict": each.verdict,
                    "score": each.score,
                    "last_received": each.last_received / 1e9,
                    "state": means.get(each.device, {}),
                    "std": stds.get(each.device, {}),
                }
                for each in ranked
            ]
            parts.append((matches, devices))
    return parts
