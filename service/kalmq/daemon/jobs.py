"""Work over the whole fleet, cut into steps so short that messages hardly wait for them."""

from collections.abc import Iterator
from typing import TypeVar

T = TypeVar("T")

_STEP_S = 0.003
_FIRST_CHUNK = 8
_LARGEST_CHUNK = 256


class Job:
    """Runs a generator a step at a time, within a share of the loop's time."""

    def __init__(self, share: float) -> None:
        self.due = 0.0
        """The monotonic time of the next step."""
        self._share = share
        self._steps: Iterator[None] | None = None
        self._size = _FIRST_CHUNK

    @property
    def running(self) -> bool:
        return self._steps is not None

    def start(self, steps: Iterator[None]) -> None:
        self._steps = steps

    def cancel(self) -> None:
        self._steps = None

    def chunks(self, items: list[T]) -> Iterator[list[T]]:
        """Slices whose length follows the time that the steps take."""
        self._size = _FIRST_CHUNK
        at = 0
        while at < len(items):
            chunk = items[at : at + self._size]
            at += len(chunk)
            yield chunk

    def step(self) -> None:
        if self._steps is not None and next(self._steps, True):
            self._steps = None

    def rest(self, began: float, ended: float) -> None:
        """Take note of how long a step took, with its commit."""
        spent = max(ended - began, 1e-6)
        self._size = max(1, min(round(self._size * _STEP_S / spent), 2 * self._size, _LARGEST_CHUNK))
        self.due = began + spent / self._share
