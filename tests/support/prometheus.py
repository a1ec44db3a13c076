"""A real Prometheus with the shipped configuration and rules, which scrapes every second."""

import contextlib
import json
import re
import subprocess
from pathlib import Path
from urllib.parse import urlencode
from urllib.request import ProxyHandler, build_opener

from tests.support.needs import free_port, require_program, wait_until

DEPLOY = Path(__file__).parents[2] / "deploy"


def fetch(url):
    with build_opener(ProxyHandler({})).open(url, timeout=30) as response:
        return response.read()


def _is_ready(url):
    try:
        return fetch(f"{url}/-/ready")
    except OSError:
        return False


@contextlib.contextmanager
def prometheus(directory, target_url, *, hurried=False):
    """Gives a function that calls its API. If `hurried`, an alert waits a second for each of its minutes."""
    rules, port = (DEPLOY / "prometheus/alerts.yml").read_text(), free_port()
    (directory / "alerts.yml").write_text(re.sub(r"(for: \d+)m", r"\1s", rules) if hurried else rules)
    config = (DEPLOY / "prometheus/prometheus.yml").read_text().replace("15s", "1s")
    (directory / "prometheus.yml").write_text(
        config.replace("kalmq:9464", target_url.removeprefix("http://"))
    )
    options = ["--config.file=prometheus.yml", "--storage.tsdb.path=data", "--log.level=warn"]
    command = [require_program("prometheus"), *options, f"--web.listen-address=127.0.0.1:{port}"]
    url, process = f"http://127.0.0.1:{port}", subprocess.Popen(command, cwd=directory)
    try:
        wait_until(lambda: _is_ready(url), 60, "Prometheus")
        yield lambda route, **query: json.loads(fetch(f"{url}/api/v1/{route}?{urlencode(query)}"))["data"]
    finally:
        process.kill()
        process.wait()
