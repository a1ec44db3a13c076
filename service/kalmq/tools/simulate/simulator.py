"""The schedule of a simulated fleet, and the way its readings arrive."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from kalmq.config.errors import suggest
from kalmq.engine.batch import UNSTAMPED, Readings
from kalmq.estimators.system import System
from kalmq.models.spec import FilterSpec
from kalmq.payloads.decode.sensor import SELF_TIMED
from kalmq.tools.simulate import motion
from kalmq.tools.simulate.arrays import Array, wrap
from kalmq.tools.simulate.carrier import SAMPLES_A_SECOND, Carrier, needs_carrier
from kalmq.tools.simulate.plan import Plan, SimulationError
from kalmq.tools.simulate.sensors import Draw, Sensor
from kalmq.tools.simulate.start import first_states

_TRANSIT_NS = 2_000_000
"""How long a message takes that is not held up."""

log = logging.getLogger(__name__)


@dataclass(frozen=True, slots=True)
class Simulation:
    """Readings in arrival order, and what was really the case at each."""

    readings: Readings
    """Their `source` is the position of the reading's row in the sensor's table."""
    truth: Array
    """Shape (readings, len(`FilterSpec.names`))."""
    error: Array
    """Each measuring field minus its true value, shape (readings, most fields), padded with NaN."""
    outlier: NDArray[np.bool_]
    device: NDArray[np.int64]
    """By position in the fleet."""

    def __len__(self) -> int:
        return len(self.readings)

    def take(self, rows: NDArray[np.intp]) -> Self:
        return type(self)(self.readings.take(rows), *(getattr(self, name)[rows] for name in _ARRAYS))

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        arrays = (np.concatenate([getattr(part, name) for part in parts]) for name in _ARRAYS)
        return cls(Readings.join([part.readings for part in parts]), *arrays)


_ARRAYS = ("truth", "error", "outlier", "device")


def simulate(spec: FilterSpec, plan: Plan, duration: float) -> Simulation:
    """Every reading that each device takes in `duration` seconds. Raises `SimulationError`."""
    simulator = Simulator(spec, plan)
    return Simulation.join([simulator.advance(duration), simulator.finish()])


class Simulator:
    """A simulation in instalments. All devices keep one schedule, each shifted by its own offset."""

    def __init__(self, spec: FilterSpec, plan: Plan) -> None:
        _check_names(spec, plan)
        self.spec = spec
        self._plan = plan
        self._ids = plan.ids
        self._random = random = np.random.default_rng(plan.seed)
        self._system = System(spec, self._ids)
        if spec.has_assumptions and not needs_carrier(spec):
            log.warning('The simulation of "%s" does not make its assumptions true.', spec.name)
        self._periods_ns, tick_ns = _periods(spec, plan)
        self._sensors = [
            Sensor(self._system, index, plan, period / 1e9, random)
            for index, period in enumerate(self._periods_ns)
        ]
        # Sensors take turns, those that set inputs first. On a grid they report together.
        order = [(index != spec.equations.leader, not own.inputs) for index, own in enumerate(self._sensors)]
        self._turns = np.argsort(sorted(range(len(order)), key=order.__getitem__))
        shortest_us = min(self._periods_ns) // 1000
        on_grid = spec.config.model.step is not None or spec.equations.leader is not None
        self._phases_ns = self._turns * (0 if on_grid else shortest_us // len(order)) * 1000
        offsets_ns = (
            random.integers(0, 1 if spec.config.model.step else shortest_us or 1, len(self._ids)) * 1000
        )
        self._starts_ns = plan.start_ns + -plan.start_ns % tick_ns + offsets_ns
        self._inputs = np.zeros((len(self._ids), len(spec.inputs)))
        self._state: Array | None = None
        """It is drawn at the first reading, since an initial value may come from that one's inputs."""
        self._carrier: Carrier | None = None
        self._now_ns = 0
        self._until_ns = 0
        self._on_the_way: list[Simulation] = []

    @property
    def readings_per_second(self) -> float:
        return len(self._ids) * sum(1e9 / period for period in self._periods_ns)

    def advance(self, until: float) -> Simulation:
        """Run on to `until` seconds after the start, and give what has arrived since the last call."""
        until_ns = max(self._until_ns, round(until * 1e9))
        with np.errstate(all="ignore"):
            draws = [self._begin(index, until_ns) for index in range(len(self._sensors))]
            self._move(draws)
            taken = [self._deliver(index, *draw) for index, draw in enumerate(draws)]
        self._until_ns = until_ns
        everything = Simulation.join([*self._on_the_way, *taken])
        order = np.argsort(everything.readings.received, kind="stable")
        arrived = everything.readings.received[order] < self._plan.start_ns + until_ns
        self._on_the_way = [everything.take(order[~arrived])]
        return everything.take(order[arrived])

    def finish(self) -> Simulation:
        """The readings that were still on their way at the last `advance`."""
        return Simulation.join(self._on_the_way)

    def _begin(self, index: int, until_ns: int) -> tuple[NDArray[np.int64], Draw]:
        period, phase = self._periods_ns[index], int(self._phases_ns[index])
        first, end = (-((phase - moment) // period) for moment in (self._until_ns, until_ns))
        numbers = np.arange(first, end, dtype=np.int64)
        times_ns = phase + numbers * period
        return times_ns, self._sensors[index].begin(numbers, times_ns / 1e9)

    def _move(self, draws: list[tuple[NDArray[np.int64], Draw]]) -> None:
        """Take the fleet through the readings in time order, and note its state and inputs at each."""
        schedule = sorted(
            (time_ns, int(self._turns[index]), index, number)
            for index, (times_ns, _) in enumerate(draws)
            for number, time_ns in enumerate(times_ns.tolist())
        )
        for time_ns, _, index, number in schedule:
            sensor, draw = self._sensors[index], draws[index][1]
            if index == self.spec.equations.leader:
                self._inputs[:, sensor.inputs] = draw.sets[number]
            state = self._state_at(time_ns)
            self._inputs[:, sensor.inputs] = draw.sets[number]
            if sensor.has_averages and not self._carrier:
                gap = sensor.period if time_ns >= self._periods_ns[index] else 0.0
                self._inputs = self._system.averages(index, state, self._inputs, draw.values[number], gap)
            draw.state[number], draw.inputs[number] = state, self._inputs
        if self._state is not None:
            self._require_finite(self._state)
        if self._carrier:
            self._carry(self._carrier, [draw for _, draw in draws])

    def _state_at(self, time_ns: int) -> Array:
        if self._state is None:
            self._state = first_states(self._system, self._plan, self._inputs, self._random)
            if needs_carrier(self.spec):
                self._carrier = Carrier(self._system, self._state, self._random)
        if time_ns > self._now_ns:
            seconds, self._now_ns = (time_ns - self._now_ns) / 1e9, time_ns
            self._state = motion.advance(self._system, self._state, self._inputs, seconds, self._random)
        if self._carrier:
            self._carrier.hold(self._state)
        return self._state

    def _require_finite(self, state: Array) -> None:
        rates = self._system.dynamics(state, self._inputs)[0]
        if not (np.isfinite(state).all() and np.isfinite(rates).all()):
            raise SimulationError(
                f'the model of "{self.spec.name}" is no longer finite after {self._now_ns / 1e9:g} s. '
                "Shorten --duration, or start it elsewhere with --value."
            )

    def _carry(self, carrier: Carrier, draws: list[Draw]) -> None:
        for index, (sensor, draw) in enumerate(zip(self._sensors, draws, strict=True)):
            if len(draw.seconds):
                carrier.place(draw.state, draw.seconds)
                if index == self.spec.equations.leader:
                    sensor.sense(draw, carrier.samples(draw.state, draw.seconds, sensor.period))

    def _truth(self, draw: Draw) -> Array:
        """States, then outputs. An angle is wrapped as it is published."""
        spec, model = self.spec, self.spec.config.model
        outputs, _ = self._system.outputs(draw.state, draw.inputs)
        values = np.concatenate([draw.state[..., : len(spec.states)], outputs], axis=-1)
        periods = np.array([*self._system.periods[: len(spec.states)], *spec.equations.output_periods])
        ranges = [(model.states.get(name) or model.outputs[name]).range or (0, 0) for name in spec.names]
        centres = np.where(periods > 0, np.array(ranges, float).mean(axis=1), 0.0)
        truth: Array = centres + wrap(values - centres, periods)
        return truth

    def _deliver(self, index: int, times_ns: NDArray[np.int64], draw: Draw) -> Simulation:
        sensor, plan, random = self._sensors[index], self._plan, self._random
        config = sensor.spec.config
        error, outlier = sensor.measure(draw)
        number, device = np.nonzero(sensor.heard(draw))
        # Without a stamp, a late reading or a second copy would pass for a new reading.
        stamped = config.format in SELF_TIMED or bool(config.time and config.time.field)
        twice = np.flatnonzero(random.random(len(number)) < plan.duplicates * stamped)
        held = np.append(random.random(len(number)) < plan.late * stamped, np.ones(len(twice), bool))
        number, device = np.append(number, number[twice]), np.append(device, device[twice])
        longest = plan.delay or min(self.spec.config.lateness / 2, 10 * self._periods_ns[index] / 1e9)
        delay_ns = (
            _TRANSIT_NS * stamped + held * random.integers(0, round(longest * 1e6) + 1, len(held)) * 1000
        )
        time_ns = self._starts_ns[device] + times_ns[number]
        readings = Readings(
            devices=[self._ids[position] for position in device.tolist()],
            sensor=np.full(len(device), index, np.int32),
            time=time_ns,
            received=time_ns + round(config.latency * 1e9) + delay_ns,
            source=draw.row[number].astype(np.uint32),
            flags=np.full(len(device), 0 if stamped else UNSTAMPED, np.uint8),
            values=_padded(draw.values[number, device], self.spec.width),
        )
        fields = max(len(each.measured) for each in self.spec.sensors)
        truth = self._truth(draw)[number, device]
        return Simulation(
            readings, truth, _padded(error[number, device], fields), outlier[number, device], device
        )


def _periods(spec: FilterSpec, plan: Plan) -> tuple[list[int], int]:
    """The nanoseconds between each sensor's readings, and the tick of which they all are multiples.

    That is a discrete model's step. With leading inputs it is their period: a reading in between would need
    the inputs of a sample that is not drawn yet.
    """
    step, leader = spec.config.model.step, spec.equations.leader
    rates = [plan.rates.get(sensor.name, plan.rate or 1 / (step or 1)) for sensor in spec.sensors]
    tick_ns = 1000 if step is None else max(1, round(step * 1e9))
    if leader is not None:
        if needs_carrier(spec):
            rates[leader] = plan.rates.get(spec.sensors[leader].name, plan.rate or SAMPLES_A_SECOND)
        tick_ns *= max(1, round(1e9 / rates[leader] / tick_ns))
    return [max(1, round(1e9 / rate / tick_ns)) * tick_ns for rate in rates], tick_ns


def _padded(values: Array, width: int) -> Array:
    result = np.full((len(values), width), np.nan)
    result[:, : values.shape[1]] = np.where(np.isfinite(values), values, np.nan)
    return result


def settable_names(spec: FilterSpec) -> set[str]:
    """What `Plan.values` may name."""
    columns = (column for sensor in spec.sensors for column in sensor.columns)
    return {*spec.states, *spec.inputs, *(f"msg.{column.name}" for column in columns if column.kind == "msg")}


def _check_names(spec: FilterSpec, plan: Plan) -> None:
    sensors = [sensor.name for sensor in spec.sensors]
    for name in (*plan.rates, *(fault.sensor for fault in plan.faults)):
        if name not in sensors:
            raise SimulationError(f'there is no sensor "{name}". {suggest(name, sensors)}')
    for name in plan.values.keys() - settable_names(spec):
        advice = suggest(name, settable_names(spec))
        raise SimulationError(f'"{name}" is not a state, an input or a msg. value. {advice}')
