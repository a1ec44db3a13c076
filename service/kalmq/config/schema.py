"""The whole configuration."""

from typing import Any, Literal, Self

from pydantic import Field, PrivateAttr, model_validator

from kalmq.config.base import Duration, PositiveDuration, Section, switch
from kalmq.config.errors import Source
from kalmq.config.health import HealthConfig
from kalmq.config.model import ModelConfig, ParameterConfig
from kalmq.config.publish import PublishConfig
from kalmq.config.quantities import DEFAULT_MODEL, Quantities
from kalmq.config.sensor import Confirm, SensorConfig
from kalmq.config.service import HttpConfig, LimitsConfig, LogConfig, MetricsConfig, MqttConfig
from kalmq.config.zones import ZoneConfig


class SigmaPointConfig(Section):
    """The scaled unscented transform's parameters."""

    alpha: float = Field(default=0.5, gt=0, le=1)
    beta: float = Field(default=2.0, ge=0)
    kappa: float = Field(default=0.0, ge=0)


GATE = 0.9999
"""The default of `gate`."""


class FilterConfig(Section):
    model: ModelConfig
    sensors: dict[str, SensorConfig] = Field(min_length=1)
    quantities: Quantities = Field(default_factory=dict)
    """Only in the file. The loader puts a filter for each in this one's place."""
    estimator: Literal["ekf", "ukf", "particle"] = "ekf"
    iterations: int = Field(default=1, ge=1, le=50)
    """Above 1, the EKF relinearises each update up to this many times."""
    sigma_points: SigmaPointConfig = Field(default_factory=SigmaPointConfig)
    particles: int = Field(default=1000, ge=10, le=100_000)
    lateness: Duration = 60.0
    future: Duration | None = None
    """How far ahead of its arrival a stamp may be. By default `lateness`, kept within 5 s to 60 s."""
    gate: float | None = Field(default=GATE, gt=0, lt=1)
    confirm: Confirm = None
    parameters: dict[str, ParameterConfig] = Field(default_factory=dict)
    devices: dict[str, dict[str, float]] = Field(default_factory=dict)
    """Parameter values that differ by device id."""
    zones: dict[str, ZoneConfig] = Field(default_factory=dict)
    absent_after: PositiveDuration | None = None
    """A device that has been silent for so long is in no zone."""
    publish: PublishConfig = Field(default_factory=PublishConfig)
    health: HealthConfig = Field(default_factory=HealthConfig)

    _switch = switch("gate", on=0.9999)
    _group: str | None = PrivateAttr(default=None)

    @model_validator(mode="before")
    @classmethod
    def _default_model(cls, data: Any) -> Any:
        return {"model": DEFAULT_MODEL} | data if isinstance(data, dict) and data.get("quantities") else data

    @model_validator(mode="after")
    def _one_way_to_name_values(self) -> Self:
        if self.quantities and (self.model.states or "axes" in (self.model.model_extra or ())):
            raise ValueError('"quantities" names the states. Remove the model\'s "axes" or "states"')
        for sensor in self.sensors.values() if self.quantities else ():
            if sensor.fields or sensor.use not in (None, "direct") or "field" in (sensor.model_extra or ()):
                raise ValueError(
                    '"quantities" says what is read. Remove the sensor\'s "use", "field" and "fields"'
                )
        return self

    @property
    def group(self) -> str | None:
        """The filter in the file, if this one stands for one of its `quantities`."""
        return self._group


class Config(Section):
    filters: dict[str, FilterConfig] = Field(min_length=1)
    mqtt: MqttConfig = Field(default_factory=MqttConfig)
    http: HttpConfig = Field(default_factory=HttpConfig)
    store: str = Field(default="sqlite:///kalmq.db", repr=False)
    limits: LimitsConfig = Field(default_factory=LimitsConfig)
    log: LogConfig = Field(default_factory=LogConfig)
    metrics: MetricsConfig = Field(default_factory=MetricsConfig)

    _source: Source = PrivateAttr(default_factory=Source)
    _settings: dict[str, str] = PrivateAttr(default_factory=dict)

    @property
    def source(self) -> Source:
        """The file and its lines, for errors that are found after loading."""
        return self._source

    def settings_of(self, name: str) -> str | None:
        """As JSON, the part of the file that decides one filter's estimates. It holds no credentials."""
        return self._settings.get(self.filters[name].group or name)
