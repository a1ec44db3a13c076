"""The daemon's life: start, answering other threads, reloading, and the end."""

import contextlib
import gc
import logging
import threading
import time
from collections import Counter, deque
from collections.abc import Callable
from concurrent.futures import Future
from functools import partial
from importlib.metadata import version
from typing import Any, TypeVar

from kalmq.config.errors import ConfigError
from kalmq.config.schema import Config
from kalmq.daemon.loop import Loop
from kalmq.daemon.setup import Setup
from kalmq.shard.lane import Lane
from kalmq.shard.report import Report
from kalmq.shard.shard import Shard
from kalmq.store.opening import open_store
from kalmq.web.fleet import Fleet, Status
from kalmq.web.metrics import render
from kalmq.web.server import WebServer

T = TypeVar("T")

STALLED_AFTER_S = 10.0
_ANSWER_S = 4.0
_STATUS_S = 0.05

log = logging.getLogger(__name__)


class Daemon:
    """`run` blocks on one thread. Everything else may be called from any thread, or from a signal handler."""

    def __init__(self, config: Config) -> None:
        """Check the configuration, and take the store and the ports. Raises `ConfigError` or `OSError`."""
        self.ready = threading.Event()
        self._setup = Setup(config)
        self._loop: Loop | None = None
        self._stopping = False
        self._problems = ["Starting."]
        self._last_turn: float | None = None
        self._questions: deque[tuple[Callable[[Loop], Any], Future[Any]]] = deque()
        self._reload_wanted: tuple[Callable[[], Config], Callable[[Config], None] | None] | None = None
        self._reloading: Future[tuple[Setup, dict[str, Lane]]] | None = None
        self._on_reloaded: Callable[[Config], None] | None = None
        self._reloads = Counter({"ok": 0, "failed": 0})
        self._config_valid = True
        self._last_report = Report()
        self._version = version("kalmq")
        with contextlib.ExitStack() as stack:
            self._store = stack.enter_context(open_store(config.store))
            self._web = WebServer(config.http.address, self._setup.token, self, self.metrics)
            stack.callback(self._web.close)
            if (address := config.mqtt.address).scheme == "embedded":
                from kalmq.transport.embedded import EmbeddedBroker

                broker = stack.enter_context(EmbeddedBroker(address.port, address.host))
                self._setup.config = _with_url(config, f"embedded://{broker.url.removeprefix('mqtt://')}")
                log.info("The embedded broker listens on %s.", broker.url)
            self._resources = stack.pop_all()
        self._started_with = config
        self.http_url = self._web.url

    @property
    def fleet(self) -> Fleet:
        return self

    @property
    def running(self) -> bool:
        """The models are compiled and the state is loaded."""
        return self._loop is not None

    def run(self) -> None:
        """Until `stop`. Raises `StoreError` if the store is damaged or taken over."""
        with self._resources:
            log.info("kalmq %s. Metrics, health and the live page are on %s.", self._version, self.http_url)
            if not self._web.private and self._web.token is None:
                log.warning("The page and /api are closed: beyond loopback they need http.token.")
            loop = Loop(self._setup, self._store)
            try:
                for name, engine in loop.shard.engines.items():
                    log.info("%s: %d devices restored from %s.", name, len(engine), self._store.name)
                # The compilers leave so many objects that a full collection would hold the loop for 0.1 s.
                gc.freeze()
                self._loop = loop
                self._turn_until_stopped(loop)
                self._set_problems(["Stopping."])
                loop.finish()
                log.info("Stopped.")
            finally:
                self._loop = None
                self._set_problems(["Stopped."])
                loop.close()

    def stop(self) -> None:
        self._stopping = True
        self._wake()

    def reload(self, load: Callable[[], Config], then: Callable[[Config], None] | None = None) -> None:
        """Switch to the configuration that `load` gives, if it is valid, and tell `then`. Fusing goes on
        while it is checked and compiled."""
        self._reload_wanted = load, then
        self._wake()

    def status(self) -> Status:
        if self._last_turn is not None and (stalled := time.monotonic() - self._last_turn) > STALLED_AFTER_S:
            return Status(False, [f"The loop has not turned for {stalled:.0f} s."])
        return Status(True, self._problems)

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
        own = Report(
            {("ready",): ready, ("build_info", self._version): 1, ("config_valid",): self._config_valid}
        )
        for result, count in self._reloads.items():
            own.add(("config_reloads_total", result), count)
        return render(Report.sum([self._last_report, own]), self._setup.config.metrics.devices)

    def _turn_until_stopped(self, loop: Loop) -> None:
        next_status = 0.0
        while not self._stopping:
            now = self._last_turn = time.monotonic()
            if now >= next_status or self._problems:
                next_status = now + _STATUS_S
                self._set_problems(loop.problems())
            if self._reload_wanted or self._reloading:
                self._advance_reload(loop)
            if self._questions:
                self._answer(loop)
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
        answer: Future[T] = Future()
        self._questions.append((function, answer))
        self._wake()
        try:
            return answer.result(_ANSWER_S)
        finally:
            answer.cancel()

    def _answer(self, loop: Loop) -> None:
        """One question a turn, so that a busy page cannot keep messages waiting."""
        function, answer = self._questions.popleft()
        if answer.set_running_or_notify_cancel():
            try:
                answer.set_result(function(loop))
            except Exception as error:
                answer.set_exception(error)
        if self._questions:
            loop.link.wake()

    def _advance_reload(self, loop: Loop) -> None:
        if self._reloading is None and self._reload_wanted:
            (load, self._on_reloaded), self._reload_wanted = self._reload_wanted, None
            self._reloading = Future()
            prepare = partial(self._prepare, load, dict(loop.shard.lanes), self._reloading)
            threading.Thread(target=prepare, name="kalmq-reload", daemon=True).start()
        elif self._reloading is not None and self._reloading.done():
            if (error := self._reloading.exception()) is not None:
                cause = error if isinstance(error, ConfigError) else repr(error)
                log.error("The new configuration is refused, and the old one goes on running: %s", cause)
            elif not self._switch(loop, *self._reloading.result()):
                return
            self._reloading = None
            self._config_valid = error is None
            self._reloads["ok" if error is None else "failed"] += 1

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

    def _keep_fixed_settings(self, config: Config) -> Config:
        first = self._started_with
        embedded = "embedded" in (config.mqtt.address.scheme, first.mqtt.address.scheme)
        for key, changed in (
            ("store", config.store != first.store),
            ("http.listen", config.http.listen != first.http.listen),
            ("mqtt.url", embedded and config.mqtt.url != first.mqtt.url),
        ):
            if changed:
                log.warning("%s has changed, which takes effect at the next start.", key)
        return _with_url(config, self._setup.config.mqtt.url) if embedded else config

    def _switch(self, loop: Loop, setup: Setup, lanes: dict[str, Lane]) -> bool:
        # Moving a large fleet to new engines takes long, and is no reason to be restarted.
        self._last_turn = None
        self._set_problems(["Reloading."])
        if not loop.reconfigure(setup, lanes):
            self._set_problems(loop.problems())
            return False
        self._setup = setup
        self._web.token = setup.token
        if self._on_reloaded:
            self._on_reloaded(setup.config)
        gc.unfreeze()
        gc.collect()
        gc.freeze()
        self._set_problems(loop.problems())
        log.info("The configuration is reloaded.")
        return True


def _with_url(config: Config, url: str) -> Config:
    return config.model_copy(update={"mqtt": config.mqtt.model_copy(update={"url": url})})
