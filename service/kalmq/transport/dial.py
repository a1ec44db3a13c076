"""Opening a connection: credentials, TLS, and words for what can go wrong."""

import socket
import ssl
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
    "overflow",
)


def check_files(config: MqttConfig) -> None:
    """Raises `SettingError` if a password or certificate file cannot be used."""
    config.read_password()
    if config.address.secure:
        _tls_context(config.tls)


def dial(config: MqttConfig, inbox: Inbox, *, version5: bool) -> BufferedClient:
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
        client.will_set(config.availability_topic, b"offline", qos=1, retain=True)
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
        return Fault("tls" if config.address.secure else "refused", f"{cause}. It may want {wants}.")
    return Fault("unreachable", f"{cause}. Check that the broker runs, and mqtt.url.")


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
    if not config.verify:
        context.check_hostname = False
        context.verify_mode = ssl.CERT_NONE
    return context
