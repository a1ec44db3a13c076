"""Whether an IMU's first samples suit the units that were given for them. It only ever logs."""

import logging
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from kalmq.models.spec import SensorSpec

log = logging.getLogger(__name__)

Array = NDArray[np.float64]

_GRAVITY = 9.80665
_WINDOW, _WINDOWS, _DEVICES = 50, 600, 100
"""Samples that are judged together; how often for each device; and how many devices are watched."""
_FASTEST = 70.0
"""rad/s. The widest range of common gyroscopes is 4000 °/s."""
_IN_DEGREES = 'It seems to be in degrees. Set its unit to "deg/s"'
_CAUSES = (
    (0.0, 0.6, "The device seems to remove gravity. Send the raw acceleration"),
    (0.8, 1.25, 'It seems to be in g. Set its unit to "g"'),
    (25.0, 40.0, 'It seems to be in ft/s². Set its unit to "ft/s^2"'),
    (75.0, 120.0, "It seems to be in m/s² already. Remove its unit"),
    (800.0, 1250.0, 'It seems to be in thousandths of g. Set its unit to "mg"'),
    (1500.0, np.inf, 'It seems to be in raw counts. Give it a "scale"'),
)


class UnitWatch:
    def __init__(self, label: str, sensor: SensorSpec) -> None:
        self._label = label
        senses = [getattr(column.options, "senses", None) for column in sensor.columns]
        self._accel = [index for index, kind in enumerate(senses) if kind == "acceleration"][:3]
        self._gyro = [index for index, kind in enumerate(senses) if kind == "angular_rate"][:3]
        self._open = {"acceleration", "angular_rate"}.intersection(senses)
        self._samples: dict[str, list[list[float]]] = {}
        self._judged: dict[str, int] = {}

    def wants(self, device: str) -> bool:
        if not self._open:
            return False
        return self._judged.get(device, 0 if len(self._judged) < _DEVICES else _WINDOWS) < _WINDOWS

    def see(self, devices: list[str], time: NDArray[np.int64], values: Array) -> None:
        if not self._open or not any(map(self.wants, set(devices))):
            return
        for row, device in enumerate(devices):
            if not self.wants(device):
                continue
            judged = self._judged.get(device, 0)
            samples = self._samples.setdefault(device, [])
            samples.append([time[row] / 1e9, *values[row].tolist()])
            self._judged[device] = judged + (len(samples) == _WINDOW)
            if len(samples) == _WINDOW:
                window = np.array(sorted(self._samples.pop(device)))
                with np.errstate(all="ignore"):
                    findings = list(self._findings(window[:, 0], window[:, 1:], judged == 0))
                for kind, finding in findings:
                    if kind in self._open:
                        self._open.remove(kind)
                        log.warning("%s of %s: %s.", self._label, device, finding)

    def _findings(self, time: Array, values: Array, is_first: bool) -> Iterator[tuple[str, str]]:
        whole = np.isfinite(values[:, self._accel + self._gyro]).all(axis=1)
        time, accel, gyro = time[whole], values[whole][:, self._accel], values[whole][:, self._gyro]
        if len(time) < _WINDOW // 2:
            return
        lengths = np.linalg.norm(accel, axis=1)
        gravity = float(np.median(lengths))
        # Only while it is steady is the acceleration that of gravity.
        steady = bool(self._accel) and lengths.std() < max(0.2 * gravity, 0.2)
        if steady and is_first and not 0.75 < gravity / _GRAVITY < 1.33:
            cause = next(
                (text for low, high, text in _CAUSES if low <= gravity < high), "Check its unit and scale"
            )
            yield "acceleration", f"gravity reads {gravity:.3g} m/s², not 9.8. {cause}"
        if self._gyro and (
            np.median(np.abs(gyro).max(axis=1)) > _FASTEST or (steady and _outruns(time, accel, gyro))
        ):
            yield "angular_rate", f"the angular rate is far more than the unit turns. {_IN_DEGREES}"


def _outruns(time: Array, accel: Array, gyro: Array) -> bool:
    """Whether the rates would have tipped the unit over while gravity hardly moved."""
    steps = np.diff(time)
    up = accel / np.linalg.norm(accel, axis=1, keepdims=True)
    tipped = np.linalg.norm(np.cross(gyro, up).mean(axis=0)) * np.median(steps) * len(steps)
    return bool(tipped > 1.0 and np.linalg.norm(up - up.mean(axis=0), axis=1).mean() < 0.03 * tipped)
