"""An hour of a mixed home, as (topic, payload, retained)."""

import numpy as np

from tests.support.decoding import T

ROOMS = ["Küche", "upstairs/bedroom"]


def numeric(name, unit, **more):
    return {"type": "numeric", "property": name, "unit": unit, "access": 1} | more


CLIMATE = [
    numeric("temperature", "°C"),
    numeric("humidity", "%"),
    numeric("battery", "%", category="diagnostic"),
]
DEVICES = [
    {"friendly_name": "Coordinator", "network_address": 0, "definition": None},
    *({"friendly_name": room, "network_address": 4711, "definition": {"exposes": CLIMATE}} for room in ROOMS),
    {
        "friendly_name": "desk",
        "definition": {"exposes": [numeric("voc", "ppb"), numeric("led", None, access=7)]},
    },
]


def home():
    noise = np.random.default_rng(0).normal
    yield "zigbee2mqtt/bridge/devices", DEVICES, True
    yield "zigbee2mqtt/bridge/health", {"os": {"memory_used_mb": 512.5}}, True
    yield "tele/fridge/LWT", "Online", True
    for minute in range(60):
        for room in ROOMS:
            climate = {"temperature": round(noise(21, 0.1), 2), "humidity": round(noise(45, 1), 1)}
            yield (
                f"zigbee2mqtt/{room}",
                climate | {"battery": 99, "voltage": 2995, "linkquality": minute},
                False,
            )
        energy = {"Total": 12 + minute / 100, "Power": round(noise(80, 2)), "Voltage": 230}
        yield "tele/fridge/SENSOR", {"Time": "2026-03-04T10:15:00", "ENERGY": energy}, False
        yield "tele/fridge/STATE", {"UptimeSec": 60 * minute, "Heap": 25, "Wifi": {"RSSI": 61}}, False
        yield "cellar/sensor/air_temp/state", round(noise(8, 0.1), 1), False
        yield "cellar/sensor/wifi_signal/state", round(noise(-60, 3)), False
        yield "garden/tank/level", round(noise(152, 1), 1), False
        fix = {"_type": "location", "tst": T + 60 * minute, "lat": noise(59.9, 5e-5), "lon": 10.7, "acc": 8}
        yield "owntracks/me/phone", fix | {"batt": 100 - minute}, False


FOLLOWED = {
    *((room, name) for room in ROOMS for name in ("temperature", "humidity")),
    *(
        ("fridge", "power"),
        ("fridge", "voltage"),
        ("cellar", "air_temp"),
        ("tank", "level"),
        ("me:phone", "lat"),
    ),
}


def followed(estimates):
    """Each device with the first state of each of its filters."""
    return {(estimate["device"], next(iter(estimate["state"]))) for estimate in estimates}
