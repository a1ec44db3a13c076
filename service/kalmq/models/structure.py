"""What the form of the equations says, whatever the numbers. A set of states is an integer of bits."""

from collections.abc import Iterable, Iterator
from functools import reduce
from operator import or_

from kalmq.kernels.rotations import states_of
from kalmq.models.expressions import ZERO
from kalmq.models.scope import is_affine, mask_of
from kalmq.models.spec import FilterSpec


def mask_where(conditions: Iterable[object]) -> int:
    """The set of the places at which these are true."""
    return sum(1 << index for index, condition in enumerate(conditions) if condition)


def members(mask: int) -> Iterator[int]:
    return (index for index in range(mask.bit_length()) if mask >> index & 1)


class Structure:
    def __init__(self, spec: FilterSpec) -> None:
        dynamics, model = spec.equations.dynamics, spec.config.model
        self._spec = spec
        self._drivers = [mask_of("x", node) for node in dynamics.motion]
        self.place = sum(1 << spec.states.index(name) for name in ("lat", "lon") if model.geographic)
        """Latitude and longitude."""
        self.turning = states_of(dynamics.rotations)
        """All the states of rotations."""
        curved = self.turning or any(mask_of("x", *row) for row in dynamics.noise)
        self.linear = all(map(is_affine, dynamics.motion)) and not curved
        self.acyclic = not any(self.upstream(mask) >> i & 1 for i, mask in enumerate(self._drivers))
        """No state feeds back into itself, so the exponential of the Jacobian is a finite series."""
        fields = [field for sensor in spec.equations.sensors for field in sensor.measuring]
        self.measured = mask_of("x", *(field.measures for field in fields if field.config.assumes is None))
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

    def touched_by(self, learnt: int) -> int:
        """The states whose noise holds a learnt value, or that a field with that std measures."""
        equations, bit = self._spec.equations, 1 << (len(self._spec.inputs) + learnt)
        noisy = [i for i, row in enumerate(equations.dynamics.noise) if mask_of("u", *row) & bit]
        fields = [field for sensor in equations.sensors for field in sensor.measuring]
        return sum(1 << i for i in noisy) | mask_of(
            "x", *(f.measures for f in fields if mask_of("u", f.std) & bit)
        )

    def coupled_with(self, mask: int) -> int:
        """The states, with all whose errors can come to be correlated with theirs."""
        equations = self._spec.equations
        ties = [drivers | 1 << i for i, drivers in enumerate(self._drivers)]
        ties += [
            sum(1 << j for j, entry in enumerate(row) if entry != ZERO) for row in equations.dynamics.noise
        ]
        for sensor in equations.sensors:
            direct = [mask_of("x", field.measures) for field in sensor.measuring]
            ties += [reduce(or_, direct, 0)] if sensor.covariance else direct
        while (wider := reduce(or_, (tie for tie in ties if tie & mask), mask)) != mask:
            mask = wider
        return mask
