"""Settings of the process: broker, HTTP and limits."""

from pydantic import Field

from kalmq.config.base import Section


class MqttConfig(Section):
    url: str = "mqtt://localhost:1883"
    client_id: str = "kalmq"


class HttpConfig(Section):
    listen: str = "127.0.0.1:9464"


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
