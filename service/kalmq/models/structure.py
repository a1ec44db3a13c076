"""What the form of the equations says, whatever the numbers. A set of states is an integer of bits."""

from collections.abc import Iterator
from functools import reduce
from operator import or_

from kalmq.models.scope import is_affine, mask_of
from kalmq.models.spec import FilterSpec


def members(mask: int) -> Iterator[int]:
    return (index for index in range(mask.bit_length()) if mask >> index & 1)


class Structure:
    def __init__(self, spec: FilterSpec) -> None:
        dynamics, model = spec.equations.dynamics, spec.config.model
        self._drivers = [mask_of("x", node) for node in dynamics.motion]
        self.place = sum(1 << spec.states.index(name) for name in ("lat", "lon") if model.geographic)
        """Latitude and longitude."""
        self.linear = all(map(is_affine, dynamics.motion)) and not any(
            mask_of("x", *row) for row in dynamics.noise
        )
        self.acyclic = not any(self.upstream(mask) >> i & 1 for i, mask in enumerate(self._drivers))
        """No state feeds back into itself, so the exponential of the Jacobian is a finite series."""
        fields = [field for sensor in spec.equations.sensors for field in sensor.measuring]
        self.measured = mask_of("x", *(field.measures for field in fields))
        self.seen = self.upstream(self.measured)
        noisy = sum(1 << i for i, row in enumerate(dynamics.noise) if row[i].operation != "number")
        self.static = sum(1 << i for i in range(len(self._drivers)) if not self.upstream(1 << i) & noisy)
        """States that no process noise reaches."""

    @property
    def links(self) -> list[tuple[int, int]]:
        """Each state with each that drives it."""
        return [(state, driver) for state, mask in enumerate(self._drivers) for driver in members(mask)]

    def upstream(self, mask: int) -> int:
        """The states, with all that drive them."""
        while (wider := reduce(or_, (self._drivers[index] for index in members(mask)), mask)) != mask:
            mask = wider
        return mask

    def revealed_by(self, measured: int) -> int:
        """The states that readings of these can determine. A speed never gives away a place on Earth."""
        return measured | self.upstream(measured) & ~self.place
