"""The calibration terms that a filter could take."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from kalmq.config.errors import Location
from kalmq.config.schema import FilterConfig
from kalmq.models.scope import mask_of
from kalmq.models.spec import FilterSpec
from kalmq.models.structure import members
from kalmq.tools.tune.knobs import Kind, Knob

_MOST_ANCHORS = 32
_RANGING = ("range", "landmark")
_RANGE_TERMS = (
    ("factor", 1, "scale", "a scale on the ranges"),
    ("offset", 0, "bias", "an offset on all ranges"),
)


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
    state: str | None = None
    """The state that already estimates it as the filter runs. The term then spares a new device the wait."""


def _term(at: Location, meaning: str, start: Any, kind: Kind = Kind.PARAMETER, **more: Any) -> Iterator[Term]:
    if isinstance(start, int | float):
        yield Term(at, meaning, (Knob((at,), kind, float(start)),), **more)


def find_terms(name: str, config: FilterConfig, spec: FilterSpec, *, truth: bool) -> Iterator[Term]:
    """In the order to try them: those that commonly matter most come first.

    With `truth`, those that only a reference track can show. It tells odometry nothing new. A drift for each
    anchor is not among them: it always predicts the ranges better, also where it takes over a real movement.
    """
    model, options = ("filters", name, "model"), config.model.model_extra or {}
    driven = config.model.use == "unicycle" and not truth
    for key, what in (("speed_factor", "speed"), ("turn_factor", "turn rate")) if driven else ():
        state = key.replace("factor", "scale") if options.get(key.replace("factor", "scale_std")) else None
        yield from _term((*model, key), f"a scale on the odometry's {what}", options.get(key, 1), state=state)
    if driven:
        yield from _term((*model, "veer"), "a pull to one side", options.get("veer", 0))
    for index, (sensor, own) in enumerate(config.sensors.items()):
        at, given = ("filters", name, "sensors", sensor), own.model_extra or {}
        if own.use in _RANGING and given.get("range", True):
            measured = mask_of("x", *(field.measures for field in spec.equations.sensors[index].measuring))
            states = {spec.states[i].rpartition("_")[2]: spec.states[i] for i in members(measured)}
            for key, at_rest, kind, meaning in _RANGE_TERMS:
                yield from _term(
                    (*at, key), meaning, given.get(key, at_rest), ranging=index, state=states.get(kind)
                )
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
            yield from _term(
                (*model, key), f"noise that grows with the {what}", 0, Kind.PROCESS, first_try=base
            )
    for index, (sensor, own) in enumerate(config.sensors.items()):
        block, given = ("filters", name, "sensors", sensor), own.model_extra or {}
        anchors, offsets = given.get("anchors") or (), given.get("offsets") or {}
        if (own.use in _RANGING or (own.use == "rssi" and truth)) and 1 < len(anchors) <= _MOST_ANCHORS:
            knobs = [
                Knob(((*block, "offsets", key),), Kind.PARAMETER, float(offsets.get(key, 0)))
                for key in anchors
            ]
            yield Term(
                (*block, "offsets"),
                "an offset for each anchor",
                tuple(knobs),
                index if own.use in _RANGING else None,
            )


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
    """Each sensor of ranges that estimates a bias or a scale as it runs, with those settings."""
    for index, (sensor, own) in enumerate(config.sensors.items()):
        given = own.model_extra or {}
        keys = [key for key in ("bias_std", "scale_std") if isinstance(given.get(key), int | float)]
        if own.use in _RANGING and keys and not given.keys() & {"bias_noise", "bias_time_constant"}:
            yield index, [("filters", name, "sensors", sensor, key) for key in keys]
