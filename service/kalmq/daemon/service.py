"""What the daemon and the cluster's coordinator share: the store, the ports, stopping and reloading."""

import contextlib
import logging
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable
from importlib.metadata import version

from kalmq.config.errors import ConfigError
from kalmq.config.schema import Config
from kalmq.shard.report import Report
from kalmq.store.opening import open_store
from kalmq.web.fleet import Fleet
from kalmq.web.server import WebServer

log = logging.getLogger(__name__)


class Service(Fleet, ABC):
    """`run` blocks on one thread. Everything else may be called from any thread, or from a signal handler."""

    def __init__(self, config: Config, token: str | None, *, standby: bool = False) -> None:
        """Take the ports, and unless on `standby` the store. Raises `ConfigError` or `OSError`."""
        self.running = False
        """Stopping is now more than leaving."""
        self._config = self._first = config
        self._stopping = self._stands_by = False
        self._last_turn: float | None = None
        self._reload_wanted: tuple[Callable[[], Config], Callable[[Config], None] | None] | None = None
        self._reloads, self._config_valid = Counter({"ok": 0, "failed": 0}), True
        self._version = version("kalmq")
        with contextlib.ExitStack() as stack:
            if not standby:
                self._store = stack.enter_context(open_store(config.store))
            self._web = WebServer(config.http.address, token, self, self.metrics)
            stack.callback(self._web.close)
            if (address := config.mqtt.address).scheme == "embedded":
                from kalmq.transport.embedded import EmbeddedBroker

                url = stack.enter_context(EmbeddedBroker(address.port, address.host)).url
                self._config = _with(config, config.store, url.replace("mqtt", "embedded", 1))
                log.info("The embedded broker listens on %s.", url)
            self._resources = stack.pop_all()
        self.http_url = self._web.url

    @abstractmethod
    def run(self) -> None: ...

    @abstractmethod
    def metrics(self) -> bytes: ...

    @abstractmethod
    def _wake(self) -> None: ...

    def stop(self) -> None:
        self._stopping = True
        self._wake()

    def reload(self, load: Callable[[], Config], then: Callable[[Config], None] | None = None) -> None:
        """Switch to the configuration that `load` gives, if it is valid, and tell `then`."""
        self._reload_wanted = load, then
        self._wake()

    def _greet(self) -> None:
        log.info("kalmq %s. Metrics, health and the live page are on %s.", self._version, self.http_url)
        if not self._web.private and self._web.token is None:
            log.warning("The page and /api are closed: beyond loopback they need http.token.")

    def _own_report(self, ready: bool) -> Report:
        report = Report({("config_reloads_total", key): count for key, count in self._reloads.items()})
        report.values |= {
            ("ready",): ready,
            ("standby",): self._stands_by,
            ("config_valid",): self._config_valid,
        }
        report.add(("build_info", self._version), 1)
        return report

    def _note_reload(self, error: BaseException | None) -> None:
        if error is not None:
            cause = error if isinstance(error, ConfigError | OSError) else repr(error)
            log.error("The new configuration is refused, and the old one goes on running: %s", cause)
        self._config_valid = error is None
        self._reloads["ok" if error is None else "failed"] += 1

    def _keep_fixed_settings(self, config: Config) -> Config:
        first = self._first
        embedded = "embedded" in (config.mqtt.address.scheme, first.mqtt.address.scheme)
        fixed = {
            "store": config.store != first.store,
            "http.listen": config.http.listen != first.http.listen,
            "mqtt.url": embedded and config.mqtt.url != first.mqtt.url,
        }
        for key in filter(fixed.get, fixed):
            log.warning("%s has changed, which takes effect at the next start.", key)
        return _with(config, first.store, (self._config if embedded else config).mqtt.url)


def _with(config: Config, store: str, url: str) -> Config:
    return config.model_copy(update={"store": store, "mqtt": config.mqtt.model_copy(update={"url": url})})
