"""The steady state of a filter whose sensors report at fixed rates: the periodic Riccati equation."""

import math
from collections import defaultdict
from dataclasses import dataclass
from fractions import Fraction
from functools import reduce
from itertools import compress

import numpy as np

from kalmq.tools.analyze.linear import LinearModel, View, stack
from kalmq.tools.analyze.riccati import Matrix, RiccatiMap, powers, wide_prior

SETTLED = 0.1
"""A state has settled once its standard deviation stays within this share of the steady one."""

_MOST_READINGS = 3000


@dataclass(frozen=True, slots=True)
class Cycle:
    """The instants at which readings come, over the time after which they repeat."""

    period: float
    times: Matrix
    maps: list[RiccatiMap]
    """From just before each instant to just before the next."""
    intervals: dict[str, float]
    """By sensor, after the small rounding that gives the rates a common period."""


@dataclass(frozen=True, slots=True)
class SteadyState:
    """Arrays follow the model's `names`. A std is 0 if it falls for ever, and infinite if it has no bound."""

    cycle: Cycle
    best: Matrix
    """The least standard deviation in a cycle: just after a reading."""
    worst: Matrix
    """The greatest: just before one."""
    settling: Matrix
    """Seconds from the first reading; NaN if there is no finite, positive steady value."""
    gains: dict[str, Matrix]
    """By sensor, shape (states, fields), at the instant when all sensors report together."""
    memory: float
    """Seconds in which the slowest error of the estimate decays by e; infinite if one never does."""
    course: tuple[Matrix, Matrix]
    """Times from the first reading, and the standard deviations just after the readings then."""
    sawtooth: Matrix
    """Standard deviations before and after each instant of the cycle, shape (instants, 2, names)."""


def steady_state(model: LinearModel) -> SteadyState:
    """Solve for a model with at least one sensor."""
    cycle = plan_cycle(model)
    doubled = powers(reduce(RiccatiMap.then, cycle.maps))
    wide = wide_prior(doubled)
    start = _finite_prior(model.prior, wide)
    P = doubled[-1](start)

    # A limit that moves with the horizon, or with the stand-in for an unknown start, is no limit.
    now = _std(model, P)
    earlier = _std(model, doubled[max(len(doubled) - 3, 0)](start))
    wider = _std(model, doubled[-1](_finite_prior(model.prior, 16 * wide)))
    converged = np.abs(doubled[-1].F).max() < 1e-30
    unbounded = ((now > 1.2 * earlier) | (wider > 1.2 * now)) & ~converged
    vanishing = ~unbounded & (((now < earlier / 1.2) & ~converged) | (now == 0))

    sawtooth = _walk(model, cycle, P)
    bounded = ~unbounded & ~vanishing
    limit = np.where(unbounded, np.inf, 0.0)
    after = cycle.maps[0].update(P)
    gains: dict[str, Matrix] = {}
    for sensor in model.sensors:
        view = sensor.views[0]
        gains[sensor.name] = np.asarray(np.linalg.solve(view.R, view.H @ after).T, np.float64)
        known = [
            model.states.index(name) for name in compress(model.names, vanishing) if name in model.states
        ]
        gains[sensor.name][known] = 0
    radius = np.abs(np.linalg.eigvals(doubled[0].closed_loop(P))).max()
    forgets = radius < 1 and (converged or bounded.all())
    settling = np.array(
        [
            _settling(model, cycle, doubled, start, sawtooth, index) if bounded[index] else np.nan
            for index in range(len(now))
        ]
    )
    return SteadyState(
        cycle=cycle,
        best=np.where(bounded, sawtooth.min(axis=(0, 1)), limit),
        worst=np.where(bounded, sawtooth.max(axis=(0, 1)), limit),
        settling=settling,
        gains=gains,
        memory=-cycle.period / math.log(max(radius, 1e-300)) if forgets else math.inf,
        course=_course(model, cycle, doubled, start, 10 * np.nanmax(settling, initial=10 * cycle.period)),
        sawtooth=sawtooth,
    )


def plan_cycle(model: LinearModel) -> Cycle:
    """Lay the sensors' readings over one common period, all starting together."""
    period, counts = _common_period(model)
    ticks = None if model.step is None else round(period / model.step)
    instants: dict[Fraction, list[View]] = defaultdict(list)
    readings: dict[Fraction, float] = defaultdict(float)
    for sensor, count in zip(model.sensors, counts, strict=True):
        # Beyond a few thousand readings a cycle, fewer and more exact ones carry the same information.
        kept = min(count, _MOST_READINGS // len(sensor.views) * len(sensor.views) or count)
        for index in range(kept):
            view = sensor.views[index % len(sensor.views)]
            share = Fraction(index, kept) if ticks is None else Fraction(index * ticks // kept, ticks)
            instants[share].append(View(view.H, view.R * (kept / count), view.cross * (kept / count)))
            readings[share] += count / kept
    shares = sorted(instants)
    maps = [
        model.riccati(stack(instants[share]), float(following - share) * period, readings[following % 1])
        for share, following in zip(shares, [*shares[1:], Fraction(1)], strict=True)
    ]
    intervals = {sensor.name: period / count for sensor, count in zip(model.sensors, counts, strict=True)}
    return Cycle(period, np.array(shares, np.float64) * period, maps, intervals)


def _common_period(model: LinearModel) -> tuple[float, list[int]]:
    """The period that bends the rates least, and each sensor's readings in it."""
    views = np.array([len(sensor.views) for sensor in model.sensors])
    rounds = np.array([sensor.interval for sensor in model.sensors]) * views
    best = (math.inf, 0.0, views)
    for multiple in range(1, 101):
        period = multiple * float(rounds.max())
        if model.step is not None:
            period = max(round(period / model.step), 1) * model.step
        counts = np.maximum(np.round(period / rounds), 1).astype(np.int64)
        error = float(np.abs(counts * rounds / period - 1).max())
        if multiple > 1 and (counts * views).sum() > _MOST_READINGS:
            break
        if error < best[0]:
            best = (error, period, counts * views)
        if error < 1e-3:
            break
    return best[1], best[2].tolist()


def _finite_prior(prior: Matrix, wide: Matrix) -> Matrix:
    unknown = ~np.isfinite(np.diag(prior))
    known = np.where(unknown[:, None] | unknown[None, :], 0.0, prior)
    return np.asarray(known + np.diag(np.where(unknown, wide, 0.0)))


def _std(model: LinearModel, P: Matrix) -> Matrix:
    return np.asarray(np.sqrt(np.maximum(((model.published @ P) * model.published).sum(axis=1), 0)))


def _walk(model: LinearModel, cycle: Cycle, P: Matrix) -> Matrix:
    rows = []
    for step in cycle.maps:
        after = step.update(P)
        rows.append((_std(model, P), _std(model, after)))
        P = step.F @ after @ step.F.T + step.Q
    return np.array(rows)


def _settling(
    model: LinearModel, cycle: Cycle, doubled: list[RiccatiMap], P: Matrix, sawtooth: Matrix, index: int
) -> float:
    """Bisect over whole cycles for the last one that starts unsettled, and then walk through it."""
    steady = sawtooth[:, 1, index]

    def unsettled(covariance: Matrix) -> bool:
        return bool(
            abs(_std(model, cycle.maps[0].update(covariance))[index] - steady[0]) > SETTLED * steady[0]
        )

    cycles = 0
    for power in reversed(range(len(doubled))):
        later = doubled[power](P)
        if unsettled(later):
            P, cycles = later, cycles + 2**power
    outside = np.flatnonzero(np.abs(_walk(model, cycle, P)[:, 1, index] - steady) > SETTLED * steady)
    within = np.append(cycle.times, cycle.period)[outside[-1] + 1] if len(outside) else 0.0
    return float(cycles * cycle.period + within)


def _course(
    model: LinearModel, cycle: Cycle, doubled: list[RiccatiMap], P: Matrix, until: float
) -> tuple[Matrix, Matrix]:
    times, rows, cycles = [], [], 0
    while cycles * cycle.period <= until:
        times.append(cycles * cycle.period)
        rows.append(_std(model, cycle.maps[0].update(P)))
        # Strides grow with the time passed, so that any horizon takes a few hundred points.
        power = min(max(cycles.bit_length() - 5, 0), len(doubled) - 1)
        P, cycles = doubled[power](P), cycles + 2**power
    return np.array(times), np.array(rows)
