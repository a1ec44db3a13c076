"""Brokers for tests and benchmarks, each on loopback and a free port."""

import contextlib
import functools
import getpass
import signal
import subprocess
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from tests.support.needs import find_program, free_port, is_listening, wait_until

SETTINGS = """\
allow_anonymous true
max_queued_messages 1000000
max_inflight_messages 1000
set_tcp_nodelay true
"""
"""What docs/operations.md recommends against loss and delay. Later lines override these."""


@dataclass(frozen=True)
class Address:
    host: str
    port: int

    @property
    def url(self) -> str:
        return f"mqtt://{self.host}:{self.port}"


class Server:
    """A broker as a child process, which can be stopped and started again on the same port."""

    host = "127.0.0.1"
    start_timeout = 30.0

    def __init__(self, directory: Path) -> None:
        self.directory = Path(directory)
        self.directory.mkdir(parents=True, exist_ok=True)
        self.port = free_port()
        self.url = f"mqtt://{self.host}:{self.port}"
        self.command: list[str] = []
        self.environment: dict[str, str] | None = None
        self.process: subprocess.Popen | None = None

    def start(self) -> Self:
        with (self.directory / "broker.log").open("ab") as log:
            self.process = subprocess.Popen(self.command, stdout=log, stderr=log, env=self.environment)
        wait_until(lambda: self.process.poll() is not None or is_listening(self.port), self.start_timeout)
        assert self.process.poll() is None, self.log()
        return self

    def stop(self) -> None:
        if self.process:
            self.process.terminate()
            self.process.send_signal(signal.SIGCONT)
            try:
                self.process.wait(30)
            finally:
                self.process.kill()
            self.process = None

    @contextlib.contextmanager
    def paused(self) -> Iterator[None]:
        self.process.send_signal(signal.SIGSTOP)
        try:
            yield
        finally:
            self.process.send_signal(signal.SIGCONT)

    def restart(self) -> None:
        self.stop()
        self.start()

    def log(self) -> str:
        return (self.directory / "broker.log").read_text(errors="replace")

    def __enter__(self) -> Self:
        return self.start()

    def __exit__(self, *exception: object) -> None:
        self.stop()


class Mosquitto(Server):
    """`settings` are further lines of mosquitto.conf, and may add listeners."""

    def __init__(self, directory: Path, settings: str = "", *, persistent: bool = False) -> None:
        super().__init__(directory)
        self.persistent = persistent
        self.command = [
            find_program("mosquitto") or "mosquitto",
            "-c",
            str(self.directory / "mosquitto.conf"),
        ]
        self.configure(settings)

    def configure(self, settings: str) -> None:
        """Takes effect at the next start."""
        # Started as root, it would become a user who cannot read the test's files.
        lines = [f"user {getpass.getuser()}", f"listener {self.port} {self.host}", SETTINGS, settings]
        if self.persistent:
            lines += ["persistence true", f"persistence_location {self.directory}/"]
        (self.directory / "mosquitto.conf").write_text("\n".join(lines) + "\n")


@functools.cache
def docker_answers() -> bool:
    try:
        import docker

        with contextlib.closing(docker.from_env(timeout=3)) as client:
            return client.ping()
    except Exception:
        return False


@contextlib.contextmanager
def any_broker(directory: Path) -> Iterator[Address]:
    """Mosquitto in a container if a Docker engine answers, else an installed one, else the embedded one."""
    if docker_answers():
        from testcontainers.community.mqtt import MosquittoContainer

        directory.mkdir(parents=True, exist_ok=True)
        settings = directory / "mosquitto.conf"
        settings.write_text(f"listener 1883\nlog_dest stdout\n{SETTINGS}")
        container = MosquittoContainer("eclipse-mosquitto:2")
        try:
            container.start(str(settings))
            yield Address(container.get_container_host_ip(), int(container.get_exposed_port(1883)))
        finally:
            container.stop()
        return
    from kalmq.transport.embedded import EmbeddedBroker

    with Mosquitto(directory) if find_program("mosquitto") else EmbeddedBroker() as broker:
        yield Address(broker.host, broker.port)
