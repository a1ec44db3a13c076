"""Moves true states through time, process noise included."""

import numpy as np

from kalmq.models.expressions import parse
from kalmq.tools.simulate.arrays import square_root, times
from kalmq.tools.simulate.plan import SimulationError
from tests.support.reference.equations import Array, Equations
from tests.support.reference.formulas import degree

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(3)
_STRETCHES = np.diff([0, *(_NODES + 1) / 2, 1])
_TOLERANCE = 1e-3
_MOST_STRIDES = 4096


class Discrete:
    """x ← f(x, u) + L n. A step's n is drawn ahead, since readings at its start may be correlated with it."""

    def __init__(
        self, equations: Equations, random: np.random.Generator, state: Array, inputs: Array
    ) -> None:
        self._equations = equations
        self._random = random
        self.next_draw = random.standard_normal((len(state), equations.noise(state, inputs).shape[-1]))

    def advance(self, state: Array, inputs: Array, seconds: float) -> Array:
        equations = self._equations
        for _ in range(round(seconds / (equations.model.step or 1))):
            state = equations.drift(state, inputs) + times(equations.noise(state, inputs), self.next_draw)
            self.next_draw = self._random.standard_normal(self.next_draw.shape)
        return state


class Linear:
    """The exact solution of dx = (A x + b(u)) dt + L dW."""

    def __init__(
        self, equations: Equations, random: np.random.Generator, state: Array, inputs: Array
    ) -> None:
        self._equations = equations
        self._random = random
        # One matrix serves all devices, unless their parameters differ.
        count = len(state) if any(np.ndim(value) for value in equations.parameters.values()) else 1
        origin = np.zeros_like(state[:count])
        self._slope = equations.jacobian(origin, inputs[:count], step=2.0**20)
        noise = equations.noise(origin, inputs[:count])
        self._density = noise @ noise.mT
        self._solved: dict[float, tuple[Array, Array]] = {}

    def advance(self, state: Array, inputs: Array, seconds: float) -> Array:
        if seconds not in self._solved:
            self._solved[seconds] = self._solve(seconds)
        integral, spread = self._solved[seconds]
        change = times(integral, self._equations.drift(state, inputs))
        return state + change + times(spread, self._random.standard_normal(state.shape))

    def _solve(self, seconds: float) -> tuple[Array, Array]:
        """∫ exp(A t) dt and the root of the noise, by power series over a short step that is then doubled."""
        slope = self._slope
        reach = float(np.abs(slope).sum(axis=-1).max()) * seconds
        doublings = int(np.ceil(np.log2(max(1.0, 4 * reach)))) if np.isfinite(reach) else 0
        step = seconds / 2**doublings
        identity = np.eye(slope.shape[-1])
        integral = term = step * identity + np.zeros_like(slope)
        noise = noise_term = step * self._density
        for order in range(2, 18):
            term = slope @ term * (step / order)
            noise_term = (slope @ noise_term + noise_term @ slope.mT) * (step / order)
            integral, noise = integral + term, noise + noise_term
        transition = identity + slope @ integral
        for _ in range(doublings):
            integral = integral + transition @ integral
            noise = noise + transition @ noise @ transition.mT
            transition = transition @ transition
        return integral, square_root(noise)


class Nonlinear:
    """Runge–Kutta flow, with the noise of each stride added at its three Gauss–Legendre nodes.

    That quadrature makes the covariance exact for noise that is integrated up to twice.
    """

    def __init__(self, equations: Equations, random: np.random.Generator) -> None:
        self._equations = equations
        self._random = random

    def advance(self, state: Array, inputs: Array, seconds: float) -> Array:
        strides = self._strides(state, inputs, seconds)
        stride = seconds / strides
        for _ in range(strides):
            for stretch, weight in zip(_STRETCHES, _WEIGHTS, strict=False):
                state = self._flow(state, inputs, stretch * stride)
                state = state + self._kick(state, inputs, weight / 2 * stride)
            state = self._flow(state, inputs, _STRETCHES[-1] * stride)
        return state

    def _strides(self, state: Array, inputs: Array, seconds: float) -> int:
        """Enough of them that halving one changes little, on a trial from a disturbed state."""
        strides = 1
        while strides <= _MOST_STRIDES:
            stride = seconds / strides
            start = state + self._kick(state, inputs, stride)
            fine = self._flow(self._flow(start, inputs, stride / 2), inputs, stride / 2)
            error = np.abs(self._flow(start, inputs, stride) - fine)
            typical = np.abs(fine - start).mean(axis=0) + np.abs(start - state).mean(axis=0)
            if np.isfinite(fine).all() and (error <= _TOLERANCE * typical + 1e-13 * np.abs(fine)).all():
                return strides
            strides *= 2
        raise SimulationError(
            f'the model of "{self._equations.spec.name}" cannot be followed for {seconds:g} s: it is not '
            "finite there, or changes too fast. Raise --rate, or start it elsewhere with --value."
        )

    def _kick(self, state: Array, inputs: Array, seconds: float) -> Array:
        noise = self._equations.noise(state, inputs)
        return times(noise, self._random.normal(0, np.sqrt(seconds), (len(state), noise.shape[-1])))

    def _flow(self, state: Array, inputs: Array, seconds: float) -> Array:
        drift = self._equations.drift
        first = drift(state, inputs)
        second = drift(state + seconds / 2 * first, inputs)
        third = drift(state + seconds / 2 * second, inputs)
        fourth = drift(state + seconds * third, inputs)
        return state + seconds / 6 * (first + 2 * second + 2 * third + fourth)


def choose_motion(
    equations: Equations, random: np.random.Generator, state: Array, inputs: Array
) -> Discrete | Linear | Nonlinear:
    if equations.model.step is not None:
        return Discrete(equations, random, state, inputs)
    spec = equations.spec
    degrees = dict.fromkeys(spec.states + spec.inputs, 1) | dict.fromkeys(spec.outputs, 2)
    affine = all(degree(parse(law), degrees) <= 1 for law in equations.laws)
    steady = all(degree(parse(noise), degrees) == 0 for noise in equations.noise_expressions())
    return Linear(equations, random, state, inputs) if affine and steady else Nonlinear(equations, random)
