"""FilterPy, used with care: one filter a device, matrices in closed form, nothing built twice."""

from bisect import bisect
from math import cos, sin

import numpy as np
from filterpy.kalman import ExtendedKalmanFilter, KalmanFilter

NOISE, STD, PRIOR_STD = 0.5, 2.0, 100.0
TURN_NOISE, TURN_PRIOR = 0.05, ([0.0, 0.0, 5.0, 0.0, 0.0], [3.0, 3.0, 1.0, 0.2, 0.1])


class Tracker:
    """Constant velocity in the plane: x, y, vx, vy. A late reading is fused as if it were new."""

    def __init__(self, time):
        self.time, self.seq = time, 0
        self.filter = KalmanFilter(4, 2)
        self.filter.H, self.filter.R = np.eye(2, 4), STD**2 * np.eye(2)
        self.filter.P *= PRIOR_STD**2
        self.filter.Q = np.zeros((4, 4))

    def fuse(self, time, x, y):
        kalman = self.filter
        if (dt := time - self.time) > 0:
            F, Q, q = kalman.F, kalman.Q, NOISE * NOISE * dt
            F[0, 2] = F[1, 3] = dt
            Q[0, 0] = Q[1, 1] = q * dt * dt / 3
            Q[0, 2] = Q[2, 0] = Q[1, 3] = Q[3, 1] = q * dt / 2
            Q[2, 2] = Q[3, 3] = q
            kalman.predict()
            self.time = time
        kalman.update((x, y))

    def estimate(self, device):
        """With the keys of kalmq's."""
        kalman, names = self.filter, ("x", "y", "vx", "vy")
        self.seq += 1
        return {
            "filter": "cars",
            "device": device,
            "time": self.time,
            "seq": self.seq,
            "state": dict(zip(names, kalman.x.ravel().tolist(), strict=True)),
            "std": dict(zip(names, np.sqrt(kalman.P.diagonal()).tolist(), strict=True)),
            "sensor": "gps",
            "outcome": "fused",
            "nis": (kalman.y.T @ kalman.SI @ kalman.y).item(),
        }


class _Turning(ExtendedKalmanFilter):
    """x, y, speed, heading and turn rate, by one midpoint step."""

    dt = 0.0

    def predict_x(self, u=0):
        (x, y, speed, heading, turn), dt, F = self.x.tolist(), self.dt, self.F
        c, s = dt * cos(heading + turn * dt / 2), dt * sin(heading + turn * dt / 2)
        self.x = np.array([x + speed * c, y + speed * s, speed, heading + turn * dt, turn])
        F[0, 2:] = c, -speed * s, -speed * s * dt / 2
        F[1, 2:] = s, speed * c, speed * c * dt / 2
        F[3, 4] = dt
        self.Q[2, 2], self.Q[4, 4] = NOISE**2 * dt, TURN_NOISE**2 * dt


_H = np.eye(2, 5)


class RewindingTracker:
    """Keeps a checkpoint after each reading, and filters again from where a late one belongs."""

    def __init__(self):
        self.filter = _Turning(5, 2)
        self.filter.Q, self.filter.R = np.zeros((5, 5)), STD**2 * np.eye(2)
        self.times, self.values = [], []
        self.checkpoints = [(np.array(TURN_PRIOR[0]), np.diag(TURN_PRIOR[1]) ** 2)]

    def fuse(self, time, value):
        kalman, times, place = self.filter, self.times, bisect(self.times, time)
        times.insert(place, time)
        self.values.insert(place, value)
        del self.checkpoints[place + 1 :]
        kalman.x, kalman.P = self.checkpoints[-1]
        for index in range(place, len(times)):
            if index:
                kalman.dt = times[index] - times[index - 1]
                kalman.predict()
            kalman.update(self.values[index], lambda x: _H, lambda x: x[:2])
            self.checkpoints.append((kalman.x, kalman.P))
