"""Looking at one device in the store, and resetting it, whether or not a daemon is running."""

import time
from typing import Any

from kalmq.config.errors import ConfigError, SettingError, suggest
from kalmq.config.schema import Config
from kalmq.diagnostics.verdict_words import learnt_values
from kalmq.models.resolve import resolve
from kalmq.shard.lane import Lane
from kalmq.shard.restore import recover
from kalmq.store.opening import Access, open_store
from kalmq.store.records import partition_of
from kalmq.store.store import Store

_DAEMON_ANSWERS_S = 3.0


def describe_device(config: Config, device: str, filter_name: str | None = None) -> list[dict[str, Any]]:
    """What each filter that knows the device has committed about it."""
    with _open(config, "read") as store:
        return [_describe(lane, device) for lane in _lanes_with(store, config, device, filter_name)]


def reset_device(config: Config, device: str, filter_name: str | None = None) -> tuple[list[str], bool]:
    """Returns the filters that knew the device, and whether a running daemon has forgotten it already.

    Otherwise the next daemon does so before it takes a message.
    """
    with _open(config, "share") as store:
        names = [lane.spec.name for lane in _lanes_with(store, config, device, filter_name)]
        for name in names:
            store.request_reset(name, device)
        deadline = time.monotonic() + _DAEMON_ANSWERS_S
        while pending := {(name, device) for name in names} & set(store.resets()):
            if time.monotonic() > deadline:
                break
            time.sleep(0.1)
        return names, not pending


def _open(config: Config, access: Access) -> Store:
    try:
        return open_store(config.store, access)
    except SettingError as error:
        raise config.source.error(error.location, error.message) from None


def _lanes_with(store: Store, config: Config, device: str, filter_name: str | None) -> list[Lane]:
    specs = resolve(config)
    if filter_name is not None and not any(filter_name in (s.name, s.group) for s in specs.values()):
        raise ConfigError(f'There is no filter "{filter_name}". {suggest(filter_name, specs)}')
    chosen = [spec for spec in specs.values() if filter_name in (None, spec.name, spec.group)]
    lanes = {spec.name: Lane(spec, config.limits) for spec in chosen}
    with store.database.transaction(write=False):
        recover(store, lanes, {partition_of(device)})
        resets = store.resets()
    return [lane for name, lane in lanes.items() if device in lane.engine and (name, device) not in resets]


def _describe(lane: Lane, device: str) -> dict[str, Any]:
    health = lane.health.assess([device])
    evidence = health.evidence
    sensors = {
        sensor.name: {
            "count": int(evidence.count[0, index]),
            "last_received": int(evidence.last_received[0, index]) / 1e9,
            "nis_mean": float(evidence.nis_mean[0, index]),
            "whiteness_p": float(evidence.whiteness_p[0, index]),
            **health.words(0, index),
        }
        for index, sensor in enumerate(lane.spec.sensors)
        if health.conditions.heard[0, index]
    }
    estimates = lane.encoder.documents(lane.engine.latest([device]))
    found = {"filter": lane.spec.name, "device": device, "estimate": next(iter(estimates), None)}
    return found | {"learnt": learnt_values(evidence, lane.spec), "sensors": sensors}
