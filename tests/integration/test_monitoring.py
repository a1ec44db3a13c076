"""A real Prometheus scrapes the demo, with the shipped configuration, rules and dashboards."""

import json
import math
import re
import subprocess

import pytest

from tests.support.demo import DemoProcess
from tests.support.needs import require_program, wait_until
from tests.support.prometheus import DEPLOY, fetch, prometheus

pytestmark = pytest.mark.slow

VARIABLES = {"$__rate_interval": "1m", "$filter": "rovers", "$device": "rover-1", "$state": "x"}
SEEN = 'count_over_time(kalmq_device_condition{condition="stuck"}[1m]) > 3'
DASHBOARDS = [json.loads(path.read_text()) for path in sorted((DEPLOY / "grafana/dashboards").iterdir())]
QUERIES = {
    f"{board['uid']}: {panel['title']}: {target['refId']}": target["expr"]
    for board in DASHBOARDS
    for panel in board["panels"]
    for target in panel["targets"]
}


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    with DemoProcess(tmp_path_factory.mktemp("demo"), "--devices=6", "--duration=10m") as running:
        yield running


@pytest.fixture(scope="module")
def ask(request, tmp_path_factory):
    """Calls the API of a Prometheus that has seen the demo's first planted fault."""
    require_program("prometheus")
    with prometheus(tmp_path_factory.mktemp("prometheus"), request.getfixturevalue("demo").url) as call:
        wait_until(lambda: call("query", query=SEEN)["result"], 120, "the demo's first fault")
        yield call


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
