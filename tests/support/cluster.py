"""Ray and `kalmq cluster` under test. Both refuse to start where there is a route out."""

import os
import re
import secrets
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any, Self

from tests.support.daemon import COMPILE_TIMEOUT_S, DaemonProcess
from tests.support.hosts import Host
from tests.support.needs import find_program, wait_until

HEALTH_CHECKS = {
    "RAY_health_check_period_ms": "1000",
    "RAY_health_check_timeout_ms": "2000",
    "RAY_health_check_failure_threshold": "4",
}
"""As in deploy/kuberay. They decide how soon a lost node is given up."""


def sealed_environment(scratch: Path) -> dict[str, str]:
    routes = subprocess.check_output([find_program("ip"), "route"], text=True)
    assert all(line.startswith("192.0.2.0/30 dev cable") for line in routes.splitlines()), routes
    kept = {key: value for key, value in os.environ.items() if not re.search("^RAY_|_PROXY$", key.upper())}
    return kept | {"RAY_USAGE_STATS_ENABLED": "0", "RAY_TMPDIR": str(scratch)}


def scratch_folder() -> tempfile.TemporaryDirectory:
    """Ray puts sockets in it, whose paths must be short."""
    return tempfile.TemporaryDirectory(prefix="ray-", dir="/tmp", ignore_cleanup_errors=True)


class RayNodes:
    """A head and a worker node, with token authentication."""

    def __init__(self, head: Host, worker: Host, scratch: Path) -> None:
        self.head, self.worker = head, worker
        self.address = f"{head.address}:6379"
        self.settings = {"RAY_AUTH_MODE": "token", "RAY_AUTH_TOKEN": secrets.token_hex(16), **HEALTH_CHECKS}
        self._scratch = scratch

    def start_head(self) -> None:
        self._start(self.head, "--head", "--port=6379", "--include-dashboard=false", "--disable-usage-stats")

    def start_worker(self) -> None:
        self._start(self.worker, f"--address={self.address}")

    def _start(self, host: Host, *options: str) -> None:
        command = [Path(sys.executable).with_name("ray"), "start", *options, "--num-cpus=1"]
        command += [f"--node-ip-address={host.address}", f"--object-store-memory={128 << 20}"]
        with host.entered(), (self._scratch / "start.log").open("w+") as log:
            environment = sealed_environment(self._scratch) | self.settings
            code = subprocess.call(command, env=environment, stdout=log, stderr=log, timeout=300)
        assert code == 0, (self._scratch / "start.log").read_text()


class ClusterProcess(DaemonProcess):
    """`kalmq cluster`. Without `nodes` it starts a Ray of its own."""

    def __init__(
        self,
        directory: Path,
        broker_url: str,
        config: dict[str, Any],
        scratch: Path,
        nodes: RayNodes | None = None,
        **options: int,
    ) -> None:
        super().__init__(directory, broker_url, config)
        self.options: dict[str, Any] = options | ({"address": nodes.address} if nodes else {})
        self.settings = dict(nodes.settings) if nodes else {}
        self._scratch = scratch

    def start(self, *, wait: bool = True) -> Self:
        command = [sys.executable, "-m", "kalmq", "cluster", str(self.config_path)]
        command += [
            f"--{key}" if value is True else f"--{key}={value}" for key, value in self.options.items()
        ]
        environment = sealed_environment(self._scratch) | self.settings
        with (self.directory / "kalmq.log").open("ab") as log:
            self.process = subprocess.Popen(
                command, stdout=log, stderr=log, env=environment, cwd=self.directory
            )
        if wait:
            self.wait_ready(COMPILE_TIMEOUT_S)
        return self

    def actors(self) -> dict[str, tuple[str, int]]:
        """By name, the node and the process id that the log gave last."""
        found = re.findall(r"((?:shard|ingress) \d+) [a-z, ]*runs on ([\d.]+), process (\d+)", self.log())
        return {name: (node, int(pid)) for name, node, pid in found}

    def wait_for_line(self, text: str, timeout: float = 120.0) -> None:
        wait_until(lambda: text in self.log(), timeout, f'"{text}" in the log')
