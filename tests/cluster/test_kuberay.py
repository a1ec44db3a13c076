"""deploy/kuberay, as far as it can be checked without Kubernetes."""

import shlex
from pathlib import Path

import kubernetes_validate
import pytest
from ruamel.yaml import YAML
from typer.main import get_command

from kalmq.cli.main import app
from kalmq.config.loader import load_config
from kalmq.daemon.setup import Setup
from tests.support.cluster import HEALTH_CHECKS

FOLDER = Path(__file__).parents[2] / "deploy/kuberay"


def read(name):
    return YAML(typ="safe").load(FOLDER / name)


def pods():
    spec = read("raycluster.yaml")["spec"]
    return [group["template"] for group in (spec["headGroupSpec"], *spec["workerGroupSpecs"])]


def test_the_manifests_and_pod_templates_fit_their_schemas():
    templates = [
        {"apiVersion": "v1", "kind": "Pod", "metadata": {"name": "a"}, "spec": p["spec"]} for p in pods()
    ]
    for manifest in (read("service.yaml"), read("networkpolicy.yaml"), *templates):
        kubernetes_validate.validate(manifest, kubernetes_validate.utils.latest_version(), strict=True)


@pytest.mark.parametrize("pod", pods(), ids=["head", "worker"])
def test_every_node_wants_a_token_reports_no_usage_and_has_the_tested_health_checks(pod):
    environment = {each["name"]: each.get("value") for each in pod["spec"]["containers"][0]["env"]}
    expected = {"RAY_AUTH_MODE": "token", "RAY_AUTH_TOKEN": None, "RAY_USAGE_STATS_ENABLED": "0"}
    assert environment == expected | HEALTH_CHECKS


def test_the_head_runs_a_valid_command_on_a_valid_configuration(monkeypatch):
    monkeypatch.setenv("KALMQ_TOKEN", "for-this-test")
    [line] = pods()[0]["spec"]["containers"][0]["args"]
    arguments = shlex.split(line.partition("kalmq cluster")[2])
    assert get_command(app).commands["cluster"].make_context("cluster", arguments).params["shards"] == 4
    assert Setup(load_config(FOLDER / "kalmq.yaml")).token == "for-this-test"
