"""Starts the demo's parts, keeps its table fresh, and stops them again."""

import contextlib
import logging
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from dataclasses import replace
from threading import Thread
from typing import TypeVar

from rich.console import Console
from rich.live import Live
from rich.progress import Progress, SpinnerColumn, TimeElapsedColumn

from kalmq.daemon.daemon import Daemon
from kalmq.demo import scenario
from kalmq.demo.playback import connected, play
from kalmq.demo.scoreboard import Scoreboard
from kalmq.models.resolve import resolve
from kalmq.tools.simulate.traffic import Traffic
from kalmq.transport.embedded import EmbeddedBroker
from kalmq.transport.link import Link
from kalmq.web.api.routes import Api

T = TypeVar("T")

_ESTIMATES = f"fused/{scenario.FILTER}/+"
_TERMINAL_REFRESH_S, _LOG_REFRESH_S = 1.0, 10.0
_STARTING = """\
The first start compiles the filter to machine code, which takes some
seconds. Later starts reuse it.
"""
_INTRODUCTION = """\
Simulated rovers report odometry, GPS, beacon ranges and a compass. Their
messages come late, twice and sometimes wrong, and kalmq fuses them.

  Live page      {http}/
  Metrics        {http}/metrics
  Estimates      mosquitto_sub -h {broker.host} -p {broker.port} -t '{topic}' -v
  Configuration  {file}

Errors are RMS distances from the true position: of the GPS, and of kalmq.
The condition says whether the sensors are well, and the fit whether the model
explains their readings. Ctrl-C stops the demo.
"""

log = logging.getLogger(__name__)


def run_demo(*, devices: int, duration: float, seed: int, mqtt_port: int, http_port: int) -> None:
    # The introduction says all that the parts would about their start.
    logging.getLogger("kalmq").setLevel(logging.WARNING)
    log.setLevel(logging.INFO)
    print(_STARTING, file=sys.stderr)
    with contextlib.ExitStack() as stack:
        broker = _on_free_port(lambda port: EmbeddedBroker(port).start(), mqtt_port)
        stack.callback(broker.stop)
        daemon = _on_free_port(lambda port: Daemon(scenario.configuration(broker.url, port)), http_port)
        ended = stack.enter_context(_running(daemon))
        config = scenario.configuration(broker.url, http_port)
        link = stack.enter_context(connected(config.mqtt, [_ESTIMATES]))
        places = {
            "http": daemon.http_url,
            "broker": broker,
            "topic": _ESTIMATES,
            "file": scenario.CONFIG_FILE,
        }
        print(_INTRODUCTION.format(**places), flush=True)

        plan = replace(scenario.plan(devices, seed), start_ns=time.time_ns() // 1000 * 1000)
        traffic = Traffic([(resolve(config)[scenario.FILTER], plan)])
        board = Scoreboard(plan.ids, Api(daemon))
        _watch(traffic, link, duration, board, ended)


def _on_free_port(start: Callable[[int], T], port: int) -> T:
    try:
        return start(port)
    except OSError:
        if not port:
            raise
        log.info("Port %d is not free, so the demo takes another.", port)
        return start(0)


@contextlib.contextmanager
def _running(daemon: Daemon) -> Iterator[Future[None]]:
    """The daemon on a thread, once it is ready. The future holds whatever ended it."""
    ended: Future[None] = Future()

    def run() -> None:
        try:
            daemon.run()
            ended.set_result(None)
        except Exception as error:
            ended.set_exception(error)

    thread = Thread(target=run, name="kalmq-daemon", daemon=True)
    thread.start()
    try:
        with _stopwatch("Starting"):
            while not daemon.ready.wait(0.1):
                if ended.done():
                    ended.result()
        yield ended
    finally:
        daemon.stop()
        # A compilation cannot be interrupted, and there is nothing to save.
        thread.join(10 if daemon.ready.is_set() else 0)


@contextlib.contextmanager
def _stopwatch(text: str) -> Iterator[None]:
    """On a terminal, a sign of life while nothing else is printed."""
    console = Console(stderr=True)
    columns = SpinnerColumn(), text, TimeElapsedColumn()
    with Progress(*columns, console=console, transient=True, disable=not console.is_terminal) as progress:
        progress.add_task(text)
        yield


def _watch(traffic: Traffic, link: Link, duration: float, board: Scoreboard, ended: Future[None]) -> None:
    console = Console(highlight=False, width=None if sys.stdout.isatty() else 100)
    interval = _TERMINAL_REFRESH_S if console.is_terminal else _LOG_REFRESH_S
    started = shown = time.monotonic()
    with (
        contextlib.suppress(KeyboardInterrupt),
        Live(console=console, auto_refresh=False, transient=True) as live,
    ):
        for published in play(traffic, link, duration):
            board.sent(published)
            _collect(link, board)
            if ended.done():
                ended.result()
            if (now := time.monotonic()) >= shown + interval and now < started + duration - 1:
                shown, table = now, board.render(now - started)
                if console.is_terminal:
                    live.update(table, refresh=True)
                else:
                    console.print(table, "")
    elapsed = min(duration, time.monotonic() - started)
    for _ in range(3):
        link.turn(0.1)
        _collect(link, board)
    console.print(board.render(elapsed))


def _collect(link: Link, board: Scoreboard) -> None:
    if link.inbox:
        batch = link.inbox.take(len(link.inbox), 1 << 30)
        link.complete(batch, [])
        board.heard(batch.messages.payloads)
