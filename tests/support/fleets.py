"""Simulated devices whose motion and readings the tests write out, with none of kalmq's equations."""

import json
from typing import NamedTuple

import numpy as np
from geographiclib.constants import Constants

from kalmq.config.loader import parse_config
from kalmq.engine.engine import Engine
from kalmq.models.resolve import resolve
from kalmq.payloads.decode.decoder import Decoder
from kalmq.payloads.messages import Messages

START_S = 1772615700
PERIODS = {"heading": 2 * np.pi, "lon": 360, "course": 360}
_SUBSTEPS = 20


class Errors(NamedTuple):
    """Per estimate: the state less the truth, and the covariance that the filter states."""

    names: list[str]
    seconds: np.ndarray
    error: np.ndarray
    covariance: np.ndarray

    def since(self, seconds):
        return Errors(self.names, *(column[self.seconds >= seconds] for column in self[1:]))

    def nees(self):
        """The mean per degree of freedom."""
        return np.mean(self.error * np.linalg.solve(self.covariance, self.error[..., None])[..., 0])

    def nees_by_state(self):
        ratios = self.error**2 / np.diagonal(self.covariance, axis1=1, axis2=2)
        return dict(zip(self.names, ratios.mean(axis=0).tolist(), strict=True))


class Fleet:
    """`state` maps each name to its true value for every device."""

    def __init__(self, size, seed=1, systematic=False):
        self.size, self.rng = size, np.random.default_rng(seed)
        self.state, self.seconds, self._systematic = {}, 0.0, systematic
        self._messages, self._truth = Messages(), {}

    def __getitem__(self, name):
        return self.state[name]

    def normal(self, std, mean=0.0):
        return mean + std * self.rng.standard_normal(self.size)

    def lasting(self, std):
        """An error that a preset declares `systematic`, or 0 in a fleet without those."""
        return self.normal(std) * self._systematic

    def uniform(self, low, high):
        return self.rng.uniform(low, high, self.size)

    def start(self, **values):
        self.state |= values

    def advance(self, seconds, rates=lambda _: {}, **noise):
        """Midpoint steps of the rates, with half of each step's white noise on either side."""
        step = seconds / _SUBSTEPS
        for _ in range(_SUBSTEPS):
            self._shake(noise, step / 2)
            middle = self._moved(rates(self.state), step / 2)
            self.state = self._moved(rates(middle), step)
            self._shake(noise, step / 2)
        self.seconds += seconds

    def _shake(self, noise, seconds):
        self.state |= {name: self.normal(std * seconds**0.5, self[name]) for name, std in noise.items()}

    def _moved(self, rates, seconds):
        return self.state | {name: self[name] + seconds * rate for name, rate in rates.items()}

    def send(self, topic, **values):
        """One message from each device. `{}` in the topic stands for its number."""
        milliseconds = round((START_S + self.seconds) * 1000)
        self._truth[milliseconds] = dict(self.state)
        columns = [np.broadcast_to(column, self.size).tolist() for column in values.values()]
        for device, row in enumerate(zip(*columns, strict=True)):
            payload = json.dumps({"ts": milliseconds, **dict(zip(values, row, strict=True))})
            self._messages.add(topic.format(device), payload.encode(), milliseconds * 10**6, False)

    def fuse(self, config_text):
        """Decode and filter what was sent. The configuration's one filter must come last in its text."""
        config = parse_config(config_text + "    publish: {covariance: true}\n")
        specs = resolve(config)
        decoded = Decoder(config, specs).decode(self._messages)
        assert not decoded.rejections
        ((name, readings),) = decoded.readings.items()
        estimates = Engine(specs[name], config.limits).process(readings).estimates
        assert len(set(estimates.devices)) == self.size
        names = list(specs[name].states)
        times = np.array(list(self._truth))
        table = np.array([[truth[name] for name in names] for truth in self._truth.values()])
        moments = np.searchsorted(times, estimates.time // 10**6)
        error = estimates.mean[:, : len(names)] - table[moments, :, np.array(estimates.devices, int)]
        for index, name in enumerate(names):
            if period := PERIODS.get(name):
                error[:, index] -= period * np.round(error[:, index] / period)
        return Errors(names, estimates.time / 1e9 - START_S, error, estimates.covariance)


def local_axes(lat, lon):
    """East, north and up in Earth-centred coordinates, each of shape (3, devices)."""
    lat, lon = np.radians(lat), np.radians(lon)
    up = np.array([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    east = np.array([-np.sin(lon), np.cos(lon), np.zeros_like(lon)])
    return east, np.cross(up, east, axis=0), up


def displaced(lat, lon, east, north):
    """Latitude and longitude after a short straight step in metres, taken in Earth-centred coordinates."""
    squash = (1 - Constants.WGS84_f) ** 2
    to_east, to_north, up = local_axes(lat, lon)
    surface = up * [[1], [1], [squash]]
    surface *= Constants.WGS84_a / np.sqrt(np.sum(surface * up, axis=0))
    x, y, z = surface + east * to_east + north * to_north
    return np.degrees(np.arctan2(z / squash, np.hypot(x, y))), np.degrees(np.arctan2(y, x))
