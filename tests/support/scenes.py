"""Small worlds with a known truth. They are simulated here, apart from any of kalmq's own mathematics."""

import numpy as np

from tests.support.fusion import Reading, make_spec

EPOCH = 1_772_615_700
BEACONS = [(0.0, 30.0), (25.0, -10.0), (-20.0, -15.0)]


def cart_spec(noise=0.5, prior=True, **settings):
    """Constant velocity on one axis, with a position sensor (std 2) and a speed sensor (std 0.3)."""
    start = {"initial": 0, "initial_std": 10} if prior else {}
    return make_spec(
        {"x": {"rate": "v", **start}, "v": {"noise": noise, **start}},
        {"place": {"x": {"measures": "x", "std": 2}}, "speed": {"v": {"measures": "v", "std": 0.3}}},
        **settings,
    )


def cart_step(dt, noise=0.5):
    """F and Q of the cart, in closed form."""
    return np.array([[1, dt], [0, 1]]), noise**2 * np.array([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]])


def cart_run(rng, count, device="d"):
    """Readings at irregular times, and the true state at each."""
    state, time, readings, truth = rng.normal(0, 10, 2), 0.0, [], []
    for index in range(count):
        if index:
            dt = round(rng.uniform(0.05, 1.0), 3)
            F, Q = cart_step(dt)
            state, time = F @ state + np.linalg.cholesky(Q) @ rng.normal(size=2), round(time + dt, 3)
        if index == 0 or rng.random() < 0.5:
            readings.append(Reading(time, "place", {"x": state[0] + rng.normal(0, 2)}, device))
        else:
            readings.append(Reading(time, "speed", {"v": state[1] + rng.normal(0, 0.3)}, device))
        truth.append(state)
    return readings, np.array(truth)


def rover_spec(prior=False, beacon=None, auto=False, **settings):
    """A unicycle driven by odometry, with range and bearing to beacons."""
    start = {"initial": 0, "initial_std": 1} if prior else {}
    heading = {"initial": 0, "initial_std": 0.3 if prior else 3}
    states = {
        "x": {"rate": "v * cos(heading)", "noise": 0.05, **start},
        "y": {"rate": "v * sin(heading)", "noise": 0.05, **start},
        "heading": {"rate": "turn", "noise": 0.02, "angle": True, **heading},
    }
    fields = {
        "range": {"measures": "hypot(msg.bx - x, msg.by - y)", "std": 0.3},
        "bearing": {"measures": "atan2(msg.by - y, msg.bx - x) - heading", "std": 0.03, "angle": True},
    }
    if auto:
        states["x"] |= {"noise": "auto", "range": [-50, 50]}
        states["heading"]["noise"] = fields["range"]["std"] = fields["bearing"]["std"] = "auto"
    odometry = {"speed": {"sets": "v"}, "yaw_rate": {"sets": "turn"}}
    return make_spec(
        states, {"odometry": odometry, "beacon": {"fields": fields, **(beacon or {})}}, **settings
    )


def rover_run(rng, count, device="d", start=None, jump_at=None, outliers=0.0):
    """Odometry and beacon readings by turns, 0.1 s apart. At `jump_at` the rover is carried off."""
    state = rng.normal(0, [1, 1, 0.3]) if start is None else np.array(start, float)
    speed, turn, readings, truth = 0.0, 0.0, [], []
    for index in range(count):
        for _ in range(4 if index else 0):
            middle = state[2] + turn * 0.0125
            drift = np.array([speed * np.cos(middle), speed * np.sin(middle), turn])
            state = state + 0.025 * drift + rng.normal(0, [0.05, 0.05, 0.02]) * 0.025**0.5
        if index == jump_at:
            state = state + np.array([6.0, -4.0, 1.0])
        time = EPOCH + round(0.1 * index, 1)
        if index % 2:
            bx, by = BEACONS[index // 2 % 3]
            dx, dy = bx - state[0], by - state[1]
            values = {
                "range": np.hypot(dx, dy) + rng.normal(0, 0.3) + 20 * (rng.random() < outliers),
                "bearing": wrapped(np.arctan2(dy, dx) - state[2] + rng.normal(0, 0.03)),
            }
            readings.append(Reading(time, "beacon", values | {"bx": bx, "by": by}, device))
        else:
            speed, turn = rng.uniform(0.5, 1.5), rng.uniform(0.1, 0.5)
            readings.append(Reading(time, "odometry", {"speed": speed, "yaw_rate": turn}, device))
        truth.append(state)
    return readings, np.array(truth)


def wrapped(angle):
    return (angle + np.pi) % (2 * np.pi) - np.pi


def room_spec(sensors=("a",), **settings):
    """A slowly drifting level with no prior, and thermometers of std 0.1."""
    fields = {"t": {"measures": "level", "std": 0.1}}
    return make_spec({"level": {"noise": 0.01}}, dict.fromkeys(sensors, fields), **settings)


def restless_room(rng, estimator="ekf"):
    """A filter with a random choice of the keys for change, and readings that rest, ramp, jump and spike."""

    def pick(*values):
        return values[rng.integers(len(values))]

    sensors = {
        name: {"use": "direct", "field": "v", "std": pick("auto", "auto", 0.2), "confirm": pick(None, 2, 4)}
        | {"repeats": pick("count", "ignore"), "reports": pick("regularly", "on_change")}
        | {"systematic": pick(None, 0.3), "latency_std": pick(0, 0, 0.5)}
        for name in pick("a", "ab", "abc")
    }
    model = pick({"use": "random_walk"}, {"use": "level_trend", "trend_noise": pick("auto", 0.001)})
    model |= {"noise": pick("auto", "auto", 0.02), "states": {"level": {"range": [0, 30]}}}
    model["states"]["level"]["total"] = pick(False, False, True)
    time, level, slope, burst, readings = 0.0, 20.0, 0.0, 0, []
    for _ in range(400):
        time += round(rng.exponential(pick(*[1] * 30, 40)), 2) + 0.01
        slope = pick(*[slope] * 20, 0, 0, rng.normal(0, 0.5))
        level = np.clip(level + slope + pick(*[0] * 40, rng.normal(0, 10)), 0, 30)
        sensor, burst = pick(*sensors), max(burst - 1, pick(*[0] * 60, 1, 3))
        drift = 0.01 * max(len(readings) - 200, 0) * (sensor == "c")
        value = round(rng.normal(level, 0.1) + drift + 100 * (burst > 0), 1)
        held = readings[-1].values if 150 < len(readings) < 170 else {"v": value}
        readings.append(Reading(time, sensor, held))
    return make_spec(model, sensors, lateness=20, confirm=pick(None, 1, 3), estimator=estimator), readings


def three_thermometers(rng, fault, faulty="a", rounds=400, std=0.05, **settings):
    """The first has no bias. From the 60th round on one `drifts` by 0.02 a round, or `freezes`.

    Returns the filter, the readings, and the truth at each.
    """
    plain = {"use": "direct", "field": "v", "std": "auto"}
    biased = plain | {"bias_std": 1, "bias_noise": 0.001}
    spec = make_spec(
        {"use": "random_walk", "noise": "auto"}, {"a": plain, "b": biased, "c": biased}, **settings
    )
    times = 40.0 * np.arange(3 * rounds)
    truth = 18 + 2 * np.sin(times / 7000)
    values = rng.normal(truth, std) + np.tile([0, -0.4, 0.25], rounds)
    own = values[3 * 60 + "abc".index(faulty) :: 3]
    own[:] = {"drifts": own + 0.02 * np.arange(len(own)), "freezes": own[0], None: own}[fault]
    readings = [Reading(time, "abc"[k % 3], {"v": round(values[k], 2)}) for k, time in enumerate(times)]
    return spec, readings, truth
