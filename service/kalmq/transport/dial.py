"""Opening a connection: credentials, TLS, and words for what can go wrong."""

import socket
import ssl
import sys
from dataclasses import dataclass

from paho.mqtt.client import MQTTv5, MQTTv311, WebsocketConnectionError
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from kalmq.config.errors import SettingError
from kalmq.config.service import MqttConfig, TlsConfig
from kalmq.transport.queues import Inbox
from kalmq.transport.wire import BufferedClient


@dataclass(frozen=True)
class Fault:
    reason: str
    """One of `FAULTS`: the label in metrics."""
    text: str


@dataclass(frozen=True)
class Will:
    """How the broker is asked to publish `offline` after a crash."""

    qos: int = 1
    retain: bool = True


_STRICT_CHECKS = range(78, 95)
"""OpenSSL's codes for the faults of form that it finds only with X509_STRICT."""

FAULTS = (
    "unreachable",
    "tls",
    "credentials",
    "refused",
    "timeout",
    "disconnected",
    "client_id_clash",
    "session_lost",
    "subscription_refused",
    "publish_refused",
    "rate_limited",
    "overflow",
)


def check_files(config: MqttConfig) -> None:
    """Raises `SettingError` if a password or certificate file cannot be used."""
    config.read_password()
    if config.address.secure:
        _tls_context(config.tls)


def dial(config: MqttConfig, inbox: Inbox, *, version5: bool, will: Will) -> BufferedClient:
    """Connect, and buffer the CONNECT packet. This blocks.

    Files are read anew each time, so that a renewed password or certificate needs no restart.
    """
    address = config.address
    persistent = config.session_expiry > 0
    websocket = address.scheme in ("ws", "wss")
    client = BufferedClient(
        inbox,
        client_id=config.client_id,
        protocol=MQTTv5 if version5 else MQTTv311,
        clean_session=None if version5 else not persistent,
        transport="websockets" if websocket else "tcp",
    )
    if websocket:
        client.ws_set_options(address.path)
    if address.secure:
        client.tls_set_context(_tls_context(config.tls))
    if username := config.username or address.username:
        client.username_pw_set(username, config.read_password())
    if config.availability_topic:
        client.will_set(config.availability_topic, b"offline", qos=will.qos, retain=will.retain)
    keepalive = round(config.keepalive)
    if version5:
        # No Maximum Packet Size: Mosquitto stops delivering after it has discarded 20 messages for it.
        properties = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
        properties.SessionExpiryInterval = round(config.session_expiry)
        properties.ReceiveMaximum = min(config.receive_maximum, inbox.limits.queue_messages // 2)
        client.connect(
            address.host, address.port, keepalive, clean_start=not persistent, properties=properties
        )
    else:
        client.connect(address.host, address.port, keepalive)
    client.tcp_socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return client


def describe(error: BaseException, config: MqttConfig) -> Fault:
    """Why a connection could not be made, and what to try."""
    if isinstance(error, SettingError):
        return Fault("credentials", error.message)
    if isinstance(error, ssl.SSLCertVerificationError):
        advice = "Check the host name in mqtt.url, and set mqtt.tls.ca_file to the broker's authority."
        if error.verify_code in _STRICT_CHECKS and _is_strict(config.tls):
            advice = (
                "Since Python 3.13 the form of certificates is checked strictly, which many home-made "
                "authorities fail. Issue them again with that put right, or set mqtt.tls.strict to false: "
                "the authority and the host name are still verified."
            )
        return Fault("tls", f"its certificate is not trusted: {error.verify_message.rstrip('.')}. {advice}")
    if isinstance(error, ssl.SSLError):
        advice = "Check that the port speaks TLS, and whether it wants mqtt.tls.cert_file."
        return Fault("tls", f"TLS failed: {(error.reason or 'closed').replace('_', ' ').lower()}. {advice}")
    if isinstance(error, WebsocketConnectionError):
        return Fault("refused", "the WebSocket handshake failed. Check the port and the path in mqtt.url.")
    if isinstance(error, TimeoutError):
        return Fault("timeout", "it does not answer. Check mqtt.url and the network.")
    cause = (getattr(error, "strerror", None) or str(error)).rstrip(".")
    if isinstance(error, ConnectionResetError | ConnectionAbortedError | BrokenPipeError):
        wants = "mqtt.tls.cert_file, or no TLS on this port" if config.address.secure else "TLS or WebSockets"
        if config.protocol == "3.1.1" and config.availability_topic:
            wants += ", or, if it lacks retain or QoS 1, mqtt.protocol: 5"
        return Fault("tls" if config.address.secure else "refused", f"{cause}. It may want {wants}.")
    return Fault("unreachable", f"{cause}. Check that the broker runs, and mqtt.url.")


def _is_strict(config: TlsConfig) -> bool:
    return sys.version_info >= (3, 13) if config.strict is None else config.strict


def _tls_context(config: TlsConfig) -> ssl.SSLContext:
    files = {key: getattr(config, key) for key in ("ca_file", "cert_file", "key_file")}
    files = {key: path.expanduser() for key, path in files.items() if path}
    for key, path in files.items():
        try:
            path.open("rb").close()
        except OSError as error:
            raise SettingError(("mqtt", "tls", key), f"{path} cannot be read: {error.strerror}.") from None
    try:
        context = ssl.create_default_context(cafile=files.get("ca_file"))
    except ssl.SSLError:
        raise SettingError(
            ("mqtt", "tls", "ca_file"), f"{config.ca_file} holds no PEM certificate."
        ) from None
    if config.cert_file:
        try:
            # Without a password, OpenSSL would ask for one on the terminal.
            context.load_cert_chain(files["cert_file"], files.get("key_file"), password="")
        except ssl.SSLError:
            raise SettingError(
                ("mqtt", "tls", "cert_file"),
                f"{config.cert_file} and its key must be a matching PEM pair, with the key not encrypted.",
            ) from None
    context.verify_flags &= ~ssl.VERIFY_X509_STRICT
    context.verify_flags |= ssl.VERIFY_X509_STRICT if _is_strict(config) else 0
    if not config.verify:
        context.check_hostname = False
        context.verify_mode = ssl.CERT_NONE
    return context
