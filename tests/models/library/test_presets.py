"""Every preset as a user meets it."""

import json
import re
from pathlib import Path

import pytest
from typer.testing import CliRunner

import kalmq
from kalmq.cli.main import app
from kalmq.models.library import entry, entry_names

PRESETS = {path.stem: path for path in sorted((Path(kalmq.__file__).parent / "presets" / "models").iterdir())}
INERTIAL = ("imu", "ins")
each_preset = pytest.mark.parametrize("name", [name for name in PRESETS if name not in INERTIAL])


def kalmq_prints(*arguments):
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


def test_the_presets_cover_the_library_and_the_manual_covers_both():
    used = {name for path in PRESETS.values() for name in re.findall(r"use: (\w+)", path.read_text())}
    assert used == {*entry_names("models"), *entry_names("sensors")}
    manual = (Path(__file__).parents[3] / "docs" / "library.md").read_text()
    assert all(f"  {name} " in kalmq_prints("init") for name in PRESETS)
    for family in ("models", "sensors"):
        for name in entry_names(family):
            found, shown = entry(family, name), " ".join(kalmq_prints("library", name).split())
            assert f"| `{name}` |" in manual
            assert found.description in kalmq_prints("library")
            assert all(option.help in shown for option in found.options.values()), name


@pytest.mark.parametrize("name", PRESETS)
def test_a_preset_passes_check_and_fuses_a_simulated_recording(name, tmp_path):
    config, recording, report = (
        tmp_path / "kalmq.yaml",
        tmp_path / "recording.jsonl",
        tmp_path / "report.json",
    )
    config.write_text(kalmq_prints("init", name))
    assert "warning" not in kalmq_prints("check", config)
    recording.write_text(kalmq_prints("simulate", config, "--duration", "20s"))
    estimates = kalmq_prints("replay", config, recording, "--report", report).splitlines()
    sent = len(recording.read_text().splitlines())
    assert json.loads(report.read_text())["outcomes"]["fused"] >= 0.95 * sent > 0
    assert len(estimates) >= 0.7 * sent


@pytest.mark.parametrize("name", INERTIAL)
def test_an_inertial_preset_takes_the_messages_in_its_comment_and_is_analysed(name, tmp_path):
    config, recording = tmp_path / "kalmq.yaml", tmp_path / "recording.jsonl"
    config.write_text(kalmq_prints("init", name))
    assert "warning" not in kalmq_prints("check", config)
    examples = re.findall(r"^# (\S+)  (\{.*)$", config.read_text(), re.MULTILINE)
    recording.write_text("".join(json.dumps({"topic": t, "payload": p}) + "\n" for t, p in examples))
    last = json.loads(kalmq_prints("replay", config, recording).splitlines()[-1])
    assert last["outcome"] == "fused" and last["state"]["roll"] == pytest.approx(0, abs=1)
    said = " ".join(kalmq_prints("analyze", config).split())
    assert "There is no steady state to work out" in said
    assert "The sensors can determine every state" in said
