"""A real Prometheus scrapes the demo, with the shipped configuration, rules and dashboards."""

import json
import math
import re
import shutil
import subprocess
from pathlib import Path
from urllib.parse import urlencode
from urllib.request import ProxyHandler, build_opener

import pytest

from tests.support.demo import DemoProcess
from tests.support.needs import free_port, is_listening, require_program, wait_until

pytestmark = pytest.mark.slow

DEPLOY = Path(__file__).parents[2] / "deploy"
VARIABLES = {"$__rate_interval": "1m", "$filter": "rovers", "$device": "rover-1", "$state": "x"}
DASHBOARDS = [json.loads(path.read_text()) for path in sorted((DEPLOY / "grafana/dashboards").iterdir())]
QUERIES = {
    f"{board['uid']}: {panel['title']}: {target['refId']}": target["expr"]
    for board in DASHBOARDS
    for panel in board["panels"]
    for target in panel["targets"]
}


def fetch(url):
    with build_opener(ProxyHandler({})).open(url, timeout=30) as response:
        return response.read()


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    with DemoProcess(tmp_path_factory.mktemp("demo"), "--devices=3", "--duration=10m") as running:
        yield running


@pytest.fixture(scope="module")
def ask(request, tmp_path_factory):
    """Calls the API of a Prometheus that has seen the demo's sensors get their verdicts."""
    program = require_program("prometheus")
    target = request.getfixturevalue("demo").url.removeprefix("http://")
    directory, port = tmp_path_factory.mktemp("prometheus"), free_port()
    shutil.copy(DEPLOY / "prometheus/alerts.yml", directory)
    config = (DEPLOY / "prometheus/prometheus.yml").read_text()
    (directory / "prometheus.yml").write_text(config.replace("kalmq:9464", target).replace("15s", "1s"))
    options = ["--config.file=prometheus.yml", "--storage.tsdb.path=data", "--log.level=warn"]
    process = subprocess.Popen([program, *options, f"--web.listen-address=127.0.0.1:{port}"], cwd=directory)

    def call(route, **query):
        return json.loads(fetch(f"http://127.0.0.1:{port}/api/v1/{route}?{urlencode(query)}"))["data"]

    def has_verdicts():
        try:
            return call("query", query="count_over_time((kalmq_sensors_tested > 0)[1m:1s]) > 3")["result"]
        except OSError:
            return False

    try:
        wait_until(lambda: is_listening(port), 60, "Prometheus")
        wait_until(has_verdicts, 120, "the demo's first verdicts")
        yield call
    finally:
        process.kill()
        process.wait()


def filled(expression):
    return re.sub(r"\$\w+", lambda name: VARIABLES[name[0]], expression)


@pytest.mark.parametrize("name", QUERIES)
def test_dashboard_query_returns_data(ask, name):
    result = ask("query", query=filled(QUERIES[name]))["result"]
    assert any(math.isfinite(float(series["value"][1])) for series in result), QUERIES[name]


def test_dashboard_variables_offer_the_demos_names(ask):
    variables = [
        each for board in DASHBOARDS for each in board["templating"]["list"] if each["type"] == "query"
    ]
    assert len(variables) == 4
    for variable in variables:
        series, label = re.fullmatch(r"label_values\((.+), (\w+)\)", variable["query"]).groups()
        assert VARIABLES[f"${variable['name']}"] in ask(
            f"label/{label}/values", **{"match[]": filled(series)}
        )


def test_alerts_read_only_metrics_that_exist_and_none_fires(ask):
    rules = [rule for group in ask("rules")["groups"] for rule in group["rules"]]
    assert {rule["health"] for rule in rules} == {"ok"}
    used = {name for rule in rules for name in re.findall(r"kalmq[_:][\w:]+", rule["query"])}
    assert used - set(ask("label/__name__/values")) == set()
    assert [rule["name"] for rule in rules if rule.get("state") == "firing"] == []


def test_promtool_passes_the_metrics(ask, demo):
    metrics = fetch(f"{demo.url}/metrics")
    assert b"kalmq_device_nis_mean{" in metrics
    result = subprocess.run(
        [require_program("promtool"), "check", "metrics"], input=metrics, capture_output=True
    )
    assert (result.returncode, result.stderr) == (0, b"")
