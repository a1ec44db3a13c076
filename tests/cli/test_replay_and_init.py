"""`kalmq init` and `kalmq replay`, as a shell runs them."""

import gzip
import json
import subprocess
import sys

import pytest
from typer.testing import CliRunner

from kalmq.cli.main import app
from kalmq.config.errors import ConfigError
from kalmq.config.presets import presets


@pytest.mark.slow
def test_a_printed_preset_replays_standard_input(tmp_path):
    (tmp_path / "k.yaml").write_text(CliRunner().invoke(app, ["init", "ESPHome"]).stdout)
    command = [sys.executable, "-m", "kalmq", "replay", "k.yaml", "-", "--report", "r.json"]
    command += ["--topic", "shed/sensor/air/state", "--interval", "10s"]
    done = subprocess.run(command, cwd=tmp_path, input=gzip.compress(b"4\n4,5\n4\n"), capture_output=True)
    assert done.returncode == 0, done.stderr
    estimates = list(map(json.loads, done.stdout.splitlines()))
    assert [(one["device"], one["time"]) for one in estimates] == [("shed:air", 10), ("shed:air", 30)]
    assert estimates[-1]["state"] == {"value": pytest.approx(4)}
    assert b"standard input:2: " in done.stderr
    assert b"3 messages: 2 fused, 1 invalid." in done.stderr
    assert json.loads((tmp_path / "r.json").read_text())["events"] == {"wrong_type": 1}


def test_presets_are_listed_and_a_misspelt_one_is_corrected():
    listing = CliRunner().invoke(app, ["init"]).stdout
    assert [line.split()[0] for line in listing.splitlines() if line.startswith("  ")] == list(presets())
    with pytest.raises(ConfigError, match='Did you mean "tasmota"'):
        CliRunner().invoke(app, ["init", "tasmoda"], catch_exceptions=False)
