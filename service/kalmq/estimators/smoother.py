"""One backward step of the Rauch–Tung–Striebel smoother."""

from kalmq.estimators.budget import shift_of
from kalmq.estimators.groups import Belief, difference, shifted
from kalmq.estimators.interface import Estimator, smooth
from kalmq.kernels.algebra import add_scaled, apply, cholesky, copy, dot, solve, transform
from kalmq.kernels.native import Floats, Structure, kernel, row


class Backward(Structure):
    """The two further beliefs that a backward step works with."""

    later: Belief
    """The smoothed belief at the next reading."""
    before: Belief
    """The filtered belief at the reading at hand, while that is predicted to the next."""


@kernel
def assign(source: Belief, target: Belief) -> None:
    """Copy x, P and the error budget."""
    copy(source.x, target.x, source.n)
    copy(source.P, target.P, source.n * source.n)
    copy(source.budget, target.budget, source.sources * (source.n + 1))


@kernel
def subtract(belief: Belief, target: Belief) -> None:
    """Turn the target into its change from the belief."""
    n = belief.n
    difference(belief, target.x, belief.x, target.x)
    add_scaled(target.P, -1.0, belief.P, n * n)
    add_scaled(target.budget, -1.0, belief.budget, belief.sources * (n + 1))


@kernel
def add_change(belief: Belief, gain: Floats, change: Belief, is_change: bool) -> None:
    """Carry the change of a later estimate back through a smoother's gain. That spoils `change`.

    With `is_change`, the belief is itself a change, and no state.
    """
    n, shift = belief.n, row(change.D, 0, belief.n)
    apply(gain, change.x, shift, n)
    if is_change:
        add_scaled(belief.x, 1.0, shift, n)
    else:
        shifted(belief, belief.x, shift, belief.x)
    for i in range(n):
        for source in range(belief.sources):
            shift_of(belief, source)[i] += dot(row(gain, i, n), shift_of(change, source), n)
    transform(gain, change.P, change.D, n)
    add_scaled(belief.P, 1.0, change.P, n * n)


@kernel
def smooth_back(e: Estimator, belief: Belief, back: Backward, elapsed: float, forgetting: float) -> None:
    """Turn the filtered belief at one reading into the smoothed one, which spoils `back`.

    G = C P⁻⁻¹,  xs = x + G (xs − x⁻),  Ps = P + G (Ps − P⁻) Gᵀ,  with C the cross covariance.
    The error budget's shifts go as x does.
    """
    later, before = back.later, back.before
    n, x, P, G = belief.n, belief.x, belief.P, e.motion.cross
    # These two are not needed as what they are, and serve as scratch.
    L, miss = before.D, later.x
    assign(belief, before)
    smooth(e, belief, before, elapsed)
    add_scaled(P, 1.0 / forgetting - 1.0, P, n * n)
    cholesky(P, L, n)
    for i in range(n):
        solve(L, row(G, i, n), n)
    difference(belief, later.x, x, miss)
    apply(G, miss, x, n)
    shifted(belief, before.x, x, x)
    for source in range(belief.sources):
        shift, ahead = shift_of(belief, source), shift_of(later, source)
        add_scaled(ahead, -1.0, shift, n)
        for i in range(n):
            shift[i] = shift_of(before, source)[i] + dot(row(G, i, n), ahead, n)
    add_scaled(later.P, -1.0, P, n * n)
    transform(G, later.P, L, n)
    for i in range(n * n):
        P[i] = later.P[i] + before.P[i]
    for i in range(n):
        P[i * n + i] = max(P[i * n + i], 0.0)
