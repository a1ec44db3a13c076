"""Each system's preset, as printed, on that system's own traffic."""

import base64

import pytest

from kalmq.config.presets import preset, presets
from tests.support.decoding import T
from tests.support.files import entry, replay

ARRIVAL = T + 2
ISO = "2026-03-04T09:15:00"
# A birth that gives Temperature the alias 7 and the type double, and data with that alias and 18.5.
BIRTH = bytes.fromhex("08a09c84c1cb3312110a0b") + b"Temperature" + bytes.fromhex("1007200a")
DATA = bytes.fromhex("08a09c84c1cb331212100718a09c84c1cb336900000000008032401802")
FIX = {"_type": "location", "lat": 10.0012, "lon": 20.0034, "acc": 12, "vel": 18, "cog": 270, "tst": T}
UPLINK = {"received_at": f"{ISO}.412345678Z", "uplink_message": {"decoded_payload": {"temperature": 9.1}}}
RADIO = {"time": "2026-03-04 10:15:00", "model": "Example-TH", "id": 117, "channel": 2, "temperature_C": 4.6}
PACK = [{"bn": "kiln4:", "bt": T, "bu": "K", "n": "temp", "t": -10, "v": 885.65}, {"n": "door", "vb": True}]

# The traffic, and by device the time and the first state that it should give.
SYSTEMS = {
    "zigbee2mqtt": (
        [
            ("zigbee2mqtt/shed/north", {"temperature": 7.4, "humidity": 81, "last_seen": f"{ISO}.250Z"}),
            ("zigbee2mqtt/shed/north", {"temperature": 7.4, "humidity": 82, "last_seen": T * 1000 + 900}),
            ("zigbee2mqtt/hall", {"temperature": 20}),
            ("zigbee2mqtt/hall/battery", "87"),
            ("zigbee2mqtt/hall/set", {"temperature": 30}),
            ("zigbee2mqtt/shed/north/availability", {"state": "online"}),
            ("zigbee2mqtt/bridge/devices", [{"temperature": 1}]),
            ("zigbee2mqtt/door", {"contact": True}),
        ],
        {"shed/north": (T + 0.25, 7.4), "hall": (ARRIVAL, 20)},
    ),
    "tasmota": (
        [
            ("tele/boiler/LWT", "Online"),
            ("tele/boiler/SENSOR", {"Time": ISO, "DS18B20-1": {"Temperature": 131.9}, "TempUnit": "F"}),
            ("tele/pool/SENSOR", {"Time": "1970-01-01T00:00:09", "DS18B20-1": {"Temperature": 24}}),
            ("tele/attic/SENSOR", {"Time": ISO, "DS18B20-1": {"Temperature": None}, "TempUnit": "C"}),
        ],
        {"boiler": (ARRIVAL, 55.5), "pool": (ARRIVAL, 24)},
    ),
    "esphome": (
        [
            ("coldroom/status", "online"),
            ("coldroom/sensor/air_temp/state", "nan"),
            ("coldroom/sensor/air_temp/state", "3.8"),
        ],
        {"coldroom:air_temp": (ARRIVAL, 3.8)},
    ),
    "shelly": (
        [
            ("ht/events/rpc", {"method": "NotifyEvent", "params": {"ts": T, "events": []}}),
            ("ht/events/rpc", {"method": "NotifyStatus", "params": {"ts": T, "humidity:0": {"rh": 60}}}),
            ("ht/events/rpc", {"method": "NotifyStatus", "params": {"ts": T, "temperature:0": {"tC": 11.5}}}),
            ("a/b/events/rpc", {"method": "NotifyStatus", "params": {"ts": 1.4, "temperature:0": {"tC": 9}}}),
        ],
        {"ht": (T, 11.5), "a/b": (ARRIVAL, 9)},
    ),
    "owntracks": (
        [
            ("owntracks/fleet/cart7", FIX),
            ("owntracks/fleet/cart7", FIX | {"tst": T + 1, "t": "p"}),
            ("owntracks/fleet/cart7", {"_type": "lwt", "tst": T}),
            ("owntracks/fleet/cart7/event", FIX | {"_type": "transition"}),
            ("owntracks/fleet/cart8", FIX | {"acc": 0}),
            ("owntracks/fleet/cart9", FIX | {"lat": 0, "lon": 0}),
        ],
        {"fleet:cart7": (T, 10.0012), "fleet:cart8": (T, 10.0012)},
    ),
    "ttn": (
        [
            ("v3/farm@ttn/devices/soil-3/up", UPLINK),
            ("v3/farm@ttn/devices/soil-4/up", UPLINK | {"simulated": True}),
            ("v3/farm/devices/soil-5/up", UPLINK | {"uplink_message": {"frm_payload": "AFs="}}),
            ("v3/farm@ttn/devices/soil-3/join", {"received_at": f"{ISO}Z"}),
        ],
        {"soil-3": (T + 0.412346, 9.1)},
    ),
    "chirpstack": (
        [
            ("application/7/device/00a1/event/up", {"time": f"{ISO}.12+00:00", "object": {"temperature": 9}}),
            ("application/7/device/00a1/event/status", {"time": f"{ISO}+00:00", "margin": 7}),
        ],
        {"00a1": (T + 0.12, 9)},
    ),
    "rtl_433": (
        [
            *[("rtl_433/gw/events", RADIO)] * 3,
            ("rtl_433/gw/events", {"model": "Other", "id": "0a", "temperature_F": 50}),
            ("rtl_433/gw/events", {"model": "Doorbell", "id": 3}),
            ("rtl_433/gw/devices/Example-TH/2/117/temperature_C", "4.6"),
        ],
        {"Example-TH:2:117": (ARRIVAL, 4.6), "Other::0a": (ARRIVAL, 10)},
    ),
    "espresense": (
        [
            ("espresense/devices/tag-5/lab", {"id": "tag-5", "rssi": -71.5, "distance": 2.67, "var": 0}),
            ("espresense/rooms/lab/status", "online"),
        ],
        {"tag-5:lab": (ARRIVAL, 2.67)},
    ),
    "senml": ([("senml/kiln4", PACK)], {"kiln4": (T - 10, 612.5)}),
    "sparkplug": (
        [
            ("spBv1.0/STATE/host", {"online": True}),
            ("spBv1.0/plant/DBIRTH/edge1/pump", BIRTH),
            ("spBv1.0/plant/DDATA/edge1/pump", DATA),
        ],
        {"plant:edge1/pump": (T, 18.5)},
    ),
}


def line(topic, payload):
    if isinstance(payload, bytes):
        return {"topic": topic, "payload_base64": base64.b64encode(payload).decode(), "received": ARRIVAL}
    return entry(payload, ARRIVAL, topic)


@pytest.mark.parametrize("name", [name for name, found in presets().items() if found.family == "systems"])
def test_a_preset_works_as_printed(tmp_path, name):
    traffic, expected = SYSTEMS[name]
    result = replay(tmp_path, preset(name).text, [line(*message) for message in traffic])
    assert (result.outcomes["fused"], result.report["outcomes"]["invalid"]) == (len(expected), 0)
    assert {
        device: (estimate["time"], pytest.approx(next(iter(estimate["state"].values()))))
        for device, estimate in result.last.items()
    } == expected
