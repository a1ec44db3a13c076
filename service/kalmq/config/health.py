"""Settings of the diagnostics."""

from pydantic import Field

from kalmq.config.base import Section


class HealthConfig(Section):
    window: int = Field(default=100, ge=20)
    """Live statistics cover a sensor's last `window` to 2 × `window` readings."""
