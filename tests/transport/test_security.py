"""TLS, client certificates, passwords and WebSockets against Mosquitto, with their refusals."""

import subprocess
from types import SimpleNamespace

import pytest

from kalmq.config.errors import SettingError
from kalmq.config.service import MqttConfig
from kalmq.transport import dial
from kalmq.transport.dial import check_files
from tests.support.brokers import Mosquitto
from tests.support.clients import Listener, publish
from tests.support.links import become_ready, open_link, pump, receive
from tests.support.needs import free_port, require_program

PASSWORD = "s3cret:@/pass"


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    directory = tmp_path_factory.mktemp("certificates")

    def certify(name, issuer=None):
        command = f"req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN={name} -days 2"
        command += f" -keyout {name}.key -out {name}.pem"
        if issuer:
            command += f" -CA {issuer}.pem -CAkey {issuer}.key -addext basicConstraints=CA:FALSE"
            command += " -addext subjectAltName=IP:127.0.0.1"
        else:
            command += " -addext keyUsage=keyCertSign"
        subprocess.run(
            [require_program("openssl"), *command.split()], cwd=directory, check=True, capture_output=True
        )

    for name, issuer in (
        ("ca", None),
        ("rogue", None),
        ("server", "ca"),
        ("client", "ca"),
        ("stranger", "rogue"),
    ):
        certify(name, issuer)
    command = [require_program("mosquitto_passwd"), "-c", "-b", directory / "passwords", "fusion", PASSWORD]
    subprocess.run(command, check=True, capture_output=True)
    return directory


@pytest.fixture(scope="module")
def broker(files):
    require_program("mosquitto")
    tls = f"cafile {files}/ca.pem\ncertfile {files}/server.pem\nkeyfile {files}/server.key\n"
    listeners = {
        "tls": tls,
        "mutual": tls + "require_certificate true\n",
        "ws": "protocol websockets\nsocket_domain ipv4\n",
        "wss": "protocol websockets\nsocket_domain ipv4\n" + tls,
    }
    ports = {name: free_port() for name in listeners}
    settings = "".join(f"listener {ports[name]} 127.0.0.1\n{text}" for name, text in listeners.items())
    with Mosquitto(files / "broker", f"password_file {files}/passwords\n{settings}") as server:
        server.ports = ports
        yield server


def connect(
    broker, files, scheme, listener, host="127.0.0.1", ca="ca", certificate=None, verify=True, **settings
):
    if scheme in ("mqtts", "wss"):
        settings["tls"] = {"ca_file": ca and files / f"{ca}.pem", "verify": verify}
        if certificate:
            settings["tls"] |= {
                "cert_file": files / f"{certificate}.pem",
                "key_file": files / f"{certificate}.key",
            }
    port = broker.ports.get(listener, broker.port)
    return open_link(f"{scheme}://{host}:{port}", session_expiry=0, **settings)


@pytest.mark.parametrize(
    ("scheme", "listener", "settings"),
    [
        ("mqtts", "tls", {}),
        ("mqtts", "tls", {"ca": None, "verify": False}),
        ("mqtts", "mutual", {"certificate": "client"}),
        ("ws", "ws", {}),
        ("wss", "wss", {"username": "fusion", "password": PASSWORD}),
        ("mqtt", "plain", {"username": "fusion", "password": PASSWORD}),
    ],
)
def test_small_and_large_messages_pass_both_ways(broker, files, scheme, listener, settings):
    payloads = [b"%d" % number for number in range(200)] + [b"x" * 200_000, b"last"]
    with connect(broker, files, scheme, listener, **settings) as link, Listener(broker, "out/#") as heard:
        become_ready(link)
        publish(broker, [("in/a", payload) for payload in payloads])
        assert receive(link, len(payloads)) == payloads
        link.outbox.extend([("out/a", payload, 1, False) for payload in payloads])
        pump(link, lambda: link.delivered)
        assert [payload for _, payload in heard.wait(len(payloads))] == payloads


@pytest.mark.parametrize(
    ("scheme", "listener", "settings", "reason", "words"),
    [
        ("mqtts", "tls", {"ca": None}, "tls", "certificate is not trusted"),
        ("mqtts", "tls", {"ca": "rogue"}, "tls", "certificate is not trusted"),
        ("wss", "wss", {"ca": "rogue"}, "tls", "certificate is not trusted"),
        ("mqtts", "tls", {"host": "localhost"}, "tls", "Hostname mismatch"),
        ("mqtts", "mutual", {}, "tls", "cert_file"),
        ("mqtts", "mutual", {"certificate": "stranger"}, "tls", "cert_file"),
        ("mqtts", "plain", {}, "tls", "TLS"),
        ("mqtt", "tls", {}, "refused", "TLS or WebSockets"),
        ("ws", "plain", {}, "refused", "WebSocket"),
        ("mqtt", "plain", {"username": "fusion", "password": "wr0ng"}, "credentials", "mqtt.username"),
        ("ws", "ws", {"username": "fusion", "password": "wr0ng"}, "credentials", "mqtt.username"),
    ],
)
def test_a_refusal_names_its_cause(broker, files, caplog, scheme, listener, settings, reason, words):
    with connect(broker, files, scheme, listener, **settings) as link:
        pump(link, lambda: link.traffic.faults)
        assert list(link.traffic.faults) == [reason]
        assert words in link.problems()[0]
        assert link.traffic.connections == 0
    assert words in caplog.text
    assert "wr0ng" not in caplog.text


def test_a_corrected_password_file_needs_no_restart(broker, files, tmp_path):
    secret = tmp_path / "password"
    secret.write_text("wr0ng\n")
    with connect(broker, files, "mqtt", "plain", username="fusion", password_file=secret) as link:
        pump(link, lambda: link.traffic.faults["credentials"])
        secret.write_text(PASSWORD + "\r\n")
        become_ready(link)


def test_a_password_in_the_url_is_used_and_never_shown(broker, caplog):
    caplog.set_level("DEBUG")
    with open_link(f"mqtt://fusion:s3cret%3A%40%2Fpass@127.0.0.1:{broker.port}") as link:
        shown = link.problems()[0] + repr(link.config) + repr(link.config.address)
        become_ready(link)
    assert "u'fusion'" in broker.log()
    assert "s3cret" not in shown + caplog.text


@pytest.mark.parametrize(
    ("names", "key", "words"),
    [
        ({"ca_file": "absent.pem"}, "ca_file", "cannot be read"),
        ({"ca_file": "passwords"}, "ca_file", "no PEM certificate"),
        ({"cert_file": "client.pem", "key_file": "server.key"}, "cert_file", "matching PEM pair"),
    ],
)
def test_unusable_certificate_files_are_found_before_connecting(files, names, key, words):
    config = MqttConfig(url="mqtts://127.0.0.1", tls={key: files / name for key, name in names.items()})
    with pytest.raises(SettingError, match=words) as caught:
        check_files(config)
    assert caught.value.location == ("mqtt", "tls", key)


def test_a_home_made_authority_that_strict_checks_refuse_gets_a_remedy_that_still_verifies(
    mosquitto, tmp_path, files, monkeypatch
):
    """It lacks a key usage."""
    common = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2"
    for command in (
        "-subj /CN=ca -keyout ca.key -out ca.pem",
        "-subj /CN=s -keyout s.key -out s.pem -CA ca.pem -CAkey ca.key -addext subjectAltName=IP:127.0.0.1",
    ):
        subprocess.run(
            ["openssl", *f"{common} {command}".split()], cwd=tmp_path, check=True, capture_output=True
        )
    port = free_port()
    mosquitto(f"listener {port} 127.0.0.1\ncertfile {tmp_path}/s.pem\nkeyfile {tmp_path}/s.key")
    monkeypatch.setattr(dial, "sys", SimpleNamespace(version_info=(3, 13)))

    def problem(host="127.0.0.1", ca=tmp_path, **tls):
        with open_link(f"mqtts://{host}:{port}", tls={"ca_file": ca / "ca.pem", **tls}) as link:
            pump(link, lambda: link.traffic.faults or not link.problems())
            return "".join(link.problems())

    assert "key usage" in problem()
    assert "set mqtt.tls.strict to false" in problem()
    assert problem(strict=False) == ""
    assert "not trusted" in problem(strict=False, ca=files)
    assert "not trusted" in problem(strict=False, host="localhost")
