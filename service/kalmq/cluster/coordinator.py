"""The process of `kalmq cluster`: it holds the store's lock, serves HTTP and starts the actors.

No reading passes through it.
"""

import logging
import threading
import time
from collections import Counter
from collections.abc import Callable
from typing import TYPE_CHECKING, TypeVar

from kalmq.cluster.plan import INGRESSES_NOTE, Wishes, coordinator_mqtt, seats, why_one_ingress
from kalmq.cluster.runtime import ray_runtime
from kalmq.cluster.totals import Totals
from kalmq.config.schema import Config
from kalmq.daemon.service import Service
from kalmq.daemon.setup import Setup
from kalmq.shard.report import Report, Series
from kalmq.shard.shard import Shard
from kalmq.store.errors import StoreUnavailable
from kalmq.store.opening import is_networked
from kalmq.transport.link import Link
from kalmq.web.fleet import Status
from kalmq.web.metrics import render

if TYPE_CHECKING:
    from kalmq.cluster.crew import Crew

T = TypeVar("T")

_STALLED_AFTER_S = 30.0
_STORE_CHECK_S = 1.0
_STOP_S = {"ingress": 5.0, "shard": 10.0}

log = logging.getLogger(__name__)


class Coordinator(Service):
    """It must run on the main thread. A reload replaces all actors, and the broker keeps the messages."""

    def __init__(self, config: Config, wishes: Wishes) -> None:
        """Check the configuration, and take the store and the ports. Raises `ConfigError` or `OSError`."""
        if config.store == "memory":
            text = "a cluster's actors share their store. Use PostgreSQL, or on one machine SQLite."
            raise config.source.error(("store",), text)
        self._wishes = wishes
        self._crew: Crew | None = None
        self._phase: str | None = "Starting."
        self._counts: Counter[Series] = Counter()
        self._totals, self._scraping = Totals(), threading.Lock()
        self._store_bytes, self._store_problem = 0, ""
        self._next_store_check = 0.0
        self._seated: list[str] | None = None
        setup = Setup(config)
        setup.warn()
        super().__init__(config, setup.token)
        # It publishes the cluster's status, and learns whether the broker can share a subscription.
        self._link = Link(coordinator_mqtt(self._config.mqtt), config.limits, [])
        self._resources.callback(self._link.close)

    def run(self) -> None:
        """Until `stop`. Raises `OSError` if Ray cannot run the actors, or the store is damaged or taken."""
        self._greet()
        with self._resources, ray_runtime(self._wishes.address):
            self.running = True
            try:
                while not self._stopping:
                    if self._reload_wanted:
                        self._reload()
                    if self._crew is None and self._link.connected and not self._store_problem:
                        self._muster()
                    self._turn()
                self._disband("Stopping.")
                self._link.stop_intake()
                deadline = time.monotonic() + 1.0
                while self._link.connected and not self._link.delivered and time.monotonic() < deadline:
                    self._link.turn(0.05)
            finally:
                self._crew, self._phase, self._last_turn = None, "Stopping.", None
        log.info("Stopped.")

    def _wake(self) -> None:
        self._link.wake()

    def status(self) -> Status:
        if (last := self._last_turn) is not None and (stalled := time.monotonic() - last) > _STALLED_AFTER_S:
            return Status(False, [f"The coordinator's loop has not turned for {stalled:.0f} s."])
        own = [*filter(None, [self._phase, self._store_problem]), *self._link.problems()]
        actors = crew.status() if (crew := self._crew) else Status(True, [])
        return Status(actors.alive, own + actors.problems)

    def ask(self, function: Callable[[Shard], T], device: str | None = None) -> list[T]:
        """See `Fleet`."""
        if (crew := self._crew) is None:
            raise TimeoutError
        return crew.ask(function, device)

    def metrics(self) -> bytes:
        with self._scraping:
            found = crew.measure() if (crew := self._crew) else []
            report = self._totals.add_up({member.name: (member.role, figures) for member, figures in found})
            for member, figures in found:
                report.add(("cluster_actors", member.role), 1)
                report.add(("cluster_actors_up", member.role), figures is not None)
            for role in _STOP_S:
                report.add(("cluster_restarts_total", role), crew.restarts[role] if crew else 0)
            report.add(("store_bytes",), self._store_bytes)
            own = self._own_report(self.status().ready and all(figures for _, figures in found))
            report = Report.sum([report, own, Report({**self._counts})])
            for series, good in (
                ("mqtt_connected", self._link.connected),
                ("store_writable", not self._store_problem),
            ):
                report.values[series,] = min(report.values.get((series,), 1), good)
            return render(report, self._config.metrics.devices, self._totals)

    def _turn(self) -> None:
        now = self._last_turn = time.monotonic()
        wait = 0.1
        if (crew := self._crew) is not None:
            wait = crew.turn()
            if crew.dismiss_leavers():
                self._seated = [member.seat.client_id for member in crew.ingresses if member.seat]
        if now >= self._next_store_check:
            self._next_store_check = now + _STORE_CHECK_S
            self._check_store()
        self._link.turn(wait)

    def _check_store(self) -> None:
        """A new connection takes the lock again, or finds that another kalmq has it."""
        try:
            self._store.note(INGRESSES_NOTE)
            if self._seated is not None:
                self._store.write_notes({INGRESSES_NOTE: self._seated})
            self._store_bytes, self._store_problem, self._seated = self._store.database.size(), "", None
        except StoreUnavailable as error:
            self._store_problem = f"Store {error}"

    def _muster(self) -> None:
        from kalmq.cluster.crew import Crew

        config, wishes = self._config, self._wishes
        reason = why_one_ingress(config, self._link.can_share) if wishes.ingresses > 1 else None
        try:
            earlier = self._store.note(INGRESSES_NOTE, [])
            places = seats(config.mqtt.client_id, 1 if reason else wishes.ingresses, earlier)
            self._store.write_notes({INGRESSES_NOTE: [seat.client_id for seat in places]})
        except StoreUnavailable as error:
            self._store_problem = f"Store {error}"
            return
        if reason:
            log.warning("One ingress takes all the input, since %s.", reason)
        here = not is_networked(config.store) or config.mqtt.address.scheme == "embedded"
        if here and wishes.address:
            log.warning("All actors stay on this node. Others cannot reach SQLite or the embedded broker.")
        self._seated = None
        self._crew, self._phase = Crew(config, wishes, places, self._link.wake, here=here), None

    def _disband(self, phase: str) -> None:
        """The ingresses stop first, since they need the shards to finish what they hold."""
        self._phase = phase
        if (crew := self._crew) is None:
            return
        for role, patience_s in _STOP_S.items():
            members = [member for member in crew.members if member.role == role]
            for member in members:
                member.stopping = True
            deadline = time.monotonic() + patience_s
            while any(m.up and not m.state.done for m in members) and time.monotonic() < deadline:
                self._turn()
        with self._scraping:
            self._crew = None
            self._counts.update({("cluster_restarts_total", role): n for role, n in crew.restarts.items()})
        crew.kill()

    def _reload(self) -> None:
        assert self._reload_wanted
        (load, then), self._reload_wanted = self._reload_wanted, None
        try:
            config = self._keep_fixed_settings(load())
            token = Setup(config).token
        except Exception as error:
            self._note_reload(error)
            return
        self._disband("Reloading.")
        self._config, self._web.token = config, token
        self._link.reconfigure(coordinator_mqtt(config.mqtt), config.limits, [])
        self._note_reload(None)
        if then:
            then(config)
        log.info("The configuration is reloaded.")
