"""What keeps a fit to the innovations from harming the estimate.

An error that changes slowly hardly shows in the innovations, so the likelihood takes a sensor's jitter for
all of its error.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from kalmq.config.errors import Location
from kalmq.config.schema import Config, FilterConfig
from kalmq.engine.batch import Outcome
from kalmq.tools.fields import device_index
from kalmq.tools.redecode import anchors_of
from kalmq.tools.tune.knobs import Kind, Knob
from kalmq.tools.tune.likelihood import Array
from kalmq.tools.tune.passes import Pass
from kalmq.tools.tune.problem import Problem

_GPS_FLOORS = {"std": 0.05, "speed_std": 0.1}
"""Metres, and metres a second: less is the smoothing inside a receiver, which stops without notice."""
_SLOW_ERROR_M = 2.0
"""Along each axis: the usual slow error of a receiver without corrections."""
_RUN_SHARE = 0.005
_WIDENINGS = (1.5, 2.2, 3.3, 5.0)
_LAGS = range(3, 10)
_CORRELATED = 0.15
_UNSEEN = 2**0.5
"""An anchor's slow error over what its residuals show. The position takes up about half of its variance."""


class Change(NamedTuple):
    location: Location
    value: float
    reason: str


def floors(config: Config, knobs: Sequence[Knob], values: Mapping[Location, float]) -> Iterator[Change]:
    for knob in knobs:
        at = knob.locations[0]
        sensor = config.filters[str(at[1])].sensors.get(str(at[3])) if at[2] == "sensors" else None
        if sensor is None or sensor.use != "gps":
            continue
        if at[-1] == "accuracy_scale" and values[at] < knob.start:
            yield Change(at, knob.start, "a fix's reported accuracy is never made smaller")
        elif values[at] < (least := min(knob.start, _GPS_FLOORS.get(str(at[-1]), 0.0))):
            yield Change(at, least, "it jitters less, but only while the receiver's own smoothing lasts")
        given = sensor.model_extra or {}
        share = given.get("systematic_share") or 0
        lowered = at[-1] == "std" and values[at] < knob.start and "systematic" not in given
        slow = min(_SLOW_ERROR_M, knob.start)
        if lowered and isinstance(share, int | float) and share * values[at] < slow:
            yield Change((*at[:-1], "systematic"), slow, "a guess: fixes cannot show their slow error")


def against_lockout(
    problem: Problem, knobs: Sequence[Knob], values: Mapping[Location, float]
) -> Iterator[Change]:
    """Widen all noise alike, which keeps the gains, if the gate now rejects readings in runs.

    The likelihood takes a few percent of manoeuvres, or of a sensor's steps, for outliers.
    """
    noises = [knob for knob in knobs if knob.kind in (Kind.SENSOR, Kind.PROCESS)]
    given = {at: knob.start for knob in noises for at in knob.locations}

    def widened(factor: float) -> dict[Location, float]:
        return {
            at: float(f"{factor * values[at]:.3g}") if values[at] != given[at] else values[at] for at in given
        }

    def locked_out(settings: Mapping[Location, float]) -> float:
        runs = (problem.passes({**values, **settings}) or {}).values()
        return max(
            (_in_runs(run, index) for run in runs for index in range(len(run.spec.sensors))), default=0.0
        )

    now = locked_out({})
    if now <= _RUN_SHARE:
        return
    # What even the widest noise rejects is junk.
    allowed = max(locked_out(given), locked_out(widened(_WIDENINGS[-1]))) + _RUN_SHARE
    if now > allowed:
        for at, value in next(own for own in map(widened, _WIDENINGS) if locked_out(own) <= allowed).items():
            if value != values[at]:
                yield Change(
                    at, value, f"at the best fit, {values[at]:.3g}, the gate rejected readings in runs"
                )


def _by_anchor(run: Pass, sensor: int) -> tuple[np.ndarray, np.ndarray]:
    """A sensor's rows, sorted by device and anchor; and a number for each such series."""
    rows = np.flatnonzero(run.readings.sensor == sensor)
    anchor = anchors_of(run.spec.sensors[sensor], run.readings.values[rows])
    series = device_index(run.readings)[1][rows] * (anchor.max(initial=0) + 1) + anchor
    order = np.argsort(series, kind="stable")
    return rows[order], series[order]


def _in_runs(run: Pass, sensor: int) -> float:
    """The share of readings that were rejected right after another. Lone outliers are meant to be."""
    gated = run.outcome[_by_anchor(run, sensor)[0]] == Outcome.GATED
    return float((gated[1:] & gated[:-1]).sum() / max(len(gated), 1))


def slow_errors(config: FilterConfig, run: Pass) -> Iterator[Change]:
    """Where anchors check each other, what each keeps reading too high or low is a budget that shows."""
    for index, (name, own) in enumerate(config.sensors.items()):
        given = own.model_extra or {}
        keys = {"range": ["systematic"], "rssi": ["systematic"]}.get(own.use or "", [])
        if own.use == "landmark":
            keys = [f"{kind}_systematic" for kind in ("range", "bearing") if given.get(kind, True)]
        if len(keys) != len(run.spec.sensors[index].measured) or not given.get("anchors"):
            continue
        rows, series = _by_anchor(run, index)
        for column, key in enumerate(keys):
            residual, declared = run.details.residual[rows, column], given.get(key) or 0
            usable = np.isfinite(residual) & (run.outcome[rows] != Outcome.GATED)
            size = float(f"{_UNSEEN * _lasting(residual[usable], series[usable]):.2g}")
            if isinstance(declared, int | float) and size > declared:
                at = ("filters", run.spec.name, "sensors", name, key)
                yield Change(at, size, "each anchor's readings stay off by about this much for a while")


def _lasting(residual: Array, series: np.ndarray) -> float:
    """The part of the residuals that is still there some readings later."""
    pairs = [(residual[lag:] * residual[:-lag])[series[lag:] == series[:-lag]] for lag in _LAGS]
    products = np.concatenate(pairs) if len(residual) > 100 else np.zeros(0)
    if not len(products) or products.mean() < _CORRELATED * (residual**2).mean():
        return 0.0
    return float(np.sqrt(products.mean()))
