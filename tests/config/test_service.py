import pytest

from kalmq.config.errors import ConfigError
from kalmq.config.loader import parse_config
from kalmq.config.service import HttpConfig, MqttConfig, names_a_broker, parse_broker_url

FILTERS = """
filters:
  f:
    model: {states: {x: {}}}
    sensors: {s: {topic: "a/{device}", fields: {x: {measures: x, std: 1}}}}
"""


@pytest.mark.parametrize(
    ("url", "shown"),
    [
        ("broker", "mqtt://broker:1883"),
        ("tcp://broker:1", "mqtt://broker:1"),
        ("mqtts://me:hunter2@broker/", "mqtts://broker:8883"),
        ("ws://[::1]:9001", "ws://[::1]:9001/mqtt"),
        ("wss://broker/path?signature=hunter2", "wss://broker:443/path"),
        ("embedded", "embedded://127.0.0.1:1883"),
    ],
)
def test_a_broker_url_gets_its_defaults_and_is_shown_without_secrets(url, shown):
    assert str(parse_broker_url(url)) == shown


@pytest.mark.parametrize(
    ("section", "words"),
    [
        ("mqtt: {url: 'http://me:hunter2@broker'}", "must start with mqtt://"),
        ("mqtt: {url: 'mqtt://me:hunter2/x@broker'}", "percent-encode"),
        ("mqtt: {url: 'mqtt://me:1/hunter2@broker'}", "percent-encode"),
        ("mqtt: {url: 'mqtt://me:hunter2#@broker'}", "percent-encode"),
        ("mqtt: {url: 'embedded://0.0.0.0'}", "loopback only"),
        ("mqtt: {password: hunter2}", 'needs "username"'),
        ("mqtt: {username: me, password: hunter2, password_file: f}", "not both"),
        ("mqtt: {tls: {ca_file: ca.pem}}", "mqtts://"),
        ("mqtt: {status_topic: 'a/#'}", "cannot hold"),
        ("http: {listen: localhost}", "host:port"),
    ],
)
def test_a_wrong_setting_is_explained_without_quoting_a_password(section, words):
    with pytest.raises(ConfigError, match=words) as caught:
        parse_config(section + FILTERS)
    assert "hunter2" not in str(caught.value)


def test_a_password_from_the_environment_stays_text_and_out_of_sight(monkeypatch):
    monkeypatch.setenv("SECRET", "0070")
    config = parse_config("mqtt: {username: me, password: '${SECRET}'}" + FILTERS)
    assert config.mqtt.read_password() == "0070"
    assert "0070" not in repr(config)


@pytest.mark.parametrize(
    ("listen", "address"), [(9464, ("127.0.0.1", 9464)), (":80", ("0.0.0.0", 80)), ("[::1]:1", ("::1", 1))]
)
def test_only_an_explicit_address_leaves_loopback(listen, address):
    assert HttpConfig(listen=listen).address == address


def test_a_client_id_stays_one_level_of_the_status_topic():
    assert MqttConfig(client_id="a/+#").availability_topic == "kalmq/a___/status"


@pytest.mark.parametrize(
    "argument", ["127.0.0.1", "localhost", "pi.local", "broker:1883", "kalmq.yaml", "kalmq"]
)
def test_a_host_is_told_from_a_file(argument):
    assert names_a_broker(argument) != argument.startswith("kalmq")
