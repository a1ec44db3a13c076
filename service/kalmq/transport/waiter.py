"""Waiting for sockets, in a way that another thread can cut short."""

import contextlib
import select
import socket
import time


class Waiter:
    def __init__(self) -> None:
        self.waited_s = 0.0
        """The sum of all waits."""
        self._alarm, self._bell = socket.socketpair()
        self._bell.setblocking(False)
        self._alarms = [self._alarm.fileno()]

    def wake(self) -> None:
        """From any thread: end the present or the next wait."""
        # The bell fails only if it is full, and so rings already, or if nobody waits any more.
        with contextlib.suppress(OSError):
            self._bell.send(b"\0")

    def wait(self, readable: list[int], writable: list[int], timeout: float | None, nap: float = 0.0) -> bool:
        """Returns whether one of `readable` is. A nap comes first, and nothing ends it."""
        began = time.monotonic()
        if nap:
            time.sleep(nap)
        ready = select.select(self._alarms + readable, writable, (), timeout)[0]
        self.waited_s += time.monotonic() - began
        if self._alarms[0] in ready:
            self._alarm.recv(4096)
            return len(ready) > 1
        return bool(ready)

    def close(self) -> None:
        self._alarm.close()
        self._bell.close()
