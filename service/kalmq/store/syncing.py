"""Making what was written proof against a loss of power, without holding up the writer."""

import contextlib
import threading
from collections.abc import Callable


class Syncer:
    """Its thread sleeps until something is written, and then for one period, to gather more."""

    def __init__(self, period_s: float) -> None:
        self._period_s = period_s
        self._due: set[Callable[[], None]] = set()
        self._asked, self._closing = threading.Event(), threading.Event()
        self._thread: threading.Thread | None = None

    def request(self, sync: Callable[[], None]) -> None:
        """Call it after the write."""
        if sync not in self._due:
            self._due.add(sync)
            self._asked.set()
            if self._thread is None:
                self._thread = threading.Thread(target=self._run, name="kalmq-store", daemon=True)
                self._thread.start()

    def finish(self) -> None:
        """Sync what is due now. A later request starts over."""
        if self._thread is not None:
            self._closing.set()
            self._asked.set()
            self._thread.join()
            self._thread = None
            self._closing.clear()

    def _run(self) -> None:
        last = False
        while not last:
            self._asked.wait()
            self._asked.clear()
            last = self._closing.wait(self._period_s)
            for sync in list(self._due):
                self._due.discard(sync)
                with contextlib.suppress(OSError):
                    sync()
