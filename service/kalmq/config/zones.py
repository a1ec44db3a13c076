"""Zones: named regions of places or values."""

from typing import Any, Self

from pydantic import Field, field_validator, model_validator

from kalmq.config.base import Duration, Expression, Section

MOST_ZONES = 1000
"""Of one filter."""
MOST_CORNERS = 2000
"""Of one polygon."""

_FORMS = ({"lat", "lon", "radius"}, {"x", "y", "radius"}, {"polygon"}, {"when"})


class ZoneConfig(Section):
    lat: Expression | None = None
    lon: Expression | None = None
    x: Expression | None = None
    y: Expression | None = None
    radius: Expression | None = None
    polygon: list[tuple[float, float]] | None = None
    """Pairs of x and y, or in a geographic model of latitude and longitude."""
    when: Expression | None = None
    certainty: float = Field(default=0.8, ge=0.6, le=0.9999)
    """The probability from which a device has entered."""
    duration: Duration = Field(default=0.0, alias="for")
    """How long it must stay on the other side before that counts."""
    group: str | None = None
    """A device is in one zone of a group at a time."""

    @field_validator("polygon", mode="before")
    @classmethod
    def _corners(cls, corners: Any) -> Any:
        if not isinstance(corners, list) or any(
            not isinstance(one, list) or len(one) != 2 for one in corners
        ):
            raise ValueError("write the corners as pairs, such as [[0, 0], [8, 0], [8, 6]]")
        if len(corners) > MOST_CORNERS:
            raise ValueError(f"a polygon has at most {MOST_CORNERS:,} corners. Simplify it")
        return corners

    @model_validator(mode="after")
    def _one_form(self) -> Self:
        if {key for form in _FORMS for key in form if getattr(self, key) is not None} not in _FORMS:
            raise ValueError(
                'give "lat", "lon" and "radius"; or "x", "y" and "radius"; or "polygon"; or "when"'
            )
        return self
