"""A linear model over a stretch of time, by SciPy's matrix exponential and by plain repetition."""

import numpy as np
from scipy.linalg import expm


def discretise(A, Q, dt):
    """F and Q over dt. Van Loan's exponential overflows on a long step, so a short one is doubled."""
    n = len(A)
    halvings = max(0, int(np.ceil(np.log2(max(np.abs(np.linalg.eigvals(A)).max() * dt, 1e-300)))))
    scale = max(np.abs(Q).max(), 1e-300)
    block = expm(np.block([[-A, Q / scale], [np.zeros((n, n)), A.T]]) * (dt / 2**halvings))
    F = block[n:, n:].T
    noise = F @ block[:n, n:] * scale
    return repeat(F, (noise + noise.T) / 2, 2**halvings)


def repeat(F, Q, times):
    """F and Q of several equal steps."""
    total_F, total_Q = np.eye(len(F)), np.zeros_like(Q)
    while times:
        if times & 1:
            total_F, total_Q = F @ total_F, F @ total_Q @ F.T + Q
        times >>= 1
        if times:
            F, Q = F @ F, F @ Q @ F.T + Q
    return total_F, total_Q
