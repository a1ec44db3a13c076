"""Which actors a cluster has, which devices each shard owns, and how each actor meets the broker."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from kalmq.config.schema import Config
from kalmq.config.service import MqttConfig
from kalmq.store.opening import absolute_url
from kalmq.store.records import PARTITIONS, partition_of

INGRESSES_NOTE = "ingresses"
"""The store's note that lists the client ids which may be in the shared subscription."""

_LEAST_LATENESS_S = 5.0


@dataclass(frozen=True)
class Wishes:
    """The command's options."""

    shards: int
    ingresses: int
    address: str | None = None
    reserve_cores: bool = False


@dataclass(frozen=True)
class Seat:
    """One ingress's place at the broker."""

    client_id: str
    group: str | None
    """Of the shared subscription. None for an ingress that takes all the input."""
    leaving: bool = False
    """An earlier cluster had it. It is started only to empty its queue and leave the group."""


def partitions_of(shard: int, shards: int) -> range:
    return range(shard, PARTITIONS, shards)


def shard_of(device: str, shards: int) -> int:
    return partition_of(device) % shards


def seats(client_id: str, ingresses: int, earlier: list[str]) -> list[Seat]:
    """The first has the single daemon's client id, so that either takes over the other's queue."""
    group = client_id.translate(dict.fromkeys(map(ord, "+#/"), "_")) if ingresses > 1 else None
    ids = [client_id, *(f"{client_id}-ingress-{index}" for index in range(1, ingresses))]
    return [Seat(own, group) for own in ids] + [Seat(own, None, True) for own in earlier if own not in ids]


def why_one_ingress(config: Config, can_share: bool) -> str | None:
    if not can_share:
        return "the broker offers no shared subscriptions over MQTT 5"
    for name, settings in config.filters.items():
        if settings.lateness < _LEAST_LATENESS_S:
            return f"{name} has a lateness below {_LEAST_LATENESS_S:g} s, and several would reorder readings"
        if any(sensor.format == "sparkplug" for sensor in settings.sensors.values()):
            return f"{name} reads Sparkplug, whose data means nothing without the births before it"
    return None


def ingress_mqtt(mqtt: MqttConfig, seat: Seat) -> MqttConfig:
    return mqtt.model_copy(update={"client_id": seat.client_id, "status_topic": None})


def shard_mqtt(mqtt: MqttConfig, shard: int) -> MqttConfig:
    return _publisher(mqtt, f"shard-{shard}", None)


def coordinator_mqtt(mqtt: MqttConfig) -> MqttConfig:
    return _publisher(mqtt, "coordinator", mqtt.availability_topic)


def for_actors(config: Config) -> Config:
    """An actor has another working directory, and serves no HTTP."""
    mqtt, tls = config.mqtt, config.mqtt.tls
    tls = tls.model_copy(update=_absolute(tls, "ca_file", "cert_file", "key_file"))
    mqtt = mqtt.model_copy(update=_absolute(mqtt, "password_file") | {"tls": tls})
    return config.model_copy(
        update={"mqtt": mqtt, "http": type(config.http)(), "store": absolute_url(config.store)}
    )


def _absolute(section: object, *keys: str) -> dict[str, Any]:
    paths: dict[str, Path | None] = {key: getattr(section, key) for key in keys}
    return {key: path.expanduser().absolute() for key, path in paths.items() if path}


def _publisher(mqtt: MqttConfig, suffix: str, status_topic: str | None) -> MqttConfig:
    settings = {
        "client_id": f"{mqtt.client_id}-{suffix}",
        "session_expiry": 0.0,
        "status_topic": status_topic,
    }
    return mqtt.model_copy(update=settings)
