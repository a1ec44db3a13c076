"""Functions that other threads have a loop run between two of its turns."""

from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, TypeVar

T = TypeVar("T")

ANSWER_S = 4.0


class Questions:
    def __init__(self, wake: Callable[[], None]) -> None:
        self._wake = wake
        self._waiting: deque[tuple[Callable[[Any], Any], Future[Any]]] = deque()

    def ask(self, function: Callable[[Any], T]) -> T:
        """Raises `TimeoutError`."""
        answer: Future[T] = Future()
        self._waiting.append((function, answer))
        self._wake()
        try:
            return answer.result(ANSWER_S)
        finally:
            answer.cancel()

    def answer(self, subject: Any) -> None:
        """One a turn, so that a busy page cannot keep messages waiting."""
        if self._waiting:
            function, answer = self._waiting.popleft()
            if answer.set_running_or_notify_cancel():
                try:
                    answer.set_result(function(subject))
                except Exception as error:
                    answer.set_exception(error)
        if self._waiting:
            self._wake()
