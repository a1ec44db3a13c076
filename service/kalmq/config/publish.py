"""Where estimates go, and what they hold."""

from typing import Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from kalmq.config.base import Duration, PositiveDuration, Section, switch


class SmoothedConfig(Section):
    """Fixed-lag smoothed estimates, on a topic of their own."""

    lag: PositiveDuration
    topic: str = "smoothed/{filter}/{device}"


class EntityConfig(Section):
    """How Home Assistant shows one state or output."""

    name: str | None = None
    unit: str | None = None
    device_class: str | None = None
    state_class: Literal["measurement", "measurement_angle", "total", "total_increasing"] | None = None
    precision: int | None = Field(default=None, ge=0)


class HomeAssistantConfig(Section):
    prefix: str = "homeassistant"
    entities: dict[str, EntityConfig] | None = None
    """The states and outputs to announce. By default all of them."""
    expire_after: PositiveDuration | None = None

    @field_validator("entities", mode="before")
    @classmethod
    def _bare_names(cls, entities: Any) -> Any:
        if isinstance(entities, list):
            return {str(name): {} for name in entities}
        if isinstance(entities, dict):
            return {name: entity or {} for name, entity in entities.items()}
        return entities


class PublishConfig(Section):
    topic: str = "fused/{filter}/{device}"
    qos: Literal[0, 1] = 1
    retain: bool = False
    format: Literal["json", "influx"] = "json"
    covariance: bool = False
    innovations: bool = False
    """Add each field's innovation and post-fit residual."""
    every: PositiveDuration | None = None
    """Publish on a timer instead of per message."""
    horizon: Duration = 0.0
    """With `every`: also forecast this far ahead."""
    stale_after: PositiveDuration | None = None
    """With `every`: the age of the last reading past which an estimate is flagged `stale`."""
    smoothed: SmoothedConfig | None = None
    rejected: str | None = None
    """The topic for rejected messages with their reasons."""
    home_assistant: HomeAssistantConfig | None = None

    _rejected = switch("rejected", on="rejected/{filter}/{sensor}")
    _discovery = switch("home_assistant", on={})

    @field_validator("qos", mode="before")
    @classmethod
    def _qos_as_text(cls, value: Any) -> Any:
        return int(value) if value in ("0", "1") else value

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.every is None and (self.horizon or self.stale_after):
            raise ValueError('"horizon" and "stale_after" belong to estimates on a timer. Add "every: 1s"')
        if self.home_assistant and self.format != "json":
            raise ValueError('Home Assistant reads JSON. Remove "format" or "home_assistant"')
        if self.home_assistant and "{device}" not in self.topic:
            raise ValueError("Home Assistant needs a topic for each device. Put {device} in the topic")
        return self

    @property
    def stale_after_s(self) -> float:
        """By default three periods of the timer, and at least a minute."""
        return self.stale_after or max(60.0, 3 * (self.every or 0.0))
