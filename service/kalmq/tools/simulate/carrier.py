"""What carries a simulated IMU: a car if the model has a place on Earth, and else a hand.

The library's inertial models cannot be drawn from themselves. They leave the motion to their inputs, and
assume things of it, such as that wheels do not slip. So the motion is prescribed here, and the IMU's samples
follow from it. Biases still wander by the model, and the samples get the noise that the model declares.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from kalmq.estimators.system import System
from kalmq.models.spec import FilterSpec
from kalmq.models.structure import members
from kalmq.tools.simulate.arrays import Array

SAMPLES_A_SECOND = 50.0
"""Unless a rate is given."""

_REST_S = 5.0
"""Each device lies still for so long at first."""
_GETTING_GOING_S = 5.0
_TRACK_M, _LAP_S = 150.0, 100.0
"""The car drives a figure of eight that is twice as wide as this, at about 10 m/s."""
_FIELD_NORTH, _FIELD_UP = 15.0, -41.0
"""The Earth's magnetic field in µT."""
_ACCELEROMETER_NOISE = 0.005
"""In m/s over one second, for a model that declares none."""
_VELOCITY = ("v_east", "v_north", "v_up")


def needs_carrier(spec: FilterSpec) -> bool:
    leader = spec.equations.leader
    if leader is None or not spec.equations.dynamics.rotations or not spec.has_assumptions:
        return False
    return {"angular_rate", "acceleration"} <= {
        own.senses for own in spec.sensors[leader].config.fields.values()
    }


class Pose(NamedTuple):
    """Each is shaped (times, devices, 3). Places and velocities are east, north and up, in metres."""

    attitude: Array
    """As rotation vectors."""
    place: Array
    velocity: Array


class Carrier:
    def __init__(self, system: System, start: Array, random: np.random.Generator) -> None:
        """`start` has each device's first state, of which the place on Earth is taken."""
        self._system, self._random, self._start = system, random, start.copy()
        model = system.spec.config.model
        self._names = list(model.states)
        self._attitude = list(members(system.structure.turning))[:3]
        self._drives = model.geographic
        self._bearing = random.uniform(-np.pi, np.pi, len(start))
        self._tempo = random.uniform(0.5, 2.0, (len(start), 3))
        moving = ("lat", "lon", "altitude", *_VELOCITY) if self._drives else ()
        # The rest describe the filter's view of the motion, such as a turn from its first heading to north.
        at_prior = [
            index for index, (name, own) in enumerate(model.states.items()) if own.hidden or "mount_" in name
        ]
        self._start[:, at_prior] = system.priors()[0][:, at_prior]
        self._dictated = sorted({*self._attitude, *self._places(*moving), *at_prior})

    def hold(self, state: Array) -> None:
        """Keep the model from moving what the carrier decides."""
        state[:, self._dictated] = self._start[:, self._dictated]

    def place(self, state: Array, seconds: Array) -> None:
        """Put the motion at these times into states that are shaped (times, devices, states)."""
        pose = self._pose(seconds)
        state[..., self._attitude] = pose.attitude
        if self._drives:
            lat, lon, v_east, v_north = self._places("lat", "lon", "v_east", "v_north")
            # The model knows how many degrees a metre is here.
            slopes = self._system.dynamics(self._start, ())[1]
            state[..., lat] = self._start[:, lat] + slopes[:, lat, v_north] * pose.place[..., 1]
            state[..., lon] = self._start[:, lon] + slopes[:, lon, v_east] * pose.place[..., 0]
            state[..., self._places(*_VELOCITY)] = pose.velocity

    def samples(self, state: Array, seconds: Array, period: float) -> dict[str, Array]:
        """By what a field `senses`, its readings of the periods that end at these times."""
        before, middle, after = (self._pose(seconds - share * period) for share in (1.0, 0.5, 0.0))
        turn = (_rotations(before.attitude).inv() * _rotations(after.attitude)).as_rotvec()
        force = (after.velocity - before.velocity) / period
        force[..., 2] += self._gravity()
        gyro = turn.reshape(force.shape) / period + self._bias(state, "gyro_bias")
        accel = _seen_from(middle.attitude, force) + self._bias(state, "accel_bias")
        gyro_noise, accel_noise = self._densities(state, gyro)
        field = np.broadcast_to(self._magnetic_field(), force.shape)
        return {
            "angular_rate": gyro + self._random.normal(size=gyro.shape) * gyro_noise / np.sqrt(period),
            "acceleration": accel + self._random.normal(size=gyro.shape) * accel_noise / np.sqrt(period),
            "magnetic_field": _seen_from(after.attitude, field) + self._random.normal(0, 0.3, gyro.shape),
        }

    def _pose(self, seconds: Array) -> Pose:
        """The motion eases in: `progress` is the time that it would have taken at full pace."""
        since = np.maximum(seconds - _REST_S, 0.0)[:, None] + np.zeros(len(self._start))
        pace = -np.expm1(-since / _GETTING_GOING_S)
        progress = since - _GETTING_GOING_S * pace
        zero = np.zeros_like(pace)
        if not self._drives:
            waving = _rotations(0.8 * np.sin(progress[..., None] * self._tempo))
            facing = _rotations(np.stack([zero, zero, zero + self._bearing], axis=-1))
            still = np.zeros((*pace.shape, 3))
            return Pose((facing * waving).as_rotvec().reshape(still.shape), still, still)
        # As complex numbers, east + i north.
        angle, size = 2 * np.pi * progress / _LAP_S, _TRACK_M * np.exp(1j * self._bearing)
        place = size * (np.sin(angle) + 0.5j * np.sin(2 * angle))
        forwards = size * (np.cos(angle) + 1j * np.cos(2 * angle))
        velocity = forwards * 2 * np.pi * pace / _LAP_S
        return Pose(
            np.stack([zero, zero, np.angle(forwards)], axis=-1),
            np.stack([place.real, place.imag, zero], axis=-1),
            np.stack([velocity.real, velocity.imag, zero], axis=-1),
        )

    def _gravity(self) -> Array | float:
        """What the model takes a body to fall with, where it has a vertical speed."""
        if not self._drives:
            return 9.81
        return -self._system.dynamics(self._start, ())[0][:, self._names.index("v_up")]

    def _bias(self, state: Array, name: str) -> Array | float:
        axes = [f"{name}_{axis}" for axis in "xyz"]
        return state[..., self._places(*axes)] if axes[0] in self._names else 0.0

    def _densities(self, state: Array, gyro: Array) -> tuple[Array, Array | float]:
        """The model's process noise of a tilt and of the vertical speed, which those of the samples cause."""
        turning = np.zeros((*gyro.shape[:-1], len(self._system.spec.inputs)))
        turning[..., self._inputs_that_sense("angular_rate")] = gyro
        noise = np.sqrt(np.diagonal(self._system.dynamics(state, turning)[2], axis1=-2, axis2=-1))
        vertical = noise[..., self._places("v_up")] if self._drives else _ACCELEROMETER_NOISE
        return noise[..., self._attitude[:1]], vertical

    def _magnetic_field(self) -> Array:
        """East, north and up. Given one that points due north, the compass's miss is the declination."""
        system, leader = self._system, self._system.spec.equations.leader or 0
        keys = [field.key for field in system.spec.equations.sensors[leader].measuring]
        declination = np.zeros(len(self._start))
        if "north" in keys:
            northwards = np.zeros(len(system.spec.inputs))
            northwards[self._inputs_that_sense("magnetic_field")] = 0.0, _FIELD_NORTH, _FIELD_UP
            declination = system.measure(leader, (), northwards, ()).h[:, keys.index("north")]
        up = np.full(len(declination), _FIELD_UP)
        return np.stack([_FIELD_NORTH * np.sin(declination), _FIELD_NORTH * np.cos(declination), up], axis=-1)

    def _inputs_that_sense(self, quantity: str) -> list[int]:
        equations = self._system.spec.equations
        return [
            own.input
            for own in equations.sensors[equations.leader or 0].setting
            if own.config.senses == quantity
        ]

    def _places(self, *names: str) -> list[int]:
        return [self._names.index(name) for name in names]


def _rotations(vectors: Array) -> Rotation:
    return Rotation.from_rotvec(vectors.reshape(-1, 3))


def _seen_from(attitude: Array, vectors: Array) -> Array:
    """Vectors of the reference frame, along the body's axes."""
    turned: Array = _rotations(attitude).inv().apply(np.array(vectors).reshape(-1, 3))
    return turned.reshape(vectors.shape)
