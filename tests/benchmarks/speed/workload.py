"""The fleets that all contestants are given."""

from dataclasses import dataclass

import numpy as np

from kalmq.config.loader import validate_config
from kalmq.engine.batch import NO_TIME, Readings
from kalmq.engine.engine import Engine
from kalmq.models.resolve import resolve
from tests.benchmarks.speed.rivals.filters import NOISE, PRIOR_STD, STD, TURN_NOISE, TURN_PRIOR

START = 1_772_615_700
BATCH = 1000
"""Readings per call of the engine, about what the daemon takes from a backlog at once."""


def _configuration(states, std=STD):
    fields = {axis: {"measures": axis, "std": std} for axis in "xy"}
    gps = {"topic": "cars/{device}/gps", "time": "ts", "fields": fields}
    return {"filters": {"cars": {"model": {"states": states}, "sensors": {"gps": gps}}}}


_STRAIGHT = {"x": {"rate": "vx"}, "y": {"rate": "vy"}, "vx": {"noise": NOISE}, "vy": {"noise": NOISE}}
_TURNING = {
    "x": {"rate": "speed * cos(heading)"},
    "y": {"rate": "speed * sin(heading)"},
    "speed": {"noise": NOISE},
    "heading": {"rate": "turn"},
    "turn": {"noise": TURN_NOISE},
}
STRAIGHT = _configuration(
    {name: state | {"initial": 0, "initial_std": PRIOR_STD} for name, state in _STRAIGHT.items()}
)
LEARNING = _configuration(
    {
        name: state | ({"noise": "auto"} if "noise" in state else {})
        for name, state in STRAIGHT["filters"]["cars"]["model"]["states"].items()
    },
    "auto",
)
TURNING = _configuration(
    {
        name: state | {"initial": mean, "initial_std": std}
        for (name, state), mean, std in zip(_TURNING.items(), *TURN_PRIOR, strict=True)
    }
)


def new_engine(configuration):
    config = validate_config(configuration)
    return Engine(resolve(config)["cars"], config.limits)


@dataclass
class Fleet:
    """Columns, in arrival order."""

    device: np.ndarray
    time: np.ndarray
    place: np.ndarray

    def __len__(self):
        return len(self.time)

    def take(self, rows):
        return Fleet(self.device[rows], self.time[rows], self.place[rows])

    def in_order(self):
        return self.take(np.argsort(self.time, kind="stable"))

    def rows(self):
        return list(zip(self.names(), self.time.tolist(), *self.place.T.tolist(), strict=True))

    def names(self):
        return [f"car{index}" for index in self.device.tolist()]

    def messages(self):
        return [
            (f"cars/{device}/gps", f'{{"ts":{t},"x":{x},"y":{y}}}'.encode())
            for device, t, x, y in self.rows()
        ]

    def batches(self, size=BATCH):
        count = len(self)
        stamps = np.round(self.time * 1e6).astype(np.int64) * 1000
        zeros = np.zeros(count, np.int32)
        whole = Readings(
            self.names(),
            zeros,
            stamps,
            np.full(count, NO_TIME),
            zeros.astype(np.uint32),
            zeros.astype(np.uint8),
            self.place,
        )
        return [whole.take(np.arange(start, min(start + size, count))) for start in range(0, count, size)]


def fleet(devices, each, *, period=1.0, late=0.0, by=5, turning=False):
    """A share of `late` readings is held back behind 1 to `by` newer ones of its device.

    Sensor noise is cut at 2 σ, so that kalmq's gate stays shut and the rivals, which have none, agree.
    """
    rng, shape = np.random.default_rng(1), (each, devices)
    # Eighths of a second are exact in floating point, so no contestant loses digits to the epoch.
    time = START + period * (np.arange(each)[:, None] + rng.integers(0, 4, shape) / 8)
    dt = np.diff(time, axis=0, prepend=time[:1])

    def wander(noise):
        return np.cumsum(0.5 * noise * np.sqrt(dt) * rng.normal(size=shape), axis=0)

    if turning:
        velocity = (5 + wander(NOISE)) * np.exp(1j * np.cumsum(dt * wander(TURN_NOISE), axis=0))
    else:
        velocity = 5 + wander(NOISE) + 1j * wander(NOISE)
    path = np.cumsum(dt * velocity, axis=0).ravel()
    place = np.column_stack([path.real, path.imag]) + STD * rng.normal(size=(path.size, 2)).clip(-2, 2)
    held = (rng.random(shape) < late) * (rng.integers(1, by + 1, shape) + 0.5)
    order = np.argsort((np.arange(each)[:, None] + held + rng.random(devices) / 4).ravel(), kind="stable")
    return Fleet(np.tile(np.arange(devices), each), time.ravel(), place.round(3)).take(order)


def final_states(configuration, readings):
    """By device, what the engine makes of the readings in time order."""
    engine = new_engine(configuration)
    for part in readings.in_order().batches():
        engine.process(part)
    return states_of(engine)


def states_of(engine):
    latest = engine.latest(engine.devices)
    return dict(zip(latest.devices, latest.mean, strict=True))


def check_agreement(found, expected, tolerance=1e-9):
    assert found.keys() == expected.keys(), "the devices differ"
    one, other = (np.array([states[device] for device in expected]) for states in (found, expected))
    np.testing.assert_allclose(one, other, rtol=tolerance, atol=tolerance)
