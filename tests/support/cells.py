"""A simulated lithium cell that differs from the preset's model in most of the ways that a real one does."""

from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter

CHARGES = [0, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.97, 1]
NMC = [3.0, 3.3, 3.4, 3.5, 3.58, 3.63, 3.7, 3.78, 3.88, 3.97, 4.07, 4.14, 4.19]
LFP = [2.7, 3.1, 3.19, 3.24, 3.27, 3.285, 3.29, 3.3, 3.32, 3.33, 3.335, 3.35, 3.5]
EPOCH = 1_772_600_000


class Discharge(NamedTuple):
    messages: list
    soc: np.ndarray


def _lagged(values, seconds):
    kept = np.exp(-1 / seconds)
    return lfilter([1 - kept], [1, -kept], values)


def discharge(rng, volts=NMC, capacity=2.9, cells=1, load=0.5, every=1, cold=1.0, error=0.02):
    """A drive from an unknown charge to nearly empty, at a mean `load` in capacities an hour.

    The curve is off by about `error` volts, the shunt has an offset, the resistance climbs near empty, and
    the electrode's surface runs ahead of its charge. `cold` is a factor on all resistance.
    """
    seconds = round(1.5 * 3600 / load)
    pulses = np.repeat(rng.normal(1, 1.2, seconds), rng.integers(3, 40, seconds))[:seconds]
    current = -load * capacity * _lagged(pulses, 2)
    soc = rng.uniform(0.5, 1) + np.cumsum(current) / (3600 * capacity * rng.normal(1, 0.02))
    end = np.argmax(soc < 0.05)
    current, soc = current[:end], soc[:end]
    surface = soc + 0.03 * cold * _lagged(current, 300) / capacity
    miss = error * (rng.normal(0, 0.7) + np.sin(soc * rng.uniform(4, 12) + rng.uniform(0, 6)))
    ohms = cold * rng.uniform(0.06, 0.12) / capacity * (1 + 2 * np.exp(-soc / 0.08))
    drop = ohms * (current + 0.4 * _lagged(current, 8) + 0.5 * _lagged(current, 90))
    voltage = cells * (np.interp(surface, CHARGES, volts) + miss + drop + rng.normal(0, 0.003, end))
    read = current + capacity * (rng.choice([-1, 1]) * 0.017 + rng.normal(0, 0.003, end))
    rows = list(enumerate(zip(voltage.tolist(), read.tolist(), strict=True)))[::every]
    payloads = [{"ts": EPOCH + second, "voltage": v, "current": i} for second, (v, i) in rows]
    return Discharge([("batteries/cell", payload) for payload in payloads], soc[::every])
