"""A whole configuration's simulated readings, as the messages that its devices would send."""

import logging
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from kalmq.models.spec import FilterSpec
from kalmq.payloads.decode.selection import DEFAULT_DEVICE
from kalmq.payloads.encode.compose import Composer
from kalmq.payloads.encode.recording import recording_line
from kalmq.payloads.scalars import to_text
from kalmq.payloads.topics import TopicPattern
from kalmq.tools.simulate.plan import Plan
from kalmq.tools.simulate.simulator import Simulation, Simulator

_READINGS_PER_INSTALMENT = 20_000

log = logging.getLogger(__name__)


class Sent(NamedTuple):
    received: int
    topic: str
    payload: bytes
    truth: dict[str, Any]
    """`filter`, `device`, `sensor`, `time`, `state` and `outlier`."""

    def line(self) -> bytes:
        return recording_line(self.topic, self.payload, self.received, extra={"truth": self.truth})


class Traffic:
    def __init__(self, plans: Sequence[tuple[FilterSpec, Plan]]) -> None:
        """The plans share one start."""
        self._fleets = [(Simulator(spec, plan), Composer(spec)) for spec, plan in plans]
        self.start_ns = plans[0][1].start_ns

    def advance(self, until: float) -> list[Sent]:
        """What has arrived by `until` seconds after the start, since the last call."""
        return self._send([simulator.advance(until) for simulator, _ in self._fleets])

    def finish(self) -> list[Sent]:
        """What was still on its way."""
        return self._send([simulator.finish() for simulator, _ in self._fleets])

    def instalments(self, duration: float) -> Iterator[list[Sent]]:
        """The whole of a run, in pieces of bounded size."""
        rate = sum(simulator.readings_per_second for simulator, _ in self._fleets)
        count = max(1, math.ceil(duration * rate / _READINGS_PER_INSTALMENT))
        for number in range(1, count + 1):
            yield self.advance(duration * number / count)
        yield self.finish()

    def _send(self, parts: list[Simulation]) -> list[Sent]:
        fleets = zip(self._fleets, parts, strict=True)
        sent = [
            each
            for (simulator, composer), part in fleets
            for each in _compose(simulator.spec, composer, part)
        ]
        return sorted(sent, key=lambda each: each.received)


def _compose(spec: FilterSpec, composer: Composer, part: Simulation) -> Iterator[Sent]:
    readings = part.readings
    keys = [[*sensor.config.table.rows] if sensor.config.table else [None] for sensor in spec.sensors]
    arrays = (readings.sensor, readings.time, readings.received, readings.source, readings.values)
    rows = zip(
        readings.devices, *(array.tolist() for array in (*arrays, part.truth, part.outlier)), strict=True
    )
    for device, sensor, time_ns, received, row, values, state, outlier in rows:
        truth = {
            "filter": spec.name,
            "device": device,
            "sensor": spec.sensors[sensor].name,
            "time": time_ns / 10**9,
            "state": dict(zip(spec.names, state, strict=True)),
            "outlier": outlier,
        }
        yield Sent(received, *composer.message(sensor, device, time_ns, values, keys[sensor][row]), truth)


def device_ids(spec: FilterSpec, count: int) -> list[str]:
    """Ids that the filter accepts, starting with those that the configuration names."""
    for sensor in spec.sensors:
        options = sensor.config.device
        if options.only is not None:
            return [options.rename.get(device, device) for device in options.only][:count]
        if options.id or not (options.field or "device" in TopicPattern(sensor.config.topic).names):
            return [options.id or DEFAULT_DEVICE]
    first = spec.sensors[0].config
    # An id of several parts keeps the leading ones, such as a model's name, within what `where` selects.
    wanted = [first.where[part].equals if part in first.where else None for part in first.device.field[:-1]]
    stem = "".join(f"{to_text(choices[0]) if choices else 'sim'}:" for choices in wanted)
    return [*dict.fromkeys([*spec.config.devices, *(f"{stem}sim-{number}" for number in range(count))])][
        :count
    ]


def distinct_filters(specs: Mapping[str, FilterSpec]) -> list[FilterSpec]:
    """Leaves out a filter that reads an earlier one's values, since one reading cannot have two truths."""
    kept, owners = [], dict[tuple[str, str, str], str]()
    for spec in specs.values():
        reads = [
            (sensor.config.topic, repr(sensor.config.where), column.path)
            for sensor in spec.sensors
            for column in sensor.columns
            if column.kind != "row"
        ]
        if earlier := next((owners[key] for key in reads if key in owners), None):
            log.info('"%s" reads the same values as "%s", so only that one is simulated.', spec.name, earlier)
        else:
            kept.append(spec)
            owners |= dict.fromkeys(reads, spec.name)
    return kept
