"""From the options of `kalmq simulate`, as typed, to a plan for each filter."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

from kalmq.config.base import parse_duration
from kalmq.config.errors import suggest
from kalmq.models.spec import FilterSpec
from kalmq.tools.simulate.plan import Fault, Plan, Range, SimulationError
from kalmq.tools.simulate.simulator import settable_names
from kalmq.tools.simulate.traffic import device_ids, distinct_filters

_FAULT = re.compile(r"(.+):([^:]+):(?:(noise|bias)=([^@]+)|(stuck|silent))(?:@(.+))?")
_LONGEST_S = 100 * 365 * 86400


@dataclass(frozen=True)
class Request:
    devices: int
    rates: Sequence[str] = ()
    """`HZ` or `SENSOR=HZ`; a time such as `5m` stands for one reading that often."""
    values: Sequence[str] = ()
    """`NAME=NUMBER` or `NAME=LOW..HIGH`."""
    faults: Sequence[str] = ()
    """`DEVICE:SENSOR:KIND`, with an optional `@TIME`."""
    only: str | None = None
    """One filter's name."""


def make_plans(
    specs: Mapping[str, FilterSpec], request: Request, shared: Plan
) -> list[tuple[FilterSpec, Plan]]:
    """Each option applies to every filter that has the name in it. Raises `SimulationError`."""
    _check_known("--filter", [request.only] if request.only else [], specs)
    chosen = [specs[request.only]] if request.only else distinct_filters(specs)
    fleets = [device_ids(spec, request.devices) for spec in chosen]
    rates = dict(map(_rate, request.rates))
    usual_rate = rates.pop("", None)
    values = dict(map(_value, request.values))
    faults = [_fault(text) for text in request.faults]
    sensors = {sensor.name for spec in chosen for sensor in spec.sensors}
    _check_known("--rate", rates, sensors)
    _check_known("--value", values, {name for spec in chosen for name in settable_names(spec)})
    _check_known("--fault", [fault.sensor for _, fault in faults], sensors)
    _check_known("--fault", [device for device, _ in faults], {device for ids in fleets for device in ids})
    plans = []
    for position, (spec, ids) in enumerate(zip(chosen, fleets, strict=True)):
        if not ids:
            raise SimulationError(f'"{spec.name}" accepts no device. Add one to "only".')
        own = spec.config.sensors
        plan = replace(
            shared,
            devices=ids,
            seed=shared.seed + (position << 32),
            rate=usual_rate,
            rates={name: rate for name, rate in rates.items() if name in own},
            values={name: span for name, span in values.items() if name in settable_names(spec)},
            faults=[
                replace(fault, devices=[ids.index(device)])
                for device, fault in faults
                if device in ids and fault.sensor in own
            ],
        )
        plans.append((spec, plan))
    return plans


def seconds(option: str, text: str) -> float:
    try:
        value = float(parse_duration(text))
    except ValueError as error:
        raise SimulationError(f"{option}: {error}.") from None
    if not 0 <= value <= _LONGEST_S:
        raise SimulationError(f"{option}: {text} is out of range. Give a time from 0 to 100 years.")
    return value


def _check_known(option: str, names: Iterable[str], known: Iterable[str]) -> None:
    for name in sorted(set(names) - set(known)):
        raise SimulationError(f'{option}: unknown name "{name}". {suggest(name, known)}')


def _number(option: str, text: str) -> float:
    try:
        if math.isfinite(value := float(text)):
            return value
    except ValueError:
        pass
    raise SimulationError(f'{option}: "{text}" is not a number.')


def _rate(text: str) -> tuple[str, float]:
    sensor, _, amount = text.rpartition("=")
    amount = amount.strip().lower().removesuffix("hz")
    if re.fullmatch(r"\d.*[a-z]", amount):
        rate = 1 / (seconds("--rate", amount) or math.inf)
    else:
        rate = _number("--rate", amount)
    if not 1 / _LONGEST_S <= rate <= 1e6:
        raise SimulationError(f"--rate: {text} is out of range. Give readings per second, or a time like 5m.")
    return sensor, rate


def _value(text: str) -> tuple[str, Range]:
    name, _, amount = text.rpartition("=")
    if not name:
        raise SimulationError(f'--value: "{text}" has no name. Write it like speed=2 or speed=1..3.')
    low, _, high = amount.partition("..")
    ends = _number("--value", low), _number("--value", high or low)
    return name, (min(ends), max(ends))


def _fault(text: str) -> tuple[str, Fault]:
    if not (found := _FAULT.fullmatch(text)):
        raise SimulationError(
            f'--fault: cannot read "{text}". Write DEVICE:SENSOR:KIND, like sim-0:gps:noise=3 or '
            "sim-1:gps:stuck@30s. The kinds are noise=FACTOR, bias=STDS, stuck and silent."
        )
    device, sensor, sized, size, state, start = found.groups()
    return device, Fault(
        sensor,
        (),
        seconds("--fault", start or "0"),
        noise=_number("--fault", size) if sized == "noise" else 1.0,
        bias=_number("--fault", size) if sized == "bias" else 0.0,
        stuck=state == "stuck",
        silent=state == "silent",
    )
