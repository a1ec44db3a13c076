"""A filter as bound expressions. A set of states, columns or fields is an integer with one bit for each."""

from dataclasses import dataclass
from functools import cached_property

from kalmq.config.sensor import FieldConfig
from kalmq.models.expressions import ZERO, Node
from kalmq.models.patterns import first_pattern, patterns_among
from kalmq.models.scope import Constant, Learnt

MAX_BITS = 60
"""The most states of a model, and the most fields or columns of a sensor."""

AND, OR, NOT = -1, -2, -3

Matrix = tuple[tuple[Node, ...], ...]


@dataclass(frozen=True)
class FieldEquations:
    key: str
    config: FieldConfig
    value: Node
    measures: Node
    std: Node
    """Or the density, which is all that an input can have."""
    own: int
    """The columns that make up the value. The field is absent without them."""
    needs: int
    """The columns that `measures` reads."""
    input: int
    """The index of the input that it sets, or -1."""
    systematic: tuple[Node, ...] = (ZERO, ZERO)
    """Its own, and the common one."""
    over: Node | None = None
    """The time constant, of an input that is an average."""


@dataclass(frozen=True)
class SensorEquations:
    measuring: tuple[FieldEquations, ...]
    setting: tuple[FieldEquations, ...]
    covariance: Matrix | None

    @property
    def only_assumes(self) -> bool:
        return bool(self.measuring) and all(field.config.assumes is not None for field in self.measuring)

    @property
    def noisy_inputs(self) -> dict[int, Node]:
        """The density of each input that it sets with noise, by the input's index."""
        return {field.input: field.std for field in self.setting if field.std != ZERO}


@dataclass(frozen=True)
class Dynamics:
    motion: tuple[Node, ...]
    """Each state's rate, or in a discrete model its next value. Hidden states come last."""
    noise: Matrix
    """Q: a spectral density, or in a discrete model the covariance of one step."""
    initial: tuple[Constant | None, ...]
    initial_std: tuple[Constant | None, ...]
    periods: tuple[float, ...]
    """0 for a state that does not wrap."""
    ranges: tuple[tuple[float, float], ...]
    rotations: int = 0
    """The first of each rotation's three states."""
    opening: tuple[Node | None, ...] = ()
    """The initial values that depend on inputs."""


@dataclass(frozen=True)
class Area:
    """A circle, or with corners a polygon."""

    centre: int
    """The first of the constants that hold its x and y, and for a circle the radius."""
    corners: tuple[float, ...] = ()
    """Pairs of x and y from the centre, anticlockwise."""


@dataclass(frozen=True)
class Condition:
    margins: tuple[Node, ...]
    """For each comparison, an expression that is above 0 where it holds."""
    program: tuple[int, ...]
    """How they are joined, in postfix order: the index of a margin, or `AND`, `OR` or `NOT`."""


@dataclass(frozen=True)
class Equations:
    dynamics: Dynamics
    outputs: tuple[Node, ...]
    output_periods: tuple[float, ...]
    sensors: tuple[SensorEquations, ...]
    constants: tuple[Constant, ...]
    parameters: dict[str | None, dict[str, float]]
    """By device id or pattern; None holds the defaults."""
    learnt: tuple[Learnt, ...]
    """The values left `auto`, process noises first. To the equations they are further inputs."""
    leader: int | None
    """The sensor with `interval: ending`, whose inputs describe the interval before their stamp."""
    zones: tuple[Area | Condition, ...]

    def parameters_of(self, device: str | None) -> dict[str, float]:
        return self.parameters[self.entry_of(device)]

    def entry_of(self, device: str | None) -> str | None:
        """The key of `parameters` that holds for a device: its id, else the first pattern that fits."""
        if device is None or device in self.parameters:
            return device
        return first_pattern(self._patterns, device)

    @cached_property
    def _patterns(self) -> list[str]:
        return patterns_among(self.parameters)

    @property
    def size(self) -> int:
        return len(self.dynamics.motion)
