"""Settings of the process: broker, HTTP, logs, metrics and limits."""

import ipaddress
import os
import re
from pathlib import Path
from typing import Any, Literal, NamedTuple, Self
from urllib.parse import unquote, urlsplit

from pydantic import Field, SecretStr, ValidationError, field_validator, model_validator

from kalmq.config.base import Duration, PositiveDuration, Section, as_switch, switch
from kalmq.config.errors import SettingError

_PORTS = {"mqtt": 1883, "mqtts": 8883, "ws": 80, "wss": 443, "embedded": 1883}
_ALIASES = {"tcp": "mqtt", "ssl": "mqtts", "tls": "mqtts"}


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


class BrokerAddress(NamedTuple):
    """A broker's URL, taken apart. As text it holds no credentials."""

    scheme: str
    host: str
    port: int
    path: str = ""
    username: str | None = None
    password: SecretStr | None = None

    @property
    def secure(self) -> bool:
        return self.scheme in ("mqtts", "wss")

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{self.scheme}://{host}:{self.port}{self.path.partition('?')[0]}"


def parse_broker_url(url: str) -> BrokerAddress:
    """Raises `ValueError`, whose text never quotes the URL."""
    if url == "embedded":
        url = "embedded://127.0.0.1"
    advice = "Write it like mqtt://host:1883, and percent-encode any of @ : / ? # [ ] in a password"
    try:
        parts = urlsplit(url if "://" in url else f"mqtt://{url}")
        host, port = parts.hostname, parts.port
        (host or "").encode("idna")
    except ValueError:
        raise ValueError(f"the host or the port cannot be read. {advice}") from None
    scheme = _ALIASES.get(parts.scheme, parts.scheme)
    if scheme not in _PORTS:
        raise ValueError('it must start with mqtt://, mqtts://, ws:// or wss://, or be "embedded"')
    path = parts.path + (f"?{parts.query}" if parts.query else "")
    websocket = scheme in ("ws", "wss")
    if not host or " " in host or "@" in parts.path or parts.fragment or (path.strip("/") and not websocket):
        raise ValueError(f"it is not a broker's address. {advice}")
    if scheme == "embedded" and not is_loopback(host):
        raise ValueError("the embedded broker has no passwords, so it listens on loopback only")
    return BrokerAddress(
        scheme,
        host,
        _PORTS[scheme] if port is None else port,
        (path or "/mqtt") if websocket else "",
        unquote(parts.username) if parts.username else None,
        SecretStr(unquote(parts.password)) if parts.password else None,
    )


def _secret(given: SecretStr | None, file: Path | None, location: tuple[str, ...]) -> str | None:
    if file is None:
        return (given.get_secret_value() or None) if given else None
    try:
        text = file.expanduser().read_text(encoding="utf-8-sig").rstrip("\r\n")
    except OSError as error:
        raise SettingError(location, f"{file} cannot be read: {error.strerror}.") from None
    except UnicodeError:
        raise SettingError(location, f"{file} is not UTF-8 text. Save it as such.") from None
    if not text:
        raise SettingError(location, f"{file} is empty. Put the secret in it.")
    return text


def _as_text(value: Any) -> Any:
    return str(value) if isinstance(value, int | float) and not isinstance(value, bool) else value


class TlsConfig(Section):
    ca_file: Path | None = None
    """The authorities to trust, instead of the system's."""
    cert_file: Path | None = None
    key_file: Path | None = None
    verify: bool = True
    strict: bool | None = None
    """Refuse certificates for faults of form. By default as Python does: since 3.13."""

    @model_validator(mode="after")
    def _key_needs_certificate(self) -> Self:
        if self.key_file and not self.cert_file:
            raise ValueError('"key_file" needs "cert_file". Add it')
        return self


class MqttConfig(Section):
    url: str = Field(default="mqtt://localhost:1883", repr=False)
    client_id: str = Field(default="kalmq", min_length=1, max_length=1000)
    username: str | None = None
    password: SecretStr | None = None
    password_file: Path | None = None
    tls: TlsConfig = Field(default_factory=TlsConfig)
    protocol: Literal["auto", "5", "3.1.1"] = "auto"
    keepalive: Duration = Field(default=15.0, ge=1, le=65535)
    """A broker that has gone silent is given up after about twice this."""
    session_expiry: Duration = Field(default=7 * 86400.0, lt=2**32)
    """How long the broker keeps messages for an absent daemon. 0 asks for a clean session."""
    receive_maximum: int = Field(default=10_000, ge=1, le=65535)
    """How many unacknowledged messages an MQTT 5 broker may send."""
    status_topic: str | None = Field(default="kalmq/{client_id}/status", min_length=1)
    """Holds `online` or `offline`, retained. None, written `false`, turns it off."""

    _text = field_validator("password", "protocol", mode="before")(_as_text)

    @field_validator("url")
    @classmethod
    def _readable(cls, url: str) -> str:
        parse_broker_url(url)
        return url

    @field_validator("status_topic", mode="before")
    @classmethod
    def _publishable(cls, topic: Any) -> Any:
        if isinstance(topic, str) and set(topic) & set("+#\0"):
            raise ValueError("a topic to publish on cannot hold + or #")
        return None if as_switch(topic) is False else topic

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        address = self.address
        if self.password and self.password_file:
            raise ValueError('give "password" or "password_file", not both')
        if (self.password or self.password_file) and not (self.username or address.username):
            raise ValueError('a password needs "username". Add it')
        if self.tls.model_fields_set and not address.secure:
            raise ValueError('"tls" has no effect on this url. Start the url with mqtts:// or wss://')
        return self

    @property
    def address(self) -> BrokerAddress:
        return parse_broker_url(self.url)

    @property
    def session_name(self) -> str | None:
        """Tells one lasting session from another. None if the session ends with the connection."""
        lasting = self.session_expiry > 0 and self.address.scheme != "embedded"
        return f"{self.client_id} at {self.address}" if lasting else None

    @property
    def availability_topic(self) -> str | None:
        """`status_topic` with the client id filled in."""
        level = self.client_id.translate(dict.fromkeys(map(ord, "+#/\0"), "_"))
        return self.status_topic and self.status_topic.replace("{client_id}", level)

    def read_password(self) -> str | None:
        """Raises `SettingError`."""
        return _secret(self.password or self.address.password, self.password_file, ("mqtt", "password_file"))


def names_a_broker(argument: str) -> bool:
    """For a command that takes a file or a broker: a URL, or a host that cannot be meant as a file."""
    host = re.fullmatch(r"localhost|[\d.]+\.\d+|[\w.-]+\.(local|lan)|([\w.-]+|\[[\da-f:]+\]):\d+", argument)
    return "://" in argument or (host is not None and not Path(argument).exists())


def mqtt_from_url(url: str, **settings: Any) -> MqttConfig:
    """Settings for a URL, with any password from `KALMQ_MQTT_PASSWORD`. Raises `ValueError`."""
    has_user = parse_broker_url(url).username or settings.get("username")
    password = os.environ.get("KALMQ_MQTT_PASSWORD") if has_user and "password_file" not in settings else None
    try:
        return MqttConfig(url=url, password=SecretStr(password) if password else None, **settings)
    except ValidationError as error:
        # Its own text would quote the password.
        raise ValueError(error.errors()[0]["msg"].removeprefix("Value error, ")) from None


class HttpConfig(Section):
    listen: str = "127.0.0.1:9464"
    token: SecretStr | None = None
    token_file: Path | None = None

    _text = field_validator("token", mode="before")(_as_text)

    @field_validator("listen")
    @classmethod
    def _has_port(cls, listen: str) -> str:
        port = listen.rpartition(":")[2]
        if not (port.isascii() and port.isdigit() and int(port) < 65536) or "/" in listen:
            raise ValueError("write it as host:port, like 127.0.0.1:9464")
        return listen

    @model_validator(mode="after")
    def _one_token(self) -> Self:
        if self.token and self.token_file:
            raise ValueError('give "token" or "token_file", not both')
        return self

    @property
    def address(self) -> tuple[str, int]:
        """A bare port means loopback, and `:9464` every interface."""
        host, colon, port = self.listen.rpartition(":")
        return host.strip("[]") or ("0.0.0.0" if colon else "127.0.0.1"), int(port)

    def read_token(self) -> str | None:
        """Raises `SettingError`."""
        return _secret(self.token, self.token_file, ("http", "token_file"))


class LogConfig(Section):
    level: Literal["debug", "info", "warning", "error"] = "info"
    format: Literal["text", "json"] = "text"
    payloads: bool = False
    """Quote the start of a rejected payload. Payloads can hold positions and keys."""


class MetricsConfig(Section):
    devices: int = Field(default=100, ge=0)
    """How many devices get series of their own, the least healthy first."""
    values: bool = False
    """Export those devices' fused values as gauges."""
    interval: PositiveDuration = 5.0
    """How often health is judged anew. A large fleet takes longer, as sweeps get 5% of the time."""


class LimitsConfig(Section):
    """Bounds on what input can cost. Past one, the refusal is quick and counted."""

    payload_bytes: int = Field(default=1 << 20, gt=0)
    nesting: int = Field(default=32, gt=0)
    readings_per_message: int = Field(default=10_000, gt=0)
    id_length: int = Field(default=256, gt=0)
    devices: int = Field(default=250_000, gt=0)
    """Per filter."""
    history: int = Field(default=20_000, gt=0)
    """Readings per device that a late one can still be put in front of."""
    idle: PositiveDuration | None = 30 * 86400.0
    """A device is forgotten after this long without a reading. None, written `false`, keeps it."""
    idle_new: PositiveDuration = 3600.0
    """The same for a device with fewer than three readings, while its filter is nine tenths full."""
    queue_messages: int = Field(default=40_000, ge=10)
    """For each of the queues from and to the broker, like the next."""
    queue_bytes: int = Field(default=64 << 20, ge=1 << 16)

    _switch = switch("idle")
