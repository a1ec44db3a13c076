"""Alternating runs, and the rows of the result."""

import gc
from contextlib import contextmanager
from time import perf_counter
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np


class Row(NamedTuple):
    work: str
    kalmq: str
    other: str
    ratio: str


def alternate(rounds, *contestants):
    """The median of what each returns, a number or several, over runs taken by turns."""
    return np.median([[run() for run in contestants] for _ in range(rounds)], axis=0)


@contextmanager
def frozen_heap():
    """So that nobody pays for collecting the benchmark's own garbage."""
    gc.collect()
    gc.freeze()
    yield
    gc.unfreeze()


@contextmanager
def stopwatch():
    with frozen_heap():
        watch, start = SimpleNamespace(), perf_counter()
        yield watch
        watch.seconds = perf_counter() - start


def speed_row(work, ours, theirs, rival):
    """From seconds per reading."""
    return Row(
        work, f"{ours * 1e6:.3g} µs", f"{theirs * 1e6:.3g} µs, {rival}", f"{theirs / ours:.1f}× faster"
    )
