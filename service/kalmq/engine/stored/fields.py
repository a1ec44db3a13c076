"""The stored form of a device, which does not depend on how the engine lays its memory out.

It is a CRC-32 in eight bytes, then four tables of little-endian records: the device; its newest checkpoint;
`kept` settled entries; and `open` later readings, which are filtered again on the way back. The filter's
*layout* lists each table's fields as [name, type, shape], and they are read back by name. So a new field
needs only a place here and a default in memory.
"""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from kalmq.kernels.rotations import states_of
from kalmq.models.spec import FilterSpec

Layout = dict[str, Any]

FORMAT = 2

_DEVICE = """
kept:i4 open:i4 frontier:i4 revised:i4 seq smoothed_seq readings received newest_received origin
origin_received lead nis:f8 sensor:i4 outcome:i4 clocks:clock[sensors] tallies:tally[sensors]
field_tallies:field[sensors,fields] recent:f8[sensors,fields,lags] sums:f8[sensors,fields,2,sums]
vitals:vitals[sensors,fields] lately:sample[sensors,fields,7] peaks:peak[sensors,fields,4]
spikes[sensors,fields,4] paces:pace[sensors] episodes:episode[sensors,episodes]
changes changed_at absent told[zones]
"""
_READING = "time key present source:i4 sensor:i2 flags:i2 values:f8[width] "
_CHECKPOINT = """
carry:carry tracks:track[sensors] streaks:streak[sensors] precedents:precedents[sensors,2]
ballots:ballot[voters] sightings:sighting[limited] rejected:f8[sensors,fields]
last_values:f8[sensors,remembered]
habits:habit[learners,fields] doubt:f8[pairs] guesses:f8[noises] slopes:f8[slopes]
budget:f8[budget] u:f8[inputs] x:f8[size] P:f8[triangle] lines:line[trends] presences:presence[zones]
"""
_GROUPS = {
    "clock": """offset spare newest streak first_stamp last_stamp first_received base
        burst:i4 missed:i4 burst_began usual_burst:f8""",
    "tally": "received count samples:i4 gated:i4 nis:f8 old_samples:i4 old_gated:i4 old_nis:f8",
    "field": "value:f8 repeats:i4 subject:i4 count:i4 others:i4",
    "vitals": """count age_ends past older value:f8 run run_began longest_run changes digit:f8 smallest:f8
        largest:f8 residual_before:f8 travelled:f8 stuck_since first_std:f8 roughness:f8 wide_roughness:f8
        smoothness:f8 noise:f8 noisy_since noisy_from usual_noise:f8 squared_step:f8 older_step:f8
        past_step:f8 spike_size:f8 zeros last_spike spiky_since residual:f8 apart:f8 beyond:f8
        drift:f8 witnesses drifting_since""",
    "sample": "time value:f8 std:f8",
    "peak": "past:f8 older:f8 newer:f8",
    "pace": "time pause:f8 longest_wait:f8 wait:f8 episodes",
    "episode": "began ended condition:i4 field:i4",
    "carry": """time at blank run_sensors:i4 search_cost:i4 flags:i2 window:i2 waited:i2 faults:i2
        run_length:i2 run_rejected:i2 run_total:i2 run_accepted:i2""",
    "track": "last interval:f8 scale:f8 excess:f8 accepted:i2 repeats:i2 faulty:i2 resting:i2",
    "streak": """agreement:f8 size:f8 seconds:f8 length:i2 agreeing:i2 out_of_reach:i2 moving:i2
        followed:i2 support:i2 probation:i2 relapses:i2""",
    "precedents": "changes:i2 faults:i2 pairs:i2 bursts:i2",
    "ballot": "value:f8 before:f8 time offset:f8 recent:f8 spread:f8 votes:f8",
    "sighting": "time value:f8 variance:f8 peak:f8",
    "line": "time level:f8 variance:f8 weight:f8 age:f8 above:f8 tt:f8 ty:f8 yy:f8 refilling",
    "presence": "time side:i4 crossing:i4",
    "habit": "last:f8 typical:f8 variance:f8 lean:f8 step:f8 readings:i2 changes:i2 repeats:i2 tiny:i2",
}
TABLES = {
    "device": _DEVICE,
    "newest": _CHECKPOINT,
    "settled": _READING + "used nis:f8 outcome:i2 freedom:i2 normalised:f8[fields]" + _CHECKPOINT,
    "open": _READING,
}


def describe(text: str, sizes: Mapping[str, int], groups: Mapping[str, str]) -> list[Any]:
    """From fields written as name:type[sizes]. The type may name a group of fields, and is i8 by default."""
    fields = []
    for name, kind, shape in re.findall(r"(\w+):?(\w*)\[?([\w,]*)", text):
        inner = describe(groups[kind], sizes, groups) if kind in groups else f"<{kind or 'i8'}"
        fields.append([name, inner, [int(sizes.get(size, size)) for size in shape.split(",") if size]])
    return fields


def dtype_of(kind: str | list[Any]) -> np.dtype[Any]:
    return np.dtype(kind if isinstance(kind, str) else [(f[0], dtype_of(f[1]), tuple(f[2])) for f in kind])


def layout_of(spec: FilterSpec, sizes: Mapping[str, int], own: Mapping[str, list[int]]) -> Layout:
    """All that gives meaning to a device's stored bytes, as JSON."""
    tables = {name: describe(text, sizes, _GROUPS) for name, text in TABLES.items()}
    tables["settled"].append(["own", [[name, "<f8", shape] for name, shape in own.items()], []])
    sensors = [
        {
            "name": sensor.name,
            "columns": [f"{column.kind}.{column.name}" for column in sensor.columns],
            "fields": [[field.key, field.own] for field in equations.measuring + equations.setting],
            "measured": list(sensor.measured),
            "repeats": sensor.config.repeats,
        }
        for sensor, equations in zip(spec.sensors, spec.equations.sensors, strict=True)
    ]
    model = {"states": list(spec.states), "size": spec.equations.size, "step": spec.config.model.step}
    # Only where they apply, so that a filter stored before they existed still means the same.
    model |= (
        {"learnt": [sizes["slopes"], *(value.label for value in learnt)]}
        if (learnt := spec.equations.learnt)
        else {}
    )
    model |= {"budget": sizes["budget"]} if sizes["budget"] else {}
    hidden, rotations = list(spec.config.model.states)[len(spec.states) :], spec.equations.dynamics.rotations
    totals = [name for name, state in spec.config.model.states.items() if state.total]
    units = {name: unit for name in spec.states if (unit := spec.unit_of(name))}
    optional = {"hidden": hidden, "rotations": rotations, "totals": totals, "units": units}
    trends = [name for name, state in spec.config.model.states.items() if state.trend_of]
    optional |= {"trends": trends, "zones": list(spec.config.zones)}
    model |= {key: value for key, value in optional.items() if value}
    for sensor, described in zip(spec.sensors, sensors, strict=True):
        described |= {"reports": "on_change"} if sensor.config.reports == "on_change" else {}
    return dict(model, format=FORMAT, inputs=list(spec.inputs), own=own, sensors=sensors, tables=tables)


def state_names(layout: Layout) -> list[str]:
    """In the order of x, hidden ones too."""
    return [*layout["states"], *layout.get("hidden", ())]


def kept_states(written: Layout, wanted: Layout) -> list[str]:
    """The states whose stored values still hold: they have the same name, and not another unit.

    A rotation only finds its way from a first sample, so with a new one the whole device starts again.
    """
    old_units, units = written.get("units", {}), wanted.get("units", {})
    names = state_names(wanted)
    kept = [
        name
        for name in names
        if name in state_names(written) and (name not in units or old_units.get(name) in (None, units[name]))
    ]
    turning = states_of(wanted.get("rotations", 0))
    return [] if any(turning >> index & 1 and name not in kept for index, name in enumerate(names)) else kept
