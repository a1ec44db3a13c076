"""Where estimates go, and what they hold."""

from typing import Literal

from kalmq.config.base import Duration, PositiveDuration, Section


class SmoothedConfig(Section):
    """Fixed-lag smoothed estimates, on a topic of their own."""

    lag: PositiveDuration
    topic: str = "smoothed/{filter}/{device}"


class PublishConfig(Section):
    topic: str = "fused/{filter}/{device}"
    qos: Literal[0, 1] = 1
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
