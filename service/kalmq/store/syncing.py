"""Making what was written proof against a loss of power, without holding up the writer."""

import threading
import time
from collections.abc import Callable


class Syncer:
    """Calls `sync` on a thread, which sleeps until something is written and then for one period more.

    Nobody waits for that thread, so the writer must look at `failure` and `busy_s` before it writes again.
    """

    def __init__(self, sync: Callable[[], None], period_s: float) -> None:
        self.failure: OSError | None = None
        """What a sync has raised. It stays until the writer clears it, since a later sync that succeeds does
        not write what the failed one dropped."""
        self._sync, self._period_s = sync, period_s
        self._began: float | None = None
        self._asked, self._closing = threading.Event(), threading.Event()
        self._thread: threading.Thread | None = None

    @property
    def busy_s(self) -> float:
        """How long the sync that is under way has taken so far."""
        began = self._began
        return 0.0 if began is None else time.monotonic() - began

    def request(self) -> None:
        """Call it after each write."""
        if not self._asked.is_set():
            self._asked.set()
            if self._thread is None:
                self._thread = threading.Thread(target=self._run, name="kalmq-store", daemon=True)
                self._thread.start()

    def sync_now(self) -> None:
        """On the caller's thread. An error goes to `failure` here too."""
        try:
            self._sync()
        except OSError as error:
            self.failure = error

    def finish(self) -> None:
        """Sync what is due, and end the thread. A later request starts another."""
        if self._thread is not None:
            self._closing.set()
            self._asked.set()
            self._thread.join()
            self._thread = None
            self._closing.clear()
            self._asked.clear()

    def _run(self) -> None:
        while True:
            self._asked.wait()
            last = self._closing.wait(self._period_s)
            self._asked.clear()
            self._began = time.monotonic()
            self.sync_now()
            self._began = None
            if last:
                return
            if self._closing.is_set():
                self._asked.set()
