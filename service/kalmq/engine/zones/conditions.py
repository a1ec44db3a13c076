"""Zones that are given by `when`. Each comparison has a *margin*, which is above 0 where it holds."""

import math

from kalmq.engine.memory.zones import DRAWS, FAR, Zone, Zones
from kalmq.estimators.groups import Belief, Model, evaluate
from kalmq.kernels.algebra import apply, cholesky, dot, quadratic
from kalmq.kernels.maths import divide, sqrt
from kalmq.kernels.native import Floats, kernel, part, row, small_kernel
from kalmq.models.equations import AND, NOT

_SQRT_2 = math.sqrt(2)


@small_kernel
def evaluate_margins(zones: Zones, model: Model, belief: Belief) -> None:
    """Of all zones. The other kernels here rest on it."""
    if zones.margins:
        evaluate(model, zones.part, belief.x, belief.x, zones.evaluated)


@small_kernel
def margin_of(zones: Zones, zone: Zone, index: int) -> float:
    return zones.evaluated[zone.first_margin + index]


@small_kernel
def slopes_of(zones: Zones, zone: Zone, index: int, n: int) -> Floats:
    return part(zones.evaluated, zones.margins + (zone.first_margin + index) * n, n)


@kernel
def combined(zones: Zones, zone: Zone, margins: Floats) -> float:
    """The whole condition's margin: the least for `and`, the largest for `or`, the opposite for `not`."""
    stack, top = zones.stack, -1
    for index in range(zone.steps):
        step = zone.program[index]
        if step >= 0:
            top += 1
            stack[top] = margins[step]
        elif step == NOT:
            stack[top] = -stack[top]
        else:
            top -= 1
            stack[top] = min(stack[top], stack[top + 1]) if step == AND else max(stack[top], stack[top + 1])
    return stack[0]


@kernel
def depth_in_condition(zones: Zones, zone: Zone, belief: Belief) -> float:
    """As for an area. It leaves each margin's standard deviation, and the margin in units of that."""
    for index in range(zone.margins):
        std = sqrt(max(quadratic(belief.P, slopes_of(zones, zone, index, belief.n), belief.n), 0.0))
        depth = divide(margin_of(zones, zone, index), std)
        # A comparison that has no value here says nothing either way.
        zones.stds[index], zones.depths[index] = std, 0.0 if math.isnan(depth) else depth
    return combined(zones, zone, zones.depths)


@kernel
def probability_of_condition(zones: Zones, zone: Zone, belief: Belief, depth: float) -> float:
    """After `depth_in_condition`. If several comparisons are in doubt, it is the share of fixed draws."""
    in_doubt = 0
    for index in range(zone.margins):
        in_doubt += abs(zones.depths[index]) < FAR
    if in_doubt <= 1:
        return 0.5 * math.erfc(-depth / _SQRT_2)
    count, holding = zone.margins, 0
    _factor_correlations(zones, zone, belief)
    for draw in range(DRAWS):
        apply(zones.factor, row(zones.draws, draw, zones.widest), zones.trial, count)
        for index in range(count):
            zones.trial[index] += zones.depths[index]
        holding += combined(zones, zone, zones.trial) > 0.0
    return float(holding) / DRAWS


@kernel
def _factor_correlations(zones: Zones, zone: Zone, belief: Belief) -> None:
    count, n = zone.margins, belief.n
    for i in range(count):
        apply(belief.P, slopes_of(zones, zone, i, n), zones.drift, n)
        for j in range(count):
            covariance = dot(zones.drift, slopes_of(zones, zone, j, n), n)
            correlation = divide(covariance, zones.stds[i] * zones.stds[j])
            zones.correlations[i * count + j] = correlation if math.isfinite(correlation) else 0.0
    cholesky(zones.correlations, zones.factor, count)
