"""A small MQTT 3.1.1 broker inside the process, for trying things out. It keeps nothing on disk."""

import asyncio
import contextlib
import logging
import socket
import threading
from concurrent.futures import Future
from typing import Self

_SHUTDOWN_S = 2.0


class EmbeddedBroker:
    """amqtt on a thread of its own. Port 0 takes a free one."""

    def __init__(self, port: int = 0, host: str = "127.0.0.1") -> None:
        self.host = host
        self.port = port
        self._thread: threading.Thread | None = None
        self._stopping: Future[None] = Future()

    @property
    def url(self) -> str:
        return f"mqtt://[{self.host}]:{self.port}" if ":" in self.host else f"mqtt://{self.host}:{self.port}"

    def start(self) -> Self:
        """Return once it listens. Raises `OSError` if the port is taken."""
        # amqtt wraps its own failure to bind, and cannot report the port that it was given.
        try:
            family = socket.AF_INET6 if ":" in self.host else socket.AF_INET
            with socket.create_server((self.host, self.port), family=family) as probe:
                self.port = probe.getsockname()[1]
        except OSError as error:
            raise OSError(
                error.errno,
                f"The embedded broker cannot listen on {self.host}:{self.port}. If a broker runs there, "
                f"set mqtt.url to {self.url}; otherwise choose a port: embedded://127.0.0.1:1884.",
            ) from None
        # It reports every client's departure, and each MQTT 5 attempt, as a fault.
        for name in ("amqtt", "transitions"):
            logging.getLogger(name).setLevel(logging.CRITICAL)
        started: Future[None] = Future()
        self._stopping = Future()
        self._thread = threading.Thread(
            target=lambda: asyncio.run(self._serve(started)), name="kalmq-broker", daemon=True
        )
        self._thread.start()
        started.result()
        return self

    def stop(self) -> None:
        if self._thread:
            self._stopping.set_result(None)
            self._thread.join(2 * _SHUTDOWN_S)
            self._thread = None

    def __enter__(self) -> Self:
        return self.start()

    def __exit__(self, *exception: object) -> None:
        self.stop()

    async def _serve(self, started: Future[None]) -> None:
        asyncio.get_running_loop().set_exception_handler(lambda loop, context: None)
        try:
            from amqtt.broker import Broker

            listener = {"type": "tcp", "bind": self.url.removeprefix("mqtt://")}
            plugins = {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}}
            broker = Broker({"listeners": {"default": listener}, "plugins": plugins})
            await broker.start()
        except Exception as error:
            started.set_exception(OSError(f"The embedded broker did not start: {error}"))
            return
        started.set_result(None)
        await asyncio.wrap_future(self._stopping)
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(broker.shutdown(), _SHUTDOWN_S)
