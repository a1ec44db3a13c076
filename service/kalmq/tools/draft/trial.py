"""Running the drafted filters on what was heard, to leave out those that do not follow it."""

from collections.abc import Iterable, Iterator

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from kalmq.config.errors import ConfigError
from kalmq.config.loader import parse_config
from kalmq.config.quantities import member_name
from kalmq.engine.batch import Outcome, Readings, Result
from kalmq.engine.engine import Engine
from kalmq.models.resolve import resolve
from kalmq.payloads.decode.decoder import Decoder
from kalmq.payloads.messages import Messages
from kalmq.tools.draft.filters import Drafted
from kalmq.tools.draft.findings import Quantity, Sensor
from kalmq.tools.draft.survey import Topic
from kalmq.tools.draft.writing import block_text

_MOST_TOPICS = 10
"""Of each quantity."""
_MOST_MESSAGES = 500
"""Of each topic."""
_ENOUGH = 20
_NEIGHBOURS = 9
_FAR = 40
_MOST_ASTRAY = 0.4
"""The share of its readings that a filter may refuse, or be far from."""


def try_out(filters: dict[str, Drafted], topics: dict[str, Topic]) -> None:
    """Gives a reason to each quantity whose filter fails."""
    for group, drafted in filters.items():
        for key, why in _failures(group, drafted, topics):
            for sensor, own in drafted.members[key]:
                if own is None:
                    sensor.quantities.append(Quantity("position", "position", why_not=why))
                    sensor.position = None
                else:
                    own.why_not = why


def _failures(group: str, drafted: Drafted, topics: dict[str, Topic]) -> Iterator[tuple[str | None, str]]:
    try:
        config = parse_config(block_text({"filters": {group: drafted.block}}), name="its draft")
        specs = resolve(config)
        decoder = Decoder(config, specs)
    except ConfigError as error:
        yield from ((key, " ".join(str(error).split())) for key in drafted.members)
        return
    sources = [pair for own in drafted.members.values() for pair in own]
    names = {name for sensor, one in sources for name in (one or sensor).topics[:_MOST_TOPICS]}
    is_stamped = all(_is_stamped(sensor) for sensor, _ in sources)
    decoded = decoder.decode(_heard((topics[name] for name in sorted(names)), is_stamped))
    for key, members in drafted.members.items():
        name = member_name(group, key) if key else group
        readings = decoded.readings.get(name)
        if readings is not None and len(readings) >= _ENOUGH:
            result = Engine(specs[name], config.limits).process(readings)
            is_plain = (first := members[0][1]) is not None and not first.state
            if why := _refusals(result) or (is_plain and _misses(readings, result)):
                yield key, f"not followed: {why}"


def _is_stamped(sensor: Sensor) -> bool:
    time = sensor.settings.get("time")
    return bool(time) and not (isinstance(time, dict) and time.keys() & {"optional", "dates_only"})


def _heard(topics: Iterable[Topic], is_stamped: bool) -> Messages:
    """In the order of their arrival. Messages without any time are evenly spaced, as in a replay."""
    rows = [(one, topic.name) for topic in topics for one in topic.messages[:_MOST_MESSAGES]]
    rows.sort(key=lambda row: row[0].position)
    payloads = [one.payload for one, _ in rows]
    received = [one.received if is_stamped else one.position for one, _ in rows]
    return Messages([name for _, name in rows], payloads, received, [False] * len(rows))


def _refusals(result: Result) -> str | None:
    share = (result.outcome == Outcome.GATED).mean()
    return f"{share:.0%} of its readings are refused as wild" if share > _MOST_ASTRAY else None


def _misses(readings: Readings, result: Result) -> str | None:
    estimates, devices = result.estimates, np.array(readings.devices, object)
    means = np.full(len(readings), np.nan)
    means[estimates.row[estimates.row >= 0]] = estimates.mean[estimates.row >= 0, 0]
    own = (devices == device for device in set(readings.devices))
    astray = np.concatenate([_astray(readings.values[rows, 0], means[rows]) for rows in own])
    if len(astray) >= _ENOUGH - _NEIGHBOURS and astray.mean() > _MOST_ASTRAY:
        return "the readings take turns between levels, as if they were of several things"
    return None


def _astray(values: NDArray[np.float64], means: NDArray[np.float64]) -> NDArray[np.bool_]:
    """Whether each reading is far from its estimate, although another around it has nearly its value.

    Noise is not so: its readings are about as far from each other as from the estimate.
    """
    distinct = np.unique(values)
    if len(values) < _NEIGHBOURS or len(distinct) < 3:
        return np.zeros(0, bool)
    middle = slice(_NEIGHBOURS // 2, -(_NEIGHBOURS // 2))
    distances = np.sort(abs(sliding_window_view(values, _NEIGHBOURS) - values[middle, None]))
    nearest = np.maximum(distances[:, 1], np.diff(distinct).min())
    far: NDArray[np.bool_] = abs(values - means)[middle] > _FAR * nearest
    return far
