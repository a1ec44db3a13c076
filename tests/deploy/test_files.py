"""The files under deploy/, each read by the tool that knows its format, and against one another."""

import re
import runpy
import subprocess
import sys
from pathlib import Path

import kubernetes_validate
import pytest
from ruamel.yaml import YAML

from kalmq.config.loader import load_config
from kalmq.models.resolve import resolve
from kalmq.payloads.decode.decoder import Decoder
from tests.support.brokers import Mosquitto
from tests.support.clients import Listener, publish
from tests.support.needs import require_program

ROOT = Path(__file__).parents[2]
DEPLOY = ROOT / "deploy"


def read(path):
    return YAML(typ="safe").load(DEPLOY / path)


def run(*command, **options):
    result = subprocess.run(command, capture_output=True, text=True, **options)
    assert result.returncode == 0, result.stdout + result.stderr
    return result


@pytest.mark.parametrize("arguments", ["check config prometheus.yml", "test rules alerts.test.yml"])
def test_promtool_passes(arguments):
    run(require_program("promtool"), *arguments.split(), cwd=DEPLOY / "prometheus")


def test_every_alert_has_a_runbook_line_a_unit_test_and_a_row_in_the_manual():
    rules = [rule for group in read("prometheus/alerts.yml")["groups"] for rule in group["rules"]]
    alerts = {rule["alert"]: rule["annotations"] for rule in rules if "alert" in rule}
    assert all(annotations["runbook"] for annotations in alerts.values())
    for path in (DEPLOY / "prometheus/alerts.test.yml", ROOT / "docs/monitoring.md"):
        assert set(re.findall(r"Kalmq\w+", path.read_text(encoding="utf-8"))) == alerts.keys()


@pytest.mark.filterwarnings("ignore:Prefer using dashboardv2")
def test_dashboards_are_what_their_generator_writes():
    generated = runpy.run_path(str(DEPLOY / "grafana/generate.py"))["dashboards"]()
    committed = {path.name: path.read_text() for path in (DEPLOY / "grafana/dashboards").iterdir()}
    assert committed == generated, "run: make dashboards"


def test_compose_stack_listens_on_loopback_has_no_default_secret_and_mounts_what_exists():
    services = read("compose/compose.yaml")["services"].values()
    ports = [port for service in services for port in service.get("ports", [])]
    assert len(ports) == 4 and all(port.startswith("127.0.0.1:") for port in ports)
    variables = [item for service in services for item in service.get("environment", {}).items()]
    secrets = [value for name, value in variables if re.search("PASSWORD|TOKEN", name)]
    assert len(secrets) == 3 and all(re.fullmatch(r"\$\{\w+:\?.+\}", value) for value in secrets)
    mounts = [volume.partition(":")[0] for service in services for volume in service["volumes"]]
    assert [mount for mount in mounts if mount[0] == "." and not (DEPLOY / "compose" / mount).exists()] == []


@pytest.mark.slow
def test_compose_simulator_accepts_its_options(monkeypatch):
    monkeypatch.setenv("KALMQ_TOKEN", "for-this-test")
    _, _, *options = read("compose/compose.yaml")["services"]["simulator"]["command"]
    options.remove("--live")
    config = DEPLOY / "compose/kalmq.yaml"
    result = run(sys.executable, "-m", "kalmq", "simulate", config, "--duration=2", *options)
    assert len(result.stdout.splitlines()) >= 2 * 2 * 20


def test_mosquitto_runs_with_the_compose_settings(tmp_path):
    require_program("mosquitto")
    lines = (DEPLOY / "compose/mosquitto.conf").read_text().splitlines()
    settings = [line for line in lines if not line.startswith(("listener", "persistence_location"))]
    with Mosquitto(tmp_path, "\n".join(settings), persistent=True) as broker, Listener(broker, "a") as heard:
        publish(broker, [("a", "b")])
        assert heard.wait(1) == [("a", b"b")]


@pytest.mark.parametrize("folder", ["compose", "kubernetes"])
def test_shipped_configuration_is_valid_and_guarded_by_a_token(folder, monkeypatch):
    monkeypatch.setenv("KALMQ_TOKEN", "for-this-test")
    config = load_config(DEPLOY / folder / "kalmq.yaml")
    assert Decoder(config, resolve(config)).subscriptions
    assert config.http.read_token() == "for-this-test"


@pytest.mark.parametrize("name", read("kubernetes/kustomization.yaml")["resources"])
def test_kubernetes_manifest_fits_its_schema(name):
    manifest = read(f"kubernetes/{name}")
    version = kubernetes_validate.utils.latest_version()
    kubernetes_validate.validate(manifest, version, strict=True)
    manifest["spec"]["misspelt"] = 1
    with pytest.raises(kubernetes_validate.ValidationError):
        kubernetes_validate.validate(manifest, version, strict=True)


def test_systemd_accepts_the_unit(tmp_path):
    text = (DEPLOY / "systemd/kalmq.service").read_text()
    unit = tmp_path / "kalmq.service"
    unit.write_text(text.replace("/opt/kalmq/bin/kalmq", sys.executable))
    result = run(require_program("systemd-analyze"), "verify", unit)
    assert [line for line in result.stderr.splitlines() if "kalmq.service" in line] == []
