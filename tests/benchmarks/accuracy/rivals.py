"""The simplest ways to a position, which a user could write in an afternoon."""

import numpy as np
import pandas as pd
from scipy.optimize import leastsq

from kalmq.config.loader import parse_yaml
from tests.benchmarks.accuracy.recordings import Message, Truth

SMOOTHING_S = 3.0


def raw_fixes(config: str, messages: list[Message]) -> Truth:
    fixes = np.array([[time, own["lat"], own["lon"]] for time, _, own in messages if "lat" in own])
    return Truth(fixes[:, 0], fixes[:, 1:])


def _sensor_with_anchors(config: str) -> dict:
    (block,) = parse_yaml(config, name="")[0]["filters"].values()
    (sensor,) = (own for own in block["sensors"].values() if "anchors" in own)
    return sensor


def _by_anchor(messages: list[Message], field: str, anchors: dict) -> pd.DataFrame:
    """A row for each time and a column for each anchor, with NaN where it sent nothing."""
    rows = [(time, topic.rpartition("/")[2], own[field]) for time, topic, own in messages if field in own]
    table = pd.DataFrame(rows, columns=["time", "anchor", "value"])
    return table.pivot_table("value", "time", "anchor").reindex(columns=list(anchors))


def centroid(config: str, messages: list[Message]) -> Truth:
    """The mean place of the receivers, each weighted by its smoothed power in milliwatts."""
    anchors = _sensor_with_anchors(config)["anchors"]
    table = _by_anchor(messages, "rssi", anchors)
    half_life = pd.Timedelta(seconds=SMOOTHING_S * np.log(2))
    smoothed = table.ewm(halflife=half_life, times=pd.to_datetime(table.index, unit="s")).mean()
    weights = np.nan_to_num(10 ** (smoothed.to_numpy() / 10))
    places = np.array([place[:2] for place in anchors.values()])
    return Truth(table.index.to_numpy(), weights @ places / weights.sum(axis=1, keepdims=True))


def least_squares(config: str, messages: list[Message], axes: int = 2) -> Truth:
    """The place that best fits each anchor's newest range, searched from the place before.

    With two `axes` the height is the configured one, and with three it is solved for.
    """
    sensor = _sensor_with_anchors(config)
    height = sensor.get("height", 0)
    anchors = np.array([[*place, height][:3] for place in sensor["anchors"].values()], float)
    table = _by_anchor(messages, "range", sensor["anchors"]).ffill().dropna()
    place, found = np.array([*anchors[:, :2].mean(axis=0), height]), []

    def misses(free: np.ndarray, ranges: np.ndarray) -> np.ndarray:
        return np.linalg.norm([*free, *place[axes:]] - anchors, axis=1) - ranges

    for ranges in table.to_numpy():
        place[:axes] = leastsq(misses, place[:axes], (ranges,), full_output=True)[0]
        found.append(place[:2].copy())
    return Truth(table.index.to_numpy(), np.array(found))
