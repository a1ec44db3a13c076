"""The schedule of a simulated fleet, and the way its readings arrive."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from kalmq.config.errors import suggest
from kalmq.engine.batch import UNSTAMPED, Readings
from kalmq.models.spec import FilterSpec
from kalmq.payloads.decode.sensor import SELF_TIMED
from kalmq.tools.simulate.equations import Array, Equations
from kalmq.tools.simulate.motion import Discrete, choose_motion
from kalmq.tools.simulate.plan import Plan, SimulationError
from kalmq.tools.simulate.sensors import Draw, Sensor
from kalmq.tools.simulate.start import first_states

_TRANSIT_NS = 2_000_000
"""How long a message takes that is not held up."""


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
        spec.require_plain("simulate")
        _check_names(spec, plan)
        self.spec = spec
        self._plan = plan
        self._ids = plan.ids
        self._random = random = np.random.default_rng(plan.seed)
        self._equations = equations = Equations(spec, self._ids)
        step = spec.config.model.step
        tick_ns = 1000 if step is None else max(1, round(step * 1e9))
        rates = [plan.rates.get(sensor.name, plan.rate or 1 / (step or 1)) for sensor in spec.sensors]
        self._periods_ns = [max(1, round(1e9 / rate / tick_ns)) * tick_ns for rate in rates]
        self._sensors = [
            Sensor(sensor, equations, plan, period / 1e9, random)
            for sensor, period in zip(spec.sensors, self._periods_ns, strict=True)
        ]
        # Sensors take turns, those that set inputs first. On a discrete model's grid they report together.
        self._turns = np.argsort(np.argsort([not sensor.inputs for sensor in self._sensors], kind="stable"))
        shortest_us = min(self._periods_ns) // 1000 if step is None else 0
        self._phases_ns = self._turns * (shortest_us // len(rates)) * 1000
        offsets_ns = random.integers(0, shortest_us or 1, len(self._ids)) * 1000
        self._starts_ns = plan.start_ns + -plan.start_ns % tick_ns + offsets_ns
        self._inputs = np.zeros((len(self._ids), len(spec.inputs)))
        with np.errstate(all="ignore"):
            self._state = first_states(equations, plan, random)
            self._motion = choose_motion(equations, random, self._state, self._inputs)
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
        noises = self._motion.next_draw.shape[-1] if isinstance(self._motion, Discrete) else 0
        return times_ns, self._sensors[index].begin(numbers, times_ns / 1e9, noises)

    def _move(self, draws: list[tuple[NDArray[np.int64], Draw]]) -> None:
        schedule = sorted(
            (time_ns, int(self._turns[index]), index, number)
            for index, (times_ns, _) in enumerate(draws)
            for number, time_ns in enumerate(times_ns.tolist())
        )
        for time_ns, _, index, number in schedule:
            if time_ns > self._now_ns:
                self._state = self._motion.advance(self._state, self._inputs, (time_ns - self._now_ns) / 1e9)
                self._now_ns = time_ns
            draw = draws[index][1]
            self._inputs[:, self._sensors[index].inputs] = draw.sets[number]
            draw.state[number], draw.inputs[number] = self._state, self._inputs
            if isinstance(self._motion, Discrete):
                draw.process_draw[number] = self._motion.next_draw
        if not np.isfinite(self._state).all():
            raise SimulationError(
                f'the model of "{self.spec.name}" is no longer finite after {self._now_ns / 1e9:g} s. '
                "Shorten --duration, or start it elsewhere with --value."
            )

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
        truth = self._equations.truth(draw.state, draw.inputs)[number, device]
        return Simulation(
            readings, truth, _padded(error[number, device], fields), outlier[number, device], device
        )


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
