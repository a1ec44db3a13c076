"""The calibration terms that a filter could take, and the error budget's sizes."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from kalmq.config.errors import Location
from kalmq.config.schema import FilterConfig
from kalmq.models.scope import mask_of
from kalmq.models.spec import FilterSpec
from kalmq.tools.tune.knobs import Kind, Knob

_MOST_ANCHORS = 32
_MOST_DRIFTS = 12
"""Each is a state, and a reading's cost grows with the cube of their number."""
_RANGING = ("range", "landmark")
_BUDGET_OPTIONS = {
    "direct": ("systematic",),
    "barometer": ("systematic",),
    "gps": ("systematic", "systematic_share"),
    "range": ("systematic", "common_systematic"),
    "rssi": ("systematic", "common_systematic"),
    "landmark": ("range_systematic", "bearing_systematic"),
    "range_bearing": ("range_systematic", "bearing_systematic"),
}


@dataclass(frozen=True)
class Term:
    """Numbers that are tried together. With their `start` they change nothing."""

    name: Location
    meaning: str
    knobs: tuple[Knob, ...]
    ranging: int | None = None
    """The sensor, if the term is one of its ranges, which poor geometry can confuse with the position."""
    first_try: float | None = None
    """Where to begin a noise that starts at 0."""
    adds_states: bool = False


def _term(at: Location, meaning: str, start: Any, kind: Kind = Kind.PARAMETER, **more: Any) -> Iterator[Term]:
    if isinstance(start, int | float):
        yield Term(at, meaning, (Knob((at,), kind, float(start)),), **more)


def find_terms(name: str, config: FilterConfig, spec: FilterSpec, *, truth: bool) -> Iterator[Term]:
    """In the order to try them: those that commonly matter most come first."""
    model, options = ("filters", name, "model"), config.model.model_extra or {}
    driven = config.model.use == "unicycle"
    for key, what in (("speed_factor", "speed"), ("turn_factor", "turn rate")) if driven else ():
        yield from _term((*model, key), f"a scale on the odometry's {what}", options.get(key, 1))
    if driven:
        yield from _term((*model, "veer"), "a pull to one side", options.get("veer", 0))
    for index, (sensor, own) in enumerate(config.sensors.items()):
        at, given = ("filters", name, "sensors", sensor), own.model_extra or {}
        if own.use in _RANGING and given.get("range", True):
            yield from _term((*at, "factor"), "a scale on the ranges", given.get("factor", 1), ranging=index)
            yield from _term((*at, "offset"), "an offset on all ranges", given.get("offset", 0), ranging=index)
        if own.use == "landmark" and given.get("bearing", True):
            meaning = "an offset on the bearings"
            yield from _term((*at, "bearing_offset"), meaning, given.get("bearing_offset", 0))
        # Without a reference, a signal's fading passes for another power or exponent, and the track suffers.
        if own.use == "rssi" and truth:
            yield from _term((*at, "power"), "the strength at 1 m", given.get("power", -60))
            yield from _term((*at, "exponent"), "the path-loss exponent", given.get("exponent", 2))
    keeper = None if truth else _timekeeper(spec)
    for sensor, own in config.sensors.items():
        if sensor != keeper and not spec.config.model.step:
            yield from _term(("filters", name, "sensors", sensor, "latency"), "a latency", own.latency)
    for key, base, what in (("noise_per_radian", 0.03, "turn"), ("noise_per_metre", 0.03, "distance")):
        if driven and not options.get(key):
            yield from _term((*model, key), f"noise that grows with the {what}", 0, Kind.PROCESS, first_try=base)
    for index, (sensor, own) in enumerate(config.sensors.items()):
        at, given = ("filters", name, "sensors", sensor, "offsets"), own.model_extra or {}
        anchors, offsets = given.get("anchors") or (), given.get("offsets") or {}
        if (own.use in _RANGING or (own.use == "rssi" and truth)) and 1 < len(anchors) <= _MOST_ANCHORS:
            knobs = [Knob(((*at, key),), Kind.PARAMETER, float(offsets.get(key, 0))) for key in anchors]
            yield Term(at, "an offset for each anchor", tuple(knobs), index if own.use in _RANGING else None)
        std, at = given.get("std", 0.15), (*at[:-1], "drift_std")
        if own.use == "range" and 1 < len(anchors) <= _MOST_DRIFTS and "drift_std" not in given and not driven:
            if isinstance(std, int | float) and not config.model.step:
                knob = Knob((at,), Kind.PROCESS, 0.0)
                yield Term(at, "a drifting bias for each anchor", (knob,), index, std / 3, adds_states=True)


def _timekeeper(spec: FilterSpec) -> str:
    """Readings show only how late one sensor is against another, so one keeps its stamps.

    That is the one that measures the first state, usually the position, since a shift of its stamps would
    shift the whole track. But a reading without a stamp takes time to arrive.
    """

    def rank(index: int) -> tuple[bool, int]:
        states = mask_of("x", *(field.measures for field in spec.equations.sensors[index].measuring))
        return spec.sensors[index].config.time is None, states & -states or 1 << len(spec.states)

    return spec.sensors[min(range(len(spec.sensors)), key=rank)].name


def estimated_terms(name: str, config: FilterConfig) -> Iterator[tuple[int, list[Location]]]:
    """Each sensor of ranges that estimates a bias or a scale as it runs, with the settings that ask for it."""
    for index, (sensor, own) in enumerate(config.sensors.items()):
        given = own.model_extra or {}
        keys = [key for key in ("bias_std", "scale_std") if isinstance(given.get(key), int | float)]
        if own.use in _RANGING and keys and not given.keys() & {"bias_noise", "bias_time_constant"}:
            yield index, [("filters", name, "sensors", sensor, key) for key in keys]


def budget_knobs(name: str, config: FilterConfig) -> Iterator[Knob]:
    """The sizes that the file declares. Only a reference track can show them."""
    for sensor, own in config.sensors.items():
        at, given = ("filters", name, "sensors", sensor), own.model_extra or {}
        sizes: dict[Location, Any] = {(*at, key): given.get(key) for key in _BUDGET_OPTIONS.get(own.use or "", ())}
        sizes[*at, "latency_std"] = own.latency_std
        for key, field in own.fields.items():
            sizes[*at, "fields", key, "systematic"] = field.systematic
            sizes[*at, "fields", key, "common_systematic"] = field.common_systematic
        for location, size in sizes.items():
            if isinstance(size, int | float) and size > 0:
                yield Knob((location,), Kind.BUDGET, float(size))


def missing_budget(name: str, config: FilterConfig, spec: FilterSpec) -> Iterator[Term]:
    """A `systematic` for each sensor that declares none, to be tried against a reference track."""
    for (sensor, own), expanded in zip(config.sensors.items(), spec.sensors, strict=True):
        at, given = ("filters", name, "sensors", sensor), own.model_extra or {}
        keys = _BUDGET_OPTIONS.get(own.use or "", ())
        places: list[tuple[Location, Any]] = []
        if own.use is None:
            places = [((*at, "fields", key, "systematic"), own.fields[key].std) for key in expanded.measured]
        elif keys:
            places = [((*at, keys[0]), given.get(keys[0].replace("systematic", "std")))]
        if not any(field.systematic for field in expanded.config.fields.values()):
            for location, std in places:
                size = std / 2 if isinstance(std, int | float) else 1.0
                yield from _term(location, "an error that does not average out", 0, Kind.BUDGET, first_try=size)
