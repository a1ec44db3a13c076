import json
import re
from dataclasses import replace

import jinja2
import numpy as np
import pytest

from kalmq.config.loader import validate_config
from kalmq.engine.batch import Details, Estimates, Event, Outcome, Result
from kalmq.models.resolve import resolve
from kalmq.payloads.encode.encoder import Encoder
from kalmq.payloads.encode.rejected import refusals
from tests.support.decoding import S, T, batch, decoder, settings

TWO_STATES = {"states": {"x": {"noise": 1}, "y": {"noise": 1}}}


def configuration(publish, model=TWO_STATES):
    measured = next(iter(model["states"]))
    return settings(
        fields={"a": {"measures": measured}, "b": {"measures": measured}},
        filter={"model": model, "publish": publish},
    )


def spec(model=TWO_STATES, **publish):
    return resolve(validate_config(configuration(publish, model)))["f"]


def estimate(device="r7", **changes):
    columns = {
        "row": 0,
        "time": T * S + 100_000_000,
        "seq": 412,
        "sensor": 0,
        "outcome": Outcome.LATE,
        "nis": 1.7,
    }
    columns |= {
        "mean": [0.1 + 0.2, -2.0],
        "std": [0.5, 1e-300],
        "covariance": [[1.0, 0.5], [0.5, 2.0]],
        "age": 0.0,
    }
    return Estimates([device], **{name: np.array([value]) for name, value in (columns | changes).items()})


def test_an_estimate_is_the_json_of_the_contract_at_full_precision():
    [(topic, payload, qos, retain)] = Encoder(spec()).estimates(estimate())
    assert (topic, qos, retain) == ("fused/f/r7", 1, False)
    assert json.loads(payload) == {
        "filter": "f",
        "device": "r7",
        "time": 1772615700.1,
        "seq": 412,
        "state": {"x": 0.1 + 0.2, "y": -2.0},
        "std": {"x": 0.5, "y": 1e-300},
        "sensor": "s",
        "outcome": "late",
        "nis": 1.7,
    }


def test_a_hostile_id_stays_text_in_topic_and_payload():
    device = 'a/+#"\n'
    [(topic, payload, qos, retain)] = Encoder(spec(qos=0, retain=True)).estimates(
        estimate(device, nis=np.nan)
    )
    assert (topic, qos, retain) == ('fused/f/a%2F%2B%23"%0A', 0, True)
    assert (json.loads(payload)["device"], json.loads(payload)["nis"]) == (device, None)


def test_covariance_and_innovations_come_on_request():
    details = Details(np.array([[0.5, np.nan]]), np.array([[0.25, np.nan]]), np.zeros((1, 2)), np.zeros(1))
    [document] = Encoder(spec(covariance=True, innovations=True)).documents(estimate(), details)
    assert document["covariance"] == [[1, 0.5], [0.5, 2]]
    assert (document["innovation"], document["residual"]) == ({"a": 0.5}, {"a": 0.25})


def test_a_timed_estimate_has_its_age_and_forecast():
    encoder = Encoder(spec(every=1, horizon=5, stale_after=10))
    ahead = estimate(time=(T + 5) * S, mean=[1.0, 2.0], std=[3.0, 4.0])
    fresh, stale = (json.loads(encoder.timed(estimate(age=age), ahead)[0][1]) for age in (10.0, 10.5))
    assert (fresh["age"], fresh["stale"], stale["stale"]) == (10, False, True)
    assert fresh["forecast"] == {"time": T + 5, "state": {"x": 1, "y": 2}, "std": {"x": 3, "y": 4}}


def test_smoothed_estimates_have_their_own_topic():
    assert Encoder(spec(smoothed={"lag": 5})).smoothed(estimate())[0][0] == "smoothed/f/r7"


def test_line_protocol():
    encoder = Encoder(spec(format="influx", covariance=True))
    [(_, payload, _, _)] = encoder.estimates(
        estimate("bay 2,x=\n", nis=np.nan, mean=[1.5, -2.0], std=[0.5, 0.25])
    )
    assert payload.decode() == (
        r"f,device=bay\ 2\,x\=%0A state.x=1.5,state.y=-2.0,seq=412i,std.x=0.5,std.y=0.25,"
        'sensor="s",outcome="late",covariance.x.x=1.0,covariance.x.y=0.5,covariance.y.y=2.0'
        " 1772615700100000000"
    )


def render(template, payload):
    return jinja2.Template(template).render(value_json=json.loads(payload))


def test_discovery_comes_once_before_a_devices_first_estimate():
    options = {"entities": {"y": {"unit": "°C", "device_class": "temperature"}}, "expire_after": "15m"}
    encoder = Encoder(spec(home_assistant=options))
    (topic, config, _, retain), _, (state_topic, payload, _, _) = encoder.estimates(estimate("shed/north"))
    config = json.loads(config)
    assert re.fullmatch(r"homeassistant/sensor/kalmq/[A-Za-z0-9_-]+/config", topic)
    assert retain
    assert config["state_topic"] == state_topic
    assert render(config["value_template"], payload) == "-2.0"
    assert (config["unit_of_measurement"], config["device_class"], config["expire_after"]) == (
        "°C",
        "temperature",
        900,
    )
    assert len(encoder.estimates(estimate("shed/north"))) == 1
    other = encoder.estimates(estimate("shed_north"))[0]
    assert other[0] != topic
    assert json.loads(other[1])["unique_id"] != config["unique_id"]


def test_the_condition_is_a_diagnostic_entity_that_stays_available():
    _, (_, config, _, _), _ = Encoder(
        spec(home_assistant={"entities": {"y": {}}, "expire_after": 9})
    ).estimates(estimate("a"))
    config = json.loads(config)
    assert (config["entity_category"], config["state_topic"]) == ("diagnostic", "health/f/a")
    assert not config.keys() & {"availability", "expire_after"}
    sensors = {
        "one": {"condition": "ok", "finding": "Fine.", "remedy": None},
        "two": {"condition": "stuck", "finding": "Still.", "remedy": "Shake it."},
    }
    message = json.dumps({"condition": "stuck", "sensors": sensors})
    assert render(config["value_template"], message) == "stuck" in config["options"]
    assert json.loads(render(config["json_attributes_template"], message)) == {
        "finding": "Still.",
        "remedy": "Shake it.",
    }


def test_a_geographic_model_has_lat_and_lon_on_top_and_a_tracker():
    model = {"geographic": True, "states": {"lon": {"noise": 1e-5}, "lat": {"noise": 1e-5}}}
    fix = estimate(mean=[20.0034, 10.0012], std=[1e-4, 10 / 111_200])
    (topic, config, _, _), _, (state_topic, payload, _, _) = Encoder(
        spec(model, home_assistant=True)
    ).estimates(fix)
    assert topic.startswith("homeassistant/device_tracker/")
    assert json.loads(config)["json_attributes_topic"] == state_topic
    assert json.loads(render(json.loads(config)["json_attributes_template"], payload)) == {
        "latitude": 10.0012,
        "longitude": 20.0034,
        "gps_accuracy": pytest.approx(15.1),
    }


def test_rejected_messages_are_published_with_their_reasons():
    messages = batch({"a": "x"}, {"a": 99}, {}, b"\xff" * 5000, {"a": 1}, {"a": 2})
    decoded = decoder(configuration({})).decode(messages)
    outcome, event = [Outcome.GATED, Outcome.DUPLICATE, Outcome.INVALID], [0, 0, Event.BAD_STD]
    result = Result(np.array(outcome), np.array(event), np.zeros(3), estimate(), None, None)
    found = decoded.rejections + refusals(spec(), decoded.readings["f"], decoded.origins["f"], result)
    assert Encoder(spec()).rejected(found, messages) == []
    publications = Encoder(spec(rejected=True, retain=True)).rejected(found, messages)
    assert {(topic, retain) for topic, _, _, retain in publications} == {("rejected/f/s", False)}
    documents = [json.loads(payload) for _, payload, _, _ in publications]
    assert [(one["outcome"], one["reason"], one.get("payload"), "truncated" in one) for one in documents] == [
        ("invalid", "wrong_type", '{"a": "x"}', False),
        ("invalid", "malformed", None, True),
        ("gated", "gated", '{"a": 99}', False),
        ("invalid", "bad_std", '{"a": 2}', False),
    ]
    assert (documents[2]["topic"], documents[2]["device"], documents[2]["received"]) == ("t/a", "a", T + 1)


def test_no_estimates_give_no_messages():
    one = estimate()
    empty = replace(
        one, **{name: getattr(one, name)[:0] for name in one.__dataclass_fields__ if name != "zones"}
    )
    assert Encoder(spec(covariance=True)).estimates(empty) == []


@pytest.mark.parametrize(
    ("entity", "unit", "state_class"),
    [
        ({"unit": "degF"}, "°F", "measurement"),
        ({"unit": "ug/m3", "device_class": "pm25"}, "μg/m³", "measurement"),
        ({"unit": "%RH"}, "%", "measurement"),
        ({"unit": "g"}, "g", "measurement"),
        ({"unit": "bottles", "state_class": "total_increasing"}, "bottles", "total_increasing"),
        ({"unit": "kWh", "device_class": "energy"}, "kWh", "total"),
    ],
)
def test_discovery_has_home_assistants_spelling_and_a_state_class_that_fits(entity, unit, state_class):
    config = json.loads(Encoder(spec(home_assistant={"entities": {"y": entity}})).estimates(estimate())[0][1])
    assert (config["unit_of_measurement"], config["state_class"]) == (unit, state_class)
