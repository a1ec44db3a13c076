"""Which estimates are worth a message: `delta`, `throttle` and `heartbeat`."""

import heapq
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from kalmq.engine.batch import SIDE, Estimates
from kalmq.models.spec import FilterSpec

_AUTO_STDS = 3.0


@dataclass(slots=True)
class _Sent:
    time: float = -math.inf
    mean: Sequence[float] = ()
    std: Sequence[float] = ()
    sides: Sequence[float] = ()
    held: bool = False
    """A newer estimate would have been sent, but for the throttle."""
    alarm: float = math.inf


class Sieve:
    """Times are in seconds, on whatever clock the caller has."""

    def __init__(self, spec: FilterSpec) -> None:
        publish = spec.config.publish
        self.active = bool(publish.delta or publish.throttle or publish.heartbeat)
        self._throttle, self._heartbeat = publish.throttle or 0.0, publish.heartbeat or math.inf
        periods = spec.equations.dynamics.periods[: len(spec.states)] + spec.equations.output_periods
        self._deltas = [
            (index, delta, periods[index])
            for index, name in enumerate(spec.names)
            if publish.delta and (delta := publish.delta.get(name, publish.delta.get("")))
        ]
        self._sent: dict[str, _Sent] = {}
        self._alarms: list[tuple[float, str]] = []

    def choose(self, estimates: Estimates, now: float | None = None, *, forced: bool = False) -> list[int]:
        """The rows to publish, which with `forced` are all. Without `now`, each counts at its own time."""
        times = (estimates.time / 1e9).tolist() if now is None else [now] * len(estimates)
        sides = [[]] * len(estimates) if estimates.zones is None else estimates.zones[..., SIDE].tolist()
        columns = estimates.devices, times, estimates.mean.tolist(), estimates.std.tolist(), sides
        return [row for row, one in enumerate(zip(*columns, strict=True)) if self.passes(*one, forced=forced)]

    def passes(
        self,
        device: str,
        time: float,
        mean: list[float],
        std: list[float],
        sides: list[float],
        *,
        forced: bool = False,
    ) -> bool:
        """`sides` are those of the zones. A change there is always worth a message."""
        sent = self._sent.get(device) or self._sent.setdefault(device, _Sent())
        pause = abs(time - sent.time)
        is_news = not sent.mean or sides != sent.sides or self._has_changed(sent, mean, std)
        sent.held = is_news or pause >= self._heartbeat
        if passes := forced or (sent.held and pause >= self._throttle):
            sent.time, sent.mean, sent.std, sent.sides, sent.held = time, mean, std, sides, False
        self._set_alarm(device, sent, self._next(sent))
        return passes

    def sift(self, estimates: Estimates, now: float | None = None, *, forced: bool = False) -> Estimates:
        if not self.active:
            return estimates
        return estimates.take(np.array(self.choose(estimates, now, forced=forced), np.intp))

    def due(self, now: float) -> list[str]:
        """The devices whose newest estimate was held back, or is to be sent again."""
        devices = []
        while self._alarms and self._alarms[0][0] <= now:
            alarm, device = heapq.heappop(self._alarms)
            if (sent := self._sent.get(device)) and sent.alarm == alarm:
                sent.alarm = math.inf
                if self._next(sent) <= now:
                    devices.append(device)
                else:
                    self._set_alarm(device, sent, self._next(sent))
        return devices

    def held(self) -> list[str]:
        return [device for device, sent in self._sent.items() if sent.held]

    def expect(self, devices: Iterable[str], now: float) -> None:
        """Start the heartbeat of devices that have had no estimate in this process."""
        for device in devices if self._heartbeat < math.inf else ():
            self._set_alarm(device, self._sent.setdefault(device, _Sent()), now)

    def forget(self, devices: Iterable[str]) -> None:
        for device in devices:
            self._sent.pop(device, None)

    def _has_changed(self, sent: _Sent, mean: list[float], std: list[float]) -> bool:
        for index, delta, period in self._deltas:
            change = mean[index] - sent.mean[index]
            change = abs(math.remainder(change, period) if period else change)
            if change and change >= (
                _AUTO_STDS * min(std[index], sent.std[index]) if delta == "auto" else delta
            ):
                return True
        return not self._deltas

    def _next(self, sent: _Sent) -> float:
        return sent.time + (self._throttle if sent.held else self._heartbeat)

    def _set_alarm(self, device: str, sent: _Sent, time: float) -> None:
        if time < sent.alarm:
            sent.alarm = time
            heapq.heappush(self._alarms, (time, device))
