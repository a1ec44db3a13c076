"""The engine alone: readings in, estimates and statistics out."""

import os
import subprocess
import sys
from functools import partial

import numpy as np

from tests.benchmarks.speed.contest import Row, alternate, speed_row, stopwatch
from tests.benchmarks.speed.rivals.filters import RewindingTracker, Tracker
from tests.benchmarks.speed.workload import (
    STRAIGHT,
    TURNING,
    check_agreement,
    final_states,
    fleet,
    new_engine,
    states_of,
)


def _kalmq(configuration, batches, expected):
    engine = new_engine(configuration)
    with stopwatch() as watch:
        for batch in batches:
            engine.process(batch)
    check_agreement(states_of(engine), expected)
    return watch.seconds / sum(map(len, batches))


def in_order(rounds):
    from tests.benchmarks.speed.rivals import stone_soup

    readings = fleet(1000, 200)
    expected, rows = final_states(STRAIGHT, readings), readings.rows()
    few = readings.take(np.flatnonzero(readings.device < 20))

    def filterpy():
        trackers = {}
        with stopwatch() as watch:
            for device, time, x, y in rows:
                if (tracker := trackers.get(device)) is None:
                    tracker = trackers[device] = Tracker(time)
                tracker.fuse(time, x, y)
        check_agreement({device: tracker.filter.x.ravel() for device, tracker in trackers.items()}, expected)
        return watch.seconds / len(rows)

    def soup():
        given = few.rows()
        with stopwatch() as watch:
            states = stone_soup.fuse(given)
        check_agreement(states, final_states(STRAIGHT, few))
        return watch.seconds / len(given)

    ours, theirs, slow = alternate(
        rounds, partial(_kalmq, STRAIGHT, readings.batches(), expected), filterpy, soup
    )
    yield speed_row("Engine, in order", ours, theirs, "FilterPy")
    yield speed_row("The same", ours, slow, "Stone Soup")


def rewinding(rounds):
    """In a large fleet a batch holds one reading of a device, so no two late ones share a rewind."""
    readings = fleet(1000, 200, period=0.125, late=0.2, by=50, turning=True)
    expected = final_states(TURNING, readings)
    rows = [(device, time, np.array([x, y])) for device, time, x, y in readings.rows()]

    def filterpy():
        trackers = {device: RewindingTracker() for device in expected}
        with stopwatch() as watch:
            for device, time, value in rows:
                trackers[device].fuse(time, value)
        # Its single midpoint step is an approximation, so the agreement is loose.
        places = {device: tracker.filter.x[:2] for device, tracker in trackers.items()}
        assert max(np.hypot(*(place - expected[device][:2])) for device, place in places.items()) < 0.1
        return watch.seconds / len(rows)

    ours, theirs = alternate(rounds, partial(_kalmq, TURNING, readings.batches(), expected), filterpy)
    yield speed_row("Engine, nonlinear, 20% late", ours, theirs, "FilterPy EKF that rewinds")


def backlog(rounds):
    def contestant(count):
        readings = fleet(1, count, period=1 / 256)
        newest_first = readings.take(np.arange(count)[::-1])
        return partial(_kalmq, STRAIGHT, newest_first.batches(count), final_states(STRAIGHT, readings))

    large, small = alternate(3 * rounds, contestant(10_000), contestant(1000)) * [10_000, 1000]
    figures = (
        f"{large * 1e3:.3g} ms",
        f"{small * 1e3:.3g} ms, 1,000 readings",
        f"{large / small:.1f}× the cost",
    )
    yield Row("Engine, backlog of 10,000, newest first", *figures)


def cost_in_a_small_fleet():
    readings = fleet(10, 50)
    return _kalmq(STRAIGHT, readings.batches(), final_states(STRAIGHT, readings))


def interpreted(rounds):
    """Each way gets a process of its own, since a process keeps to one."""

    def contestant(interpret):
        code = f"import {__name__} as engine; print(engine.cost_in_a_small_fleet())"
        environment = os.environ | {"KALMQ_INTERPRET": interpret}
        return lambda: float(subprocess.check_output([sys.executable, "-c", code], env=environment))

    plain, compiled = alternate(rounds, contestant("1"), contestant("0"))
    figures = (
        f"{plain * 1e3:.2g} ms",
        f"{compiled * 1e6:.2g} µs, compiled",
        f"{plain / compiled:,.0f}× the cost",
    )
    yield Row("Engine as plain Python, four states", *figures)


def estimators(rounds):
    choices = {
        "UKF": {"estimator": "ukf"},
        "1,000 particles": {"estimator": "particle"},
    }
    for model, configuration in (("4 states, linear", STRAIGHT), ("5 states, nonlinear", TURNING)):
        readings = fleet(20, 50, period=0.125, turning=configuration is TURNING)
        for name, settings in choices.items():
            other = {"filters": {"cars": configuration["filters"]["cars"] | settings}}
            runs = [
                partial(_kalmq, c, readings.batches(), final_states(c, readings))
                for c in (other, configuration)
            ]
            ours, plain = alternate(rounds, *runs)
            yield Row(
                f"{name}, {model}",
                f"{ours * 1e6:,.1f} µs",
                f"{plain * 1e6:.1f} µs, EKF",
                f"{ours / plain:,.1f}× the cost",
            )
