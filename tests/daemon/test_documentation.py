import re
from pathlib import Path

import pytest

from kalmq.config.service import LimitsConfig, LogConfig, MetricsConfig, MqttConfig, TlsConfig
from kalmq.transport.dial import FAULTS
from kalmq.web.metrics import METRICS

DOCS = Path(__file__).parents[2] / "docs"


def rows(page):
    """By each name in a table's first column, the second column."""
    cells = re.findall(r"^\| (`.*?) \|(.*?)\|", (DOCS / page).read_text(), re.M)
    return {name: second.strip() for first, second in cells for name in re.findall(r"`(.*?)`", first)}


def test_every_metric_is_documented_with_its_labels():
    documented = rows("metrics.md")
    labels = {name: ", ".join(definition.labels.split()) for name, definition in METRICS.items()}
    assert {name: documented.get(name) for name in METRICS} == labels


@pytest.mark.parametrize(
    "names",
    [
        FAULTS,
        MqttConfig.model_fields.keys() - {"tls"},
        [f"tls.{name}" for name in TlsConfig.model_fields],
        LimitsConfig.model_fields,
        LogConfig.model_fields,
    ],
)
def test_every_fault_and_setting_is_documented(names):
    assert set(names) <= rows("operations.md").keys()


def test_every_setting_of_the_metrics_is_documented():
    assert MetricsConfig.model_fields.keys() <= rows("metrics.md").keys()
