"""Settings of the diagnostics."""

from pydantic import Field

from kalmq.config.base import PositiveDuration, Section, switch


class HealthConfig(Section):
    window: int = Field(default=100, ge=20)
    """Live statistics cover a sensor's last `window` to 2 × `window` readings."""
    stuck_after: int | None = Field(default=30, ge=2)
    """The fewest equal values in a row that make a sensor `stuck`. None, written `false`, turns that off."""
    silent_after: PositiveDuration | None = None
    """Time without a reading that makes a sensor `silent`. By default 10 usual intervals, at least 30 s."""
    topic: str | None = "health/{filter}/{device}"
    """Where a device's health is retained when it changes. None, written `false`, turns that off."""

    _switch = switch("stuck_after", "topic")
