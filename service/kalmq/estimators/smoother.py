"""One backward step of the Rauch–Tung–Striebel smoother."""

from kalmq.estimators.algebra import add_scaled, cholesky, copy, dot, solve, transform, wrap, wrap_all
from kalmq.estimators.native import Floats, after, kernel
from kalmq.estimators.prediction import FULL_EFFORT, predict
from kalmq.estimators.unscented import predict_unscented
from kalmq.estimators.work import UKF, Work


def scratch_size(n: int) -> int:
    return 2 * n + 2 * n * n


@kernel
def smooth_back(w: Work, elapsed: float, forgetting: float, wide: bool, xs: Floats, Ps: Floats) -> None:
    """Turn the smoothed xs, Ps of one reading into those of the one before, whose filtered are `w.x`, `w.P`.

    G = C P⁻⁻¹,  xs = x + G (xs − x⁻),  Ps = P + G (Ps − P⁻) Gᵀ,  with C the cross covariance.
    A `wide` P is no place for sigma points.
    """
    n, G = w.n, w.cross
    x, miss = w.for_smoother, after(w.for_smoother, n)
    P, L = after(miss, n), after(miss, n + n * n)
    copy(w.x, x, n)
    copy(w.P, P, n * n)
    if w.estimator == UKF and not w.linear and not wide:
        predict_unscented(w, elapsed)
    else:
        predict(w, w.x, w.P, elapsed, True, FULL_EFFORT)
        for i in range(n):
            for j in range(n):
                G[i * n + j] = dot(after(P, i * n), after(w.F, j * n), n)
    add_scaled(w.P, 1.0 / forgetting - 1.0, w.P, n * n)
    cholesky(w.P, L, n)
    for i in range(n):
        solve(L, after(G, i * n), n)
        miss[i] = wrap(xs[i] - w.x[i], w.periods[i])
    for i in range(n):
        xs[i] = x[i] + dot(after(G, i * n), miss, n)
    wrap_all(xs, w.periods, n)
    add_scaled(Ps, -1.0, w.P, n * n)
    transform(G, Ps, L, n)
    add_scaled(Ps, 1.0, P, n * n)
    for i in range(n):
        Ps[i * n + i] = max(Ps[i * n + i], 0.0)
