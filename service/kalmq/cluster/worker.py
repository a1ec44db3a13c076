"""What ingresses and shards have in common: a loop on a thread of its own, which others ask and instruct."""

import gc
import logging
import os
import threading
import time
import uuid
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self, TypeVar

import psutil

from kalmq.cluster.pacing import Limit, Progress
from kalmq.config.errors import ConfigError
from kalmq.config.schema import Config
from kalmq.daemon.holds import Holds
from kalmq.daemon.loop import STORE_RETRY_S, link_report
from kalmq.daemon.questions import Questions
from kalmq.shard.report import Report
from kalmq.store.errors import Fenced, StoreError, StoreUnavailable
from kalmq.throttle import Throttle
from kalmq.transport.link import Link

T = TypeVar("T")

_LAST_WORDS_S = 1.0
_MOST_LOG_LINES = 1000

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Orders:
    """From the coordinator, with each poll."""

    limit: Limit = field(default_factory=Limit)
    listening_since_ns: int | None = None
    """Since when messages can flow through the whole cluster."""
    behind: bool = False
    stop: bool = False


@dataclass(frozen=True)
class State:
    """The answer to a poll."""

    problems: tuple[str, ...] = ("Starting.",)
    started: bool = False
    flowing: bool = False
    """It is connected and subscribed, and its store works."""
    progress: Progress = field(default_factory=Progress)
    held: bool = False
    """It waits for a slower ingress."""
    behind: bool = False
    done: bool = False
    """It has stopped as ordered, or has left the shared subscription."""
    fatal: str | None = None
    """A fault that no restart will mend."""
    stalled_s: float = 0.0


class Answer(NamedTuple):
    life: str
    """Differs each time that the actor starts."""
    place: str
    state: State
    lines: list[tuple[str, int, str]]
    """Of the log: logger, level and text."""


class Measured(NamedTuple):
    life: str
    report: Report
    cpu_s: float
    memory_bytes: int


class Worker(ABC):
    """`poll`, `ask` and `measure` may be called from any thread."""

    link: Link

    def __init__(self, config: Config) -> None:
        self.config = config
        self.orders = Orders()
        self.store_problem: str | None = None
        self._life = uuid.uuid4().hex
        self._state = State()
        self._last_turn: float | None = None
        self._questions = Questions(self.wake)
        self._lines = _Lines()
        self._throttle = Throttle(log)

    @abstractmethod
    def prepare(self) -> None:
        """Open the store and make the link. It is called again after `StoreUnavailable`."""

    @abstractmethod
    def turn(self) -> None:
        """Wait for a moment at most, and do what there is to do."""

    @abstractmethod
    def observe(self, state: State) -> State:
        """Add what only this kind of worker knows."""

    @abstractmethod
    def report(self) -> Report: ...

    def start(self) -> None:
        """Takes over the process: its log, and after a failure its life."""
        logging.basicConfig(handlers=[self._lines], format="%(message)s", force=True)
        logging.captureWarnings(True)
        logging.getLogger("kalmq").setLevel(self.config.log.level.upper())
        threading.Thread(target=self._live, name="kalmq-loop", daemon=True).start()

    def poll(self, orders: Orders) -> Answer:
        changed, self.orders = orders != self.orders, orders
        if changed:
            self.wake()
        stalled_s = 0.0 if (last := self._last_turn) is None else time.monotonic() - last
        state = replace(self._state, stalled_s=stalled_s)
        return Answer(self._life, f"process {os.getpid()}", state, self._lines.take())

    def ask(self, function: Callable[[Self], T]) -> T:
        """Run a function between two turns. Raises `TimeoutError`."""
        if self._last_turn is None:
            raise TimeoutError
        return self._questions.ask(function)

    def measure(self) -> Measured:
        report = self.ask(Worker._full_report)
        return Measured(self._life, report, time.process_time(), psutil.Process().memory_info().rss)

    def wake(self, _: object = None) -> None:
        if self._last_turn is not None:
            self.link.wake()

    def store_failed(self, error: StoreUnavailable) -> None:
        self.store_problem = str(error)
        text = f"Nothing is acknowledged until the store works again. {error}"
        self._throttle.log("store", lambda: text, logging.ERROR)

    def store_works(self) -> None:
        if self.store_problem is not None:
            self.store_problem = None
            self._throttle.log("resumed", lambda: "The store works again.", logging.INFO)

    def _full_report(self) -> Report:
        report = Report.sum([self.report(), link_report(self.link)])
        report.add(("store_writable",), self.store_problem is None)
        self._holds.report(report)
        return report

    def _live(self) -> None:
        try:
            self._prepare_patiently()
            self._turn_until_done()
            return
        except Fenced as error:
            log.error("%s", error)
        except (ConfigError, StoreError) as error:
            self._state = replace(self._state, fatal=str(error))
            return
        except BaseException:
            log.exception("It failed, and starts again from the store.")
        finally:
            self._last_turn = None
        self._state = State(("Starting again.",), progress=self._state.progress)
        time.sleep(_LAST_WORDS_S)
        # Ray starts the actor again, unless it has been replaced already.
        os._exit(1)

    def _prepare_patiently(self) -> None:
        while True:
            try:
                self.prepare()
            except StoreUnavailable as error:
                self.store_failed(error)
                self._state = State((f"Store {error}",))
                time.sleep(STORE_RETRY_S)
            else:
                self.store_works()
                # Imports leave so many objects that a full collection would hold the loop.
                gc.freeze()
                return

    def _turn_until_done(self) -> None:
        self._holds = Holds(time.monotonic())
        while not self._state.done:
            self._last_turn = time.monotonic()
            self._questions.answer(self)
            self.turn()
            self._holds.turned(time.monotonic(), self.link.waiter.waited_s)
            problems = self.link.problems() + ([f"Store {self.store_problem}"] if self.store_problem else [])
            flowing = self.link.listening_since_ns is not None and self.store_problem is None
            self._state = self.observe(State(tuple(problems), started=True, flowing=flowing))


class _Lines(logging.Handler):
    """Keeps the log for the coordinator, which writes it in the configured format."""

    def __init__(self) -> None:
        super().__init__()
        self._lines: deque[tuple[str, int, str]] = deque(maxlen=_MOST_LOG_LINES)

    def emit(self, record: logging.LogRecord) -> None:
        self._lines.append((record.name, record.levelno, self.format(record)))

    def take(self) -> list[tuple[str, int, str]]:
        return [self._lines.popleft() for _ in range(len(self._lines))]
