"""The daemon under test: `kalmq run` as a child process, or the same on a thread."""

import http.client
import json
import signal
import subprocess
import sys
import threading
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Self

from prometheus_client.parser import text_string_to_metric_families

from kalmq.config.loader import load_config, parse_yaml
from tests.support.needs import free_port, wait_until

COMPILE_TIMEOUT_S = 600.0
"""A first start compiles the kernels."""


class DaemonProcess:
    """The configuration is YAML text or plain data; the broker, a port and a store are filled in."""

    def __init__(
        self,
        directory: Path,
        broker_url: str,
        config: str | dict[str, Any],
        *,
        wrapper: Sequence[str] = (),
        flags: Sequence[str] = (),
    ) -> None:
        self.directory = Path(directory)
        self.directory.mkdir(parents=True, exist_ok=True)
        self.port = free_port()
        self.url = f"http://127.0.0.1:{self.port}"
        self.config_path = self.directory / "kalmq.yaml"
        self.store_path = self.directory / "kalmq.db"
        self.process: subprocess.Popen | None = None
        self._broker_url = broker_url
        self._wrapper, self._flags = wrapper, flags
        self.configure(config)

    def configure(self, config: str | dict[str, Any]) -> None:
        """Write the configuration file, for the next start or SIGHUP."""
        data = parse_yaml(config, name="test")[0] if isinstance(config, str) else dict(config)
        data["mqtt"] = data.get("mqtt", {}) | {"url": self._broker_url}
        data["http"] = data.get("http", {}) | {"listen": f"127.0.0.1:{self.port}"}
        data.setdefault("store", f"sqlite:///{self.store_path}")
        self.config_path.write_text(json.dumps(data, indent=1))

    def start(self, *, wait: bool = True) -> Self:
        command = [*self._wrapper, sys.executable, "-m", "kalmq", "run", str(self.config_path), *self._flags]
        with (self.directory / "kalmq.log").open("ab") as log:
            self.process = subprocess.Popen(command, stdout=log, stderr=log)
        if wait:
            self.wait_ready(COMPILE_TIMEOUT_S)
        return self

    def wait_ready(self, timeout: float = 60.0) -> None:
        wait_until(lambda: self.process.poll() is not None or self.ready, timeout, "/readyz")
        assert self.process.poll() is None, self.log()

    @property
    def pid(self) -> int:
        return self.process.pid

    @property
    def ready(self) -> bool:
        return self.get("/readyz")[0] == 200

    def get(self, path: str, headers: dict[str, str] | None = None) -> tuple[int, bytes]:
        """Status 0 stands for no answer."""
        connection = http.client.HTTPConnection("127.0.0.1", self.port, timeout=30)
        try:
            connection.request("GET", path, headers=headers or {})
            response = connection.getresponse()
            return response.status, response.read()
        except (OSError, http.client.HTTPException):
            return 0, b""
        finally:
            connection.close()

    def samples(self, name: str, **labels: str) -> list[Any]:
        lines = [line for line in self.get("/metrics")[1].decode().split("\n") if line.startswith(name)]
        families = text_string_to_metric_families("\n".join(lines) + "\n")
        found = (sample for family in families for sample in family.samples)
        return [sample for sample in found if sample.name == name and labels.items() <= sample.labels.items()]

    def metric(self, name: str, **labels: str) -> float:
        """The sum over the series that have these labels."""
        return sum(sample.value for sample in self.samples(name, **labels))

    def wait_until_none_waits(self, timeout: float) -> None:
        """A reading that waits its turn is acknowledged, but neither counted nor published yet."""
        wait_until(lambda: not self.metric("kalmq_queue_messages", queue="waiting"), timeout, "every reading")

    def log(self) -> str:
        return (self.directory / "kalmq.log").read_text(errors="replace")

    def reload(self) -> None:
        self.process.send_signal(signal.SIGHUP)

    def stop(self) -> int:
        """SIGTERM. Returns the exit code."""
        self.process.terminate()
        try:
            return self.process.wait(60)
        finally:
            self.kill()

    def kill(self) -> None:
        if self.process:
            self.process.kill()
            self.process.wait()

    def __enter__(self) -> Self:
        try:
            return self.start()
        except BaseException:
            self.kill()
            raise

    def __exit__(self, *exception: object) -> None:
        self.kill()


class DaemonThread(DaemonProcess):
    """Saves the cost of starting an interpreter. Its log is in pytest's `caplog`."""

    daemon = None

    def start(self, *, wait: bool = True) -> Self:
        from kalmq.daemon.daemon import Daemon

        self.daemon = Daemon(load_config(self.config_path))
        self._thread = threading.Thread(target=self.daemon.run, daemon=True)
        self._thread.start()
        if wait:
            self.wait_ready(COMPILE_TIMEOUT_S)
        return self

    def wait_ready(self, timeout: float = 60.0) -> None:
        wait_until(lambda: self.daemon.ready.is_set() or not self._thread.is_alive(), timeout, "readiness")
        assert self._thread.is_alive()

    def reload(self) -> None:
        self.daemon.reload(lambda: load_config(self.config_path))

    def stop(self) -> int:
        self.kill()
        return 0

    def kill(self) -> None:
        if self.daemon:
            self.daemon.stop()
            self._thread.join(60)
            assert not self._thread.is_alive()
