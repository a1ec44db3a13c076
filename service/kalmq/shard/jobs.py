"""Work over the whole fleet, cut into steps so short that messages hardly wait for them."""

from collections.abc import Hashable, Iterator
from typing import TypeVar

T = TypeVar("T")

_STEP_S = 0.005
_SMALLEST_CHUNK = 16
"""Part of a step's cost does not shrink with its chunk."""
_FIRST_CHUNK = 64
_LARGEST_CHUNK = 1024


class Job:
    """Runs a generator a step at a time, within a share of the loop's time."""

    def __init__(self, share: float) -> None:
        self.due = 0.0
        """The monotonic time of the next step."""
        self._share = share
        self._steps: Iterator[None] | None = None
        self._sizes: dict[Hashable, int] = {}
        self._taken: tuple[Hashable, int] | None = None

    @property
    def running(self) -> bool:
        return self._steps is not None

    def start(self, steps: Iterator[None]) -> None:
        self._steps = steps

    def cancel(self) -> None:
        self._steps = None

    def chunks(self, items: list[T], kind: Hashable = None) -> Iterator[list[T]]:
        """Slices whose length follows the time that steps of this kind have taken."""
        at = 0
        while at < len(items):
            chunk = items[at : at + self._sizes.setdefault(kind, _FIRST_CHUNK)]
            at += len(chunk)
            self._taken = kind, len(chunk)
            yield chunk

    def step(self) -> None:
        self._taken = None
        if self._steps is not None and next(self._steps, True):
            self._steps = None

    def rest(self, began: float, ended: float) -> None:
        """Take note of how long a step took, with its commit."""
        spent = max(ended - began, 1e-6)
        self.due = began + spent / self._share
        if self._taken is not None:
            kind, count = self._taken
            size, fitting = self._sizes[kind], round(count * _STEP_S / spent)
            if count == size or spent > _STEP_S:
                self._sizes[kind] = max(_SMALLEST_CHUNK, size // 4, min(fitting, 4 * size, _LARGEST_CHUNK))
