"""Fuse through other brokers, with a stop of the daemon in mid-stream.

python -m tests.benchmarks.durability.brokers [nats] [rabbitmq]
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any, Self

from tests.benchmarks.durability.common import TOLERANCE, Consumer, conclude
from tests.support.brokers import Server
from tests.support.carts import carts, drive, uninterrupted
from tests.support.clients import publish
from tests.support.daemon import DaemonProcess
from tests.support.needs import find_program, free_port


class Nats(Server):
    def __init__(self, directory: Path) -> None:
        super().__init__(directory)
        settings = self.directory / "nats.conf"
        settings.write_text(
            f'server_name: test\nlisten: "{self.host}:{free_port()}"\n'
            f'jetstream {{ store_dir: "{self.directory}" }}\nmqtt {{ listen: "{self.host}:{self.port}" }}\n'
        )
        self.command = [find_program("nats-server") or "nats-server", "-c", str(settings)]


class RabbitMq(Server):
    """Debian's, with all its files in the directory, and Erlang's port mapper as our own child."""

    start_timeout = 180.0

    def __init__(self, directory: Path) -> None:
        super().__init__(directory)
        (self.directory / "plugins").write_text("[rabbitmq_mqtt].\n")
        (self.directory / "rabbitmq.conf").write_text(
            f"listeners.tcp = none\nmqtt.listeners.tcp.1 = {self.host}:{self.port}\n"
            f"distribution.listener.interface = {self.host}\n"
        )
        self.command = ["/usr/lib/rabbitmq/bin/rabbitmq-server"]
        self.environment = os.environ | {
            "HOME": str(self.directory),
            "ERL_EPMD_ADDRESS": self.host,
            "ERL_EPMD_PORT": str(free_port()),
            "RABBITMQ_NODENAME": "test@localhost",
            "RABBITMQ_DIST_PORT": str(free_port()),
            "RABBITMQ_CONFIG_FILE": str(self.directory / "rabbitmq.conf"),
            "RABBITMQ_ENABLED_PLUGINS_FILE": str(self.directory / "plugins"),
            "RABBITMQ_MNESIA_BASE": str(self.directory / "data"),
            "RABBITMQ_LOG_BASE": str(self.directory / "log"),
        }

    def start(self) -> Self:
        self._mapper = subprocess.Popen(["epmd"], env=self.environment)
        try:
            return super().start()
        except BaseException:
            self.stop()
            raise

    def stop(self) -> None:
        try:
            super().stop()
        finally:
            self._mapper.terminate()
            self._mapper.wait()


BROKERS = {"nats": Nats, "rabbitmq": RabbitMq}


def run(
    directory: Path, name: str, devices: int = 20, each: int = 150, kind: type = DaemonProcess
) -> dict[str, Any]:
    messages = drive(devices, each)
    half = len(messages) // 2
    with (
        BROKERS[name](directory / "broker") as broker,
        Consumer(broker) as consumer,
        kind(directory / "daemon", broker.url, carts()) as daemon,
    ):
        publish(broker, messages[:half])
        before = consumer.settle(uninterrupted(carts(), messages[:half]))
        daemon.kill()
        publish(broker, messages[half:])
        daemon.start()
        after = consumer.settle(uninterrupted(carts(), messages))
        return {
            "messages": len(messages),
            "largest difference": max(before, after),
            "ready": daemon.ready,
            "faults": daemon.metric("kalmq_mqtt_faults_total"),
        }


def passed(figures: dict[str, Any]) -> bool:
    return figures["largest difference"] <= TOLERANCE and figures["ready"] and not figures["faults"]


if __name__ == "__main__":
    results = {}
    for broker_name in sys.argv[1:] or BROKERS:
        with tempfile.TemporaryDirectory() as temporary:
            results[broker_name] = run(Path(temporary), broker_name)
    conclude(results, all(map(passed, results.values())))
