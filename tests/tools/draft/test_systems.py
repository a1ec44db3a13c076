"""Drafts of known systems, of what a broker announces, and of exports."""

import pytest

from kalmq.config.loader import parse_yaml
from kalmq.config.presets import preset
from kalmq.tools.draft import draft_config
from tests.replay.test_system_presets import SYSTEMS, line
from tests.support.decoding import T
from tests.support.files import entry, json_lines, replay, save
from tests.support.homes import FOLLOWED, followed, home


def draft(directory, content, tell=lambda _: None):
    text = content if isinstance(content, str) else json_lines(*content)
    config = draft_config(save(directory, text), tell=tell)
    return config, parse_yaml(config, name="draft")[0]["filters"]


def test_a_mixed_home_is_short_runs_unedited_and_follows_no_housekeeping(tmp_path):
    lines = [
        entry(payload, T + 7 * i, topic, retained=kept) for i, (topic, payload, kept) in enumerate(home())
    ]
    summary = []
    config, filters = draft(tmp_path, lines, summary.append)
    assert sum(bool(line.strip()) and not line.lstrip().startswith("#") for line in config.splitlines()) < 80
    result = replay(tmp_path, config, lines)
    assert followed(result.estimates) == FOLLOWED
    assert "invalid" not in result.outcomes
    assert filters["zigbee"]["quantities"]["voc"] == {"unit": "ppb"}
    assert filters["zigbee"]["quantities"].keys() == {"temperature", "humidity", "voc"}
    theirs = parse_yaml(preset("zigbee2mqtt").text, name="preset")[0]["filters"]["zigbee"]["sensors"][
        "report"
    ]
    assert filters["zigbee"]["sensors"]["report"]["exclude"] == theirs["exclude"]
    taken, _, left_out = "\n".join(summary).partition("Left out:")
    assert all(word in taken for word in ("temperature (°C)", "desk", "Küche", "position of me:phone"))
    assert all(
        word in left_out for word in ("linkquality", "wifi_signal", "tele/fridge/STATE", "ENERGY.Total")
    )


@pytest.mark.parametrize("name", SYSTEMS)
def test_a_draft_of_each_known_system_gives_the_values_of_its_preset(tmp_path, name):
    traffic, expected = SYSTEMS[name]
    lines = [line(*message) for message in traffic]
    estimates = replay(tmp_path, draft(tmp_path, lines)[0], lines).estimates
    values = [next(iter(estimate["state"].values())) for estimate in estimates]
    # A draft keeps the unit that was sent.
    sent = {"tasmota": [131.9, 24], "rtl_433": [4.6], "senml": [885.65]}
    assert all(pytest.approx(value) in values for value in sent.get(name, [v for _, v in expected.values()]))
    assert "default" not in {estimate["device"] for estimate in estimates}


def test_discovery_gives_names_units_and_kinds_to_devices_that_have_not_spoken(tmp_path):
    owner = {"name": "Rain barrel"}
    level = {
        "~": "b/7f3a",
        "stat_t": "~/data",
        "val_tpl": "{{ value_json['l'].cm | float }}",
        "unit_of_meas": "cm",
    }
    components = {
        "a": {
            "p": "sensor",
            "dev_cla": "temperature",
            "unit_of_meas": "°C",
            "val_tpl": "{{value_json.water}}",
        },
        "b": {"p": "sensor", "unit_of_meas": "V", "ent_cat": "diagnostic", "val_tpl": "{{value_json.vcc}}"},
        "c": {"p": "sensor", "unit_of_meas": "L", "val_tpl": "{{ value_json.raw * 2 }}"},
    }
    own = {"state_topic": "x/y", "unit_of_measurement": "m", "origin": {"name": "kalmq"}}
    lines = [
        entry(level | {"dev": owner}, T, "homeassistant/sensor/b/level/config"),
        entry(
            {"dev": owner, "stat_t": "b/7f3a/data", "cmps": components}, T, "homeassistant/device/b/config"
        ),
        entry(own, T, "homeassistant/sensor/kalmq/x/config"),
        entry([1, 2], T, "homeassistant/sensor/broken/config"),
        entry({"t": "tasmota_01", "dn": "Boiler"}, T, "tasmota/discovery/AA/config"),
        entry(
            {"sn": {"DS18B20": {"Temperature": 140.2}, "TempUnit": "F"}}, T, "tasmota/discovery/AA/sensors"
        ),
    ]
    config, filters = draft(tmp_path, lines)
    assert [
        {name: (one["unit"], one.get("device_class")) for name, one in block["quantities"].items()}
        for block in filters.values()
    ] == [
        {"temperature": ("°F", "temperature")},
        {"cm": ("cm", None), "water": ("°C", "temperature")},
    ]
    later = [
        entry({"l": {"cm": 80}, "water": 9, "vcc": 3.3}, T, "b/7f3a/data"),
        entry({"DS18B20": {"Temperature": 60}, "TempUnit": "C"}, T, "tele/tasmota_01/SENSOR"),
    ]
    found = {(one["device"], *one["state"].items()) for one in replay(tmp_path, config, later).estimates}
    assert {(device, name, round(value, 6)) for device, (name, value) in found} == {
        ("Rain barrel", "cm", 80),
        ("Rain barrel", "water", 9),
        ("Boiler", "temperature", 140),
    }


def test_zigbee_voltage_is_followed_on_mains_only(tmp_path):
    lines = [
        entry({"voltage": 231, "power": 5}, T, "zigbee2mqtt/plug"),
        entry({"voltage": 2990, "battery": 90, "temperature": 4}, T, "zigbee2mqtt/shed"),
    ]
    found = followed(replay(tmp_path, draft(tmp_path, lines)[0], lines).estimates)
    assert found == {("plug", "voltage"), ("plug", "power"), ("shed", "temperature")}


def last_values(result):
    return {(one["device"], *one["state"]): round(*one["state"].values()) for one in result.estimates}


def test_home_assistants_history_gets_a_filter_for_each_kind_of_entity(tmp_path):
    entities = {
        "sensor.a_temperature": 21,
        "sensor.b_temperature": 5,
        "sensor.oven_power": 900,
        "light.x": "on",
    }
    rows = [
        f"{entity},{'unavailable' if i == 3 else value},2026-03-04T09:{i:02}:00.000Z"
        for entity, value in entities.items()
        for i in range(9)
    ]
    text = "\n".join(["entity_id,state,last_changed", *rows])
    result = replay(tmp_path, draft(tmp_path, text)[0], text)
    assert last_values(result) == {
        ("sensor.a_temperature", "temperature"): 21,
        ("sensor.b_temperature", "temperature"): 5,
        ("sensor.oven_power", "power"): 900,
    }
    assert "invalid" not in result.outcomes


def test_influxs_annotated_tables_get_a_filter_for_each_field_and_the_tag_as_device(tmp_path):
    def table(columns, **rooms):
        rows = [
            {"result": "", "table": number, "_time": f"2026-03-04T09:0{i}:00Z", "_value": value, "room": room}
            for number, (room, value) in enumerate(rooms.items())
            for i in range(5)
        ]
        order = ["result", "table", *columns[1:]]
        lines = [",".join(["", *(str(row.get(key, columns[0])) for key in order)]) for row in rows]
        return [
            "#group,false,false,true",
            "#datatype,string,long",
            "#default,_result,,",
            ",".join(["", *order]),
            *lines,
            "",
        ]

    first = table(["humidity", "_time", "_value", "_field", "room"], hall=47, shed=80)
    text = "\r\n".join(first + table(["temperature", "_field", "room", "_value", "_time"], hall=20))
    result = replay(tmp_path, draft(tmp_path, text)[0], text)
    assert last_values(result) == {
        ("hall", "humidity"): 47,
        ("shed", "humidity"): 80,
        ("hall", "temperature"): 20,
    }
    assert (result.outcomes, result.report["bad_lines"]) == ({"fused": 15}, 0)


def test_grafanas_export_keeps_its_units_and_may_have_the_newest_row_first(tmp_path):
    rows = [f"2026-03-04 09:{i:02}:00,2{i % 2}.5 °C,{'1.0 kW' if i % 3 else '999 W'}" for i in range(30)]
    text = "\n".join(['\ufeff"Time","Hall","Oven"', *reversed(rows)])
    config, filters = draft(tmp_path, text)
    (block,) = filters.values()
    assert [one["unit"] for one in block["quantities"].values()] == ["°C", "kW"]
    assert "lateness" not in block
    result = replay(tmp_path, config, text)
    assert result.outcomes == {"fused": 60}
    assert result.estimates[-1]["state"] == {"oven": pytest.approx(1, abs=0.002)}
