"""Reading what earlier formats wrote.

Format 1 stored the engine's memory as it lay, and its layouts did not list the fields. With that list
supplied here its devices read like any others, so nothing has to be rewritten before a store can be used.
"""

from kalmq.engine.stored.fields import Layout, describe

_READING = """_later _earlier time key present used nis:f8 source:i4 _row:i4 sensor:i2 flags:i2 outcome:i2
    freedom:i2 values:f8[width]"""
_CHECKPOINT = "carry:carry _tracks:track[sensors] u:f8[inputs] x:f8[size] P:f8[triangle]"
_GROUPS = {
    "slot": "clocks:clock tallies:tally _fields:field[fields]",
    "clock": "offset spare newest streak first_stamp last_stamp first_received base",
    "tally": "received count samples:i4 gated:i4 nis:f8 old_samples:i4 old_gated:i4 old_nis:f8",
    "field": "field_tallies:repeat recent:f8[10] sums:f8[2,13]",
    "repeat": "value:f8 repeats:i4 subject:i4 count:i4 others:i4",
    "carry": """time at blank run_sensors:i4 search_cost:i4 flags:i2 window:i2 waited:i2 faults:i2
        run_length:i2 run_rejected:i2 run_total:i2 run_accepted:i2""",
    "track": "tracks:pace rejected:f8[fields] last_values:f8[remembered]",
    "pace": "last interval:f8 scale:f8 accepted:i4 faulty:i4",
    "cloud": "weights:f8[particles] particles:f8[particles,size]",
}
_TABLES = {
    "device": """_links[5] frontier _profile _key kept:i4 open:i4 _rewound:i4 revised:i4 seq smoothed_seq
        readings received newest_received origin origin_received lead nis:f8 sensor:i4 outcome:i4
        _slots:slot[sensors]""",
    "newest": _CHECKPOINT,
    "settled": f"{_READING} normalised:f8[fields] {_CHECKPOINT} own:cloud",
    "open": _READING,
}


def described(layout: Layout) -> Layout:
    """An engine's layout of any format, as today's engine reads it."""
    if layout["format"] > 1:
        return layout
    sensors, size, particles = layout["sensors"], layout["size"], layout["particles"]
    width = max(len(sensor["columns"]) for sensor in sensors)
    sizes = {"sensors": len(sensors), "width": width, "size": size, "triangle": size * (size + 1) // 2}
    sizes |= {"fields": max(1, *(len(sensor["measured"]) for sensor in sensors)), "particles": particles}
    sizes |= {
        "inputs": len(layout["inputs"]),
        "remembered": width * any(s["repeats"] == "ignore" for s in sensors),
    }
    own = {"weights": [particles], "particles": [particles, size]} if particles else {}
    return layout | {
        "own": own,
        "tables": {name: describe(text, sizes, _GROUPS) for name, text in _TABLES.items()},
    }
