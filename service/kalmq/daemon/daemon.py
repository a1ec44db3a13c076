"""The daemon's life: start, answering other threads, reloading, and the end."""

import gc
import logging
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from functools import partial
from typing import TypeVar

from kalmq.config.schema import Config
from kalmq.daemon.loop import Loop
from kalmq.daemon.questions import Questions
from kalmq.daemon.service import Service
from kalmq.daemon.setup import Setup
from kalmq.shard.lane import Lane
from kalmq.shard.report import Report
from kalmq.shard.shard import Shard
from kalmq.store.errors import StoreInUse, StoreUnavailable
from kalmq.store.opening import open_store
from kalmq.web.fleet import Status
from kalmq.web.metrics import render

T = TypeVar("T")

STALLED_AFTER_S = 10.0
_STATUS_S = 0.25
_STANDBY_S = 1.0

log = logging.getLogger(__name__)


class Daemon(Service):
    """Fusing goes on while a new configuration is checked and compiled."""

    def __init__(self, config: Config, *, standby: bool = False) -> None:
        """On `standby`, `run` waits for a store that is in use or out of reach."""
        self._standby = standby
        self.ready = threading.Event()
        self._setup = Setup(config)
        self._loop: Loop | None = None
        self._problems = ["Starting."]
        self._questions = Questions(self._wake)
        self._reloading: Future[tuple[Setup, dict[str, Lane]]] | None = None
        self._on_reloaded: Callable[[Config], None] | None = None
        self._last_report = Report()
        super().__init__(config, self._setup.token, standby=standby)
        self._setup.config = self._config

    def run(self) -> None:
        """Until `stop`. Raises `StoreError` if the store is damaged or taken over."""
        with self._resources:
            self._greet()
            self._setup.warn()
            if self._standby and not self._wait_for_store():
                return
            loop = Loop(self._setup, self._store)
            try:
                for name, engine in loop.shard.engines.items():
                    log.info("%s: %d devices restored from %s.", name, len(engine), self._store.name)
                # Imports leave so many objects that a full collection would hold the loop.
                gc.freeze()
                self._loop, self.running = loop, True
                self._turn_until_stopped(loop)
                self._set_problems(["Stopping."])
                loop.finish()
                log.info("Stopped.")
            finally:
                self._loop, self.running = None, False
                self._set_problems(["Stopped."])
                loop.close()

    def status(self) -> Status:
        if self._last_turn is not None and (stalled := time.monotonic() - self._last_turn) > STALLED_AFTER_S:
            return Status(False, [f"The loop has not turned for {stalled:.0f} s."])
        return Status(True, self._problems, self._setup.intake.unread.lines)

    def ask(self, function: Callable[[Shard], T], device: str | None = None) -> list[T]:
        """See `Fleet`."""
        return [self._on_loop(lambda loop: function(loop.shard))]

    def metrics(self) -> bytes:
        """If the loop does not answer, the last figures stand in, and `kalmq_ready` is 0."""
        try:
            self._last_report = self._on_loop(Loop.report)
            ready = self.status().ready
        except TimeoutError:
            ready = False
        report = Report.sum([self._last_report, self._own_report(ready)])
        return render(report, self._setup.config.metrics.devices)

    def _wait_for_store(self) -> bool:
        """Returns false if it is stopped first. The broker is left alone, as the session is the other's."""
        # Compiling now makes the takeover quick.
        self._setup.lanes({})
        while not self._stopping:
            try:
                self._store = self._resources.enter_context(open_store(self._config.store))
            except (StoreInUse, StoreUnavailable) as error:
                self._stands_by = isinstance(error, StoreInUse)
                cause = "Another kalmq has the store." if self._stands_by else error
                if self._problems != (problems := [f"On standby. {cause}"]):
                    log.info("%s", *problems)
                    self._set_problems(problems)
                time.sleep(_STANDBY_S)
            else:
                self._stands_by = False
                self._set_problems(["Starting."])
                return True
        return False

    def _turn_until_stopped(self, loop: Loop) -> None:
        next_status = 0.0
        while not self._stopping:
            now = self._last_turn = time.monotonic()
            if now >= next_status or self._problems:
                next_status = now + _STATUS_S
                self._set_problems(loop.problems())
            if self._reload_wanted or self._reloading:
                self._advance_reload(loop)
            self._questions.answer(loop)
            loop.turn()

    def _set_problems(self, problems: list[str]) -> None:
        self._problems = problems
        if problems:
            self.ready.clear()
        elif not self.ready.is_set():
            self.ready.set()

    def _wake(self) -> None:
        if (loop := self._loop) is not None:
            loop.link.wake()

    def _on_loop(self, function: Callable[[Loop], T]) -> T:
        if self._loop is None or not self.status().alive:
            raise TimeoutError
        return self._questions.ask(function)

    def _advance_reload(self, loop: Loop) -> None:
        if self._reloading is None and self._reload_wanted:
            (load, self._on_reloaded), self._reload_wanted = self._reload_wanted, None
            self._reloading = Future()
            prepare = partial(self._prepare, load, dict(loop.shard.lanes), self._reloading)
            threading.Thread(target=prepare, name="kalmq-reload", daemon=True).start()
        elif self._reloading is not None and self._reloading.done():
            error = self._reloading.exception()
            if error is not None or self._switch(loop, *self._reloading.result()):
                self._reloading = None
                self._note_reload(error)

    def _prepare(
        self,
        load: Callable[[], Config],
        running: dict[str, Lane],
        result: Future[tuple[Setup, dict[str, Lane]]],
    ) -> None:
        try:
            setup = Setup(self._keep_fixed_settings(load()))
            result.set_result((setup, setup.lanes(running)))
        except Exception as error:
            result.set_exception(error)
        self._wake()

    def _switch(self, loop: Loop, setup: Setup, lanes: dict[str, Lane]) -> bool:
        # Moving a large fleet to new engines takes long, and is no reason to be restarted.
        self._last_turn = None
        self._set_problems(["Reloading."])
        if not loop.reconfigure(setup, lanes):
            self._set_problems(loop.problems())
            return False
        self._setup = setup
        setup.warn()
        self._web.token = setup.token
        if self._on_reloaded:
            self._on_reloaded(setup.config)
        gc.unfreeze()
        gc.collect()
        gc.freeze()
        self._set_problems(loop.problems())
        log.info("The configuration is reloaded.")
        return True
