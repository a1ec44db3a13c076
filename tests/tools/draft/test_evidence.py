"""Drafts of payloads that are easy to misread: the values and the announcements win over the names."""

import math
from collections import defaultdict
from datetime import UTC, datetime

import numpy as np
import pytest

from kalmq.config.loader import parse_yaml
from kalmq.files import FileError
from kalmq.tools.draft import draft_config
from tests.support.decoding import T
from tests.support.files import entry, json_lines, replay, save


class Drafted:
    def __init__(self, directory, lines, later=()):
        text, summary = lines if isinstance(lines, str) else json_lines(*lines), []
        self.text = draft_config(save(directory, text), tell=summary.append)
        self.taken, _, self.left_out = "\n".join(summary).partition("Left out:")
        self.filters = parse_yaml(self.text, name="draft")[0]["filters"]
        self.estimates = replay(directory, self.text, text + json_lines(*later)).estimates
        self.series = defaultdict(list)
        for estimate in self.estimates:
            name, value = next(iter(estimate["state"].items()))
            self.series[estimate["device"], name].append(value)

    @property
    def levels(self):
        return {key: round(float(np.median(values))) for key, values in self.series.items()}


def noise(count, std=0.1, seed=0):
    return np.random.default_rng(seed).normal(0, std, count).round(2).tolist()


def iso(time):
    return datetime.fromtimestamp(time, UTC).isoformat()


def announce(name, topic, **more):
    config = {"name": name, "stat_t": topic, "stat_cla": "measurement", **more}
    return entry(config, T, f"homeassistant/sensor/node/{name}/config", retained=True)


@pytest.mark.parametrize(
    ("key", "period", "lowest"),
    [("windDir", 360, 0), ("vane", 360, 0), ("vane", 360, -180), ("awa", math.tau, 0)],
)
def test_a_direction_that_scatters_about_its_end_is_followed(tmp_path, key, period, lowest):
    values = (np.array(noise(150, 12)) * period / 360 % period + lowest).round(3)
    found = Drafted(tmp_path, [entry({key: value}, T + 10 * i, "roof") for i, value in enumerate(values)])
    [estimates] = found.series.values()
    errors = (np.array(estimates[10:]) - lowest + period / 2) % period - period / 2
    assert np.sqrt(np.mean(errors**2)) < 9 / 360 * period


@pytest.mark.parametrize(
    ("key", "said"),
    [("heading", None), ("a1", {"unit_of_meas": "°"}), ("a1", {"stat_cla": "measurement_angle"})],
)
def test_a_direction_that_has_not_wrapped_yet_is_known_by_its_name_unit_or_announcement(tmp_path, key, said):
    lines = [announce(key, "roof", val_tpl=f"{{{{ value_json.{key} }}}}", **said)] if said else []
    lines += [entry({key: 200 + error}, T + i, "roof") for i, error in enumerate(noise(30, 5))]
    assert "period: 360" in Drafted(tmp_path, lines).text


@pytest.mark.parametrize(("key", "high"), [("pump", 350), ("direction", 900)])
def test_a_load_that_switches_and_values_beyond_a_circle_are_no_direction(tmp_path, key, high):
    values = [round((high + error) * (i // 20 % 2), 1) for i, error in enumerate(noise(200, 3))]
    assert "period" not in Drafted(tmp_path, [entry({key: v}, T + i) for i, v in enumerate(values)]).text


@pytest.mark.parametrize(("arrived", "measured"), [("serverTime", "fixTime"), ("a_time", "b_time")])
def test_a_buffered_fix_has_its_own_time_and_its_device_a_name(tmp_path, arrived, measured):
    def position(i):
        arrival = max(T + 30 * i + 1, T + 1800 + i) if 30 <= i < 60 else T + 30 * i + 1
        fix = {
            "deviceId": 7,
            arrived: iso(arrival),
            measured: iso(T + 30 * i),
            "lat": 48,
            "lon": 11 + i / 300,
        }
        return entry({"position": fix, "device": {"name": "van"}}, arrival, "positions")

    found = Drafted(tmp_path, [position(i) for i in range(90)])
    assert [estimate["time"] for estimate in found.estimates] == [T + 30 * i for i in range(90)]
    assert max(abs(one["lon"] - 11 - i / 300) for i, one in enumerate(found.estimates)) < 2e-4
    assert "position of van" in found.taken


LEVELS = {"depth": 6, "water": 289, "house": 13}
NAMED = {
    "nested": lambda name, v, t: {"updates": [{"timestamp": iso(t), "values": [{"path": name, "value": v}]}]},
    "flat": lambda name, v, t: {"name": name, "value": v, "ts": t},
    "array": lambda name, v, t: [{"metric": name, "val": v, "unit": "m"}],
    "told by the values alone": lambda name, v, t: {"what": name, "value": v},
}


@pytest.mark.parametrize("shape", NAMED)
def test_each_name_inside_the_payload_is_a_quantity(tmp_path, shape):
    lines = [
        entry(NAMED[shape](name, level + error, T + 10 * i + k), T + 10 * i + k, "boat")
        for i, error in enumerate(noise(40))
        for k, (name, level) in enumerate(LEVELS.items())
    ]
    assert Drafted(tmp_path, lines).levels == {("boat", name): level for name, level in LEVELS.items()}


@pytest.mark.parametrize(
    ("label", "key", "name"), [("register", "val", "register_{}"), ("ch", "temp", "ch_{}_temp")]
)
@pytest.mark.parametrize(("digits", "every"), [(2, 1), (None, 1), (2, 3)])
def test_a_number_in_the_payload_names_the_quantity(tmp_path, label, key, name, digits, every):
    levels = {1: 230, 2: 5, 7: 50}
    lines = [
        entry({label: number, key: round(level + error, digits)}, T + 10 * i + number, "plc")
        for i, error in enumerate(noise(60, 0.5))
        for number, level in levels.items()
        if number != 2 or i % every == 0
    ]
    expected = {("plc", name.format(number)): level for number, level in levels.items()}
    assert Drafted(tmp_path, lines).levels == expected


@pytest.mark.parametrize("labels", [("cold", "warm"), (1, 2)])
def test_a_label_also_parts_the_values_that_are_alike_for_now(tmp_path, labels):
    def heard(steps, humidities):
        return [
            entry({"side": label, "temp": temp + error, "hum": hum - error}, T + 10 * i + k, "box")
            for i, error in zip(steps, noise(len(steps)), strict=True)
            for k, (label, temp, hum) in enumerate(zip(labels, (4, 22), humidities, strict=True))
        ]

    found = Drafted(tmp_path, heard(range(30), (50, 50)), later=heard(range(30, 130), (80, 35)))
    assert sorted(found.levels.values()) == [4, 22, 35, 80]


@pytest.mark.parametrize("written", [int, str])
def test_values_that_are_written_as_text_are_no_labels(tmp_path, written):
    lines = [
        entry({"slot": written(slot), "value": f"{level + error:.1f}"}, T + 10 * i + slot, "plc")
        for i, error in enumerate(noise(60))
        for slot, level in ((1, 230), (2, 5))
    ]
    assert Drafted(tmp_path, lines).levels == {("plc", "slot_1"): 230, ("plc", "slot_2"): 5}


def test_a_counter_that_goes_round_is_no_label(tmp_path):
    lines = [entry({"n": i % 4, "value": 20 + error}, T + i, "well") for i, error in enumerate(noise(80))]
    assert "where" not in Drafted(tmp_path, lines).text


@pytest.mark.parametrize("digits", [1, 2, 3])
def test_a_measured_whole_number_that_goes_with_another_is_no_label(tmp_path, digits):
    lines = [
        entry({"watts": round(100 + error), "amps": round(10 + error / 9, digits)}, T + i, "plug")
        for i, error in enumerate(noise(200, 4))
    ]
    assert Drafted(tmp_path, lines).levels == {("plug", "watts"): 100, ("plug", "amps"): 10}


def test_a_time_on_the_way_to_the_devices_is_theirs(tmp_path):
    def message(i, error):
        return {"data": {"timestamp": T + 60 * i, "tags": {"C8:25": {"t1": 4 + error}, "D1:11": {"t1": 22}}}}

    found = Drafted(tmp_path, [entry(message(i, v), T + 60 * i + 9, "gw") for i, v in enumerate(noise(30))])
    assert {estimate["time"] for estimate in found.estimates} == {T + 60 * i for i in range(30)}


KEYED = {
    "arrays": lambda own, t: [{name: [{"ts": t * 1000, "values": {"temp": v}}]} for name, v in own],
    "arrays together": lambda own, t: [{name: [{"temp": v}] for name, v in own}],
    "objects": lambda own, t: [{name: {"temp": v}} for name, v in own],
    "objects together": lambda own, t: [{name: {"temp": v} for name, v in own}],
    "nested": lambda own, t: [{"devices": {name: {"ts": t, "temp": v} for name, v in own}}],
}


@pytest.mark.parametrize("shape", KEYED)
def test_each_key_that_holds_readings_is_a_device(tmp_path, shape):
    lines = [
        entry(payload, T + 60 * i, "gateway/telemetry")
        for i, error in enumerate(noise(30))
        for payload in KEYED[shape]([("Freezer A", error - 18), ("Office", 21 - error)], T + 60 * i)
    ]
    assert Drafted(tmp_path, lines).levels == {("Freezer A", "temp"): -18, ("Office", "temp"): 21}


def test_gateways_that_take_turns_in_a_list_are_no_quantities(tmp_path):
    gateways = [{"gateway": "east", "height": 120}, {"gateway": "west", "height": 900}]
    lines = [entry({"temp": 20.5 + v, "rx": [gateways[i % 2]]}, T + i, "up") for i, v in enumerate(noise(30))]
    assert "east" not in Drafted(tmp_path, lines).text


def test_the_parts_of_one_reading_are_no_devices(tmp_path):
    lines = [
        entry({"accel": {"x": 1 + v}, "gyro": {"x": 5 + v}}, T + i, "arm") for i, v in enumerate(noise(30))
    ]
    assert Drafted(tmp_path, lines).levels == {("arm", "accel_x"): 1, ("arm", "gyro_x"): 5}


def test_a_field_that_the_filter_does_not_follow_is_left_out_with_the_reason(tmp_path):
    lines = [
        entry({"mixed": (6, 289, 130)[i % 3] + error, "depth": 4 + error}, T + i, "boat")
        for i, error in enumerate(noise(120))
    ]
    found = Drafted(tmp_path, lines)
    assert found.levels == {("boat", "depth"): 4}
    assert "mixed (not followed: " in found.left_out
    with pytest.raises(FileError, match="not followed"):
        Drafted(tmp_path, [one | {"payload": one["payload"]["mixed"]} for one in lines])


def test_a_table_without_arrival_times_is_tried_too(tmp_path):
    rows = [f"{T + i},{(6, 289)[i % 2] + error:.2f},{4 + error:.2f}\n" for i, error in enumerate(noise(120))]
    assert "mixed (not followed: " in Drafted(tmp_path, "".join(["time,mixed,depth\n", *rows])).left_out


def test_a_three_phase_meter_keeps_its_sums_and_frequency(tmp_path):
    meter = {"a_aprt_power": 350, "a_freq": 50, "total_act_power": 840, "total_current": 4, "total_act": 9}
    payload = {"src": "em", "method": "NotifyStatus", "params": {"ts": T, "em:0": meter}}
    found = Drafted(tmp_path, [entry(payload, T, "em/events/rpc")])
    units = {name: own["unit"] for name, own in found.filters["shelly"]["quantities"].items()}
    assert units == {"a_aprt_power": "VA", "a_freq": "Hz", "total_act_power": "W", "total_current": "A"}


def test_an_announced_measurement_is_taken_whatever_its_name(tmp_path):
    lines = []
    for name, more in {"uv_index": {}, "total_dissolved": {}, "cell": {"dev_cla": "battery"}}.items():
        lines += [announce(name, f"air/sensor/{name}/state", **more), entry(3, T, f"air/sensor/{name}/state")]
    assert Drafted(tmp_path, lines).levels == {("air", "uv_index"): 3, ("air", "total_dissolved"): 3}


@pytest.mark.parametrize(
    ("full", "topic"),
    [
        ("%topic%/%prefix%/", "boiler/says/SENSOR"),
        ("home/cellar/%prefix%/%topic%/", "home/cellar/says/boiler/SENSOR"),
    ],
)
def test_tasmota_is_read_on_the_topic_that_it_announces(tmp_path, full, topic):
    readings = {"DS18B20": {"Temperature": 55}, "TempUnit": "C"}
    lines = [
        entry({"t": "boiler", "ft": full, "tp": ["c", "s", "says"]}, T, "tasmota/discovery/AB/config"),
        entry({"sn": readings}, T, "tasmota/discovery/AB/sensors"),
    ]
    estimates = Drafted(tmp_path, lines, [entry(readings, T, topic)]).estimates
    assert [(one["device"], one["state"]) for one in estimates] == [("boiler", {"temperature": 55})]


def test_a_state_topic_with_wildcards_gives_one_named_device_behind_two_gateways(tmp_path):
    said = {"unit_of_meas": "°C", "val_tpl": "{{ value_json.tempc }}", "dev": {"name": "Porch"}}
    lines = [announce("tempc", "+/+/BTtoMQTT/A4C1", **said)]
    lines += [entry({"tempc": 21}, T + i, f"home/gw{i % 2}/BTtoMQTT/A4C1") for i in range(4)]
    found = Drafted(tmp_path, lines)
    assert found.series == {("Porch", "tempc"): [21] * 4}
    assert "tempc (°C) of Porch" in found.taken


def test_what_a_known_system_announces_beside_its_usual_topics_is_taken(tmp_path):
    lines = [entry({"distance": 2, "id": "tag"}, T, "espresense/devices/tag/lab")]
    for name, unit, value in (("temperature", "°C", 21), ("humidity", "%", 44)):
        topic = f"espresense/rooms/lab/bme280_{name}"
        lines += [announce(name, topic, unit_of_meas=unit, dev_cla=name), entry(value, T, topic)]
    expected = {("tag:lab", "distance"): 2, ("lab", "temperature"): 21, ("lab", "humidity"): 44}
    assert Drafted(tmp_path, lines).levels == expected


def test_victron_has_names_and_units(tmp_path):
    values = {
        "battery/279/CustomName": "House bank",
        "battery/279/Dc/0/Voltage": 13,
        "battery/279/Soc": 80,
        "battery/279/History/MaximumVoltage": 15,
        "solarcharger/0/Pv/V": 40,
    }
    found = Drafted(
        tmp_path, [entry({"value": v}, T, f"N/c0619ab00001/{path}") for path, v in values.items()]
    )
    expected = {("House bank", "dc_voltage"): 13, ("House bank", "charge"): 80}
    assert found.levels == expected | {("solarcharger 0", "pv_voltage"): 40}
    assert "dc voltage (V), charge (%) of House bank" in found.taken


def test_opendtu_has_names_and_units(tmp_path):
    values = {
        "name": "Roof",
        "0/power": 500,
        "0/yieldtotal": 77,
        "1/power": 260,
        "2/power": 270,
        "2/name": "West",
    }
    found = Drafted(tmp_path, [entry(v, T, f"solar/114182000001/{path}") for path, v in values.items()])
    assert found.levels == {("Roof", "power"): 500, ("Roof input 1", "power"): 260, ("West", "power"): 270}
    assert "power (W) of Roof input 1, West" in found.taken


def test_a_device_that_is_only_a_number_is_named_by_its_topic(tmp_path):
    lines = [
        entry({"value": value}, T, f"plant/pump/{pump}/{name}")
        for pump in (0, 1)
        for name, value in (("power", 900), ("speed", 30))
    ]
    assert "power of pump 0, pump 1" in Drafted(tmp_path, lines).taken


@pytest.mark.parametrize("sensor_rows", [5, 300])
def test_an_export_with_a_thermostat_has_rows_of_two_lengths(tmp_path, sensor_rows):
    rows = ["entity_id,state,last_changed,current_temperature,hvac_action,temperature"]
    rows += [f"sensor.hall_temperature,20,{iso(T + 60 * i)}" for i in range(sensor_rows)]
    rows += [f"climate.hall,heat,{iso(T + 60 * i)},19,heating,23" for i in range(3)]
    expected = {("sensor.hall_temperature", "temperature"): 20, ("climate.hall", "current_temperature"): 19}
    assert Drafted(tmp_path, "\n".join(rows) + "\n").levels == expected
