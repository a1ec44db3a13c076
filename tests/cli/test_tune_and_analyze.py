"""`kalmq tune`, `kalmq analyze` and `--plot`, as a user runs them."""

import json
import re

import pytest
from typer.testing import CliRunner

from kalmq.cli.main import app
from kalmq.config.errors import ConfigError
from tests.benchmarks.tuning.fleets import CARTS, ROOMS


def kalmq(*arguments):
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


def files(folder, truth, text):
    config, recording = folder / "kalmq.yaml", folder / "in.jsonl"
    config.write_text(truth)
    kalmq("simulate", config, "--duration", 400, "--outliers", 0.01, "--late", 0.1, "-o", recording)
    config.write_bytes(text.encode())
    return config, recording


def words_of(svg):
    """Matplotlib keeps each text of a figure as a comment."""
    return set(re.findall(r"<!-- (.*?) -->", svg.read_text()))


def verdicts(config, recording):
    kalmq("replay", config, recording, "--report", config.with_suffix(".json"))
    return {row["verdict"] for row in json.loads(config.with_suffix(".json").read_text())["sensors"]}


@pytest.mark.slow
def test_tuning_mends_the_verdicts_and_changes_only_numbers(tmp_path):
    text = (
        f"# Kjøkken\nmqtt: {{url: '${{BROKER:-mqtt://localhost}}'}}{ROOMS.text(wall=0.1, desk=10)}".replace(
            "\n", "\r\n"
        )
    )
    config, recording = files(tmp_path, ROOMS.text(), text)
    config.chmod(0o600)
    tuned, report, plot = (tmp_path / name for name in ("tuned.yaml", "report.json", "plot.svg"))

    summary = kalmq("tune", config, recording, "-o", tuned, "--report", report, "--plot", plot)

    assert "ok" not in verdicts(config, recording)
    assert verdicts(tuned, recording) == {"ok"}
    assert re.sub(r"[\d.]+", "", tuned.read_bytes().decode()) == re.sub(r"[\d.]+", "", text)
    assert tuned.stat().st_mode & 0o777 == 0o600
    (found,) = json.loads(report.read_text())["filters"]
    assert all(f"{own['after']:g}" in summary for own in found["settings"])
    assert {"The innovations before tuning", "wall: overconfident", "wall: ok"} <= words_of(plot)


def test_tuning_refuses_to_overwrite_the_recording(tmp_path):
    config, recording = files(tmp_path, ROOMS.text(), ROOMS.text())

    with pytest.raises(ConfigError, match="is also the recording"):
        kalmq("tune", config, recording, "-o", recording)
    with pytest.raises(ConfigError, match="is also the configuration"):
        kalmq("tune", config, recording, "--report", config)
    with pytest.raises(ConfigError, match=r"must end in one of \.png"):
        kalmq("tune", config, recording, "--plot", tmp_path / "plot.bmp")


def test_analysis_needs_no_data(tmp_path):
    config = tmp_path / "kalmq.yaml"
    config.write_text(ROOMS.text())
    rates = ("--rate", "wall=4s", "--rate", "desk=0")
    q, r = 4 * 0.05**2, 0.3**2
    before = (q + (q**2 + 4 * q * r) ** 0.5) / 2

    (found,) = json.loads(kalmq("analyze", config, *rates, "--json"))["filters"]

    assert found["states"]["temperature"]["std_worst"] == pytest.approx(before**0.5)
    assert found["sensors"]["wall"]["gain"] == {"temperature": [pytest.approx(before / (before + r))]}
    assert f"W(z) = (1 - {r / (before + r):.4g} z^-1) / (1 - z^-1)" in kalmq("analyze", config, *rates)


@pytest.mark.slow
def test_analysis_draws_a_recording_against_the_model(tmp_path):
    config, recording = files(tmp_path, CARTS.text(), CARTS.text())
    plot = tmp_path / "plot.svg"

    kalmq("analyze", config, recording, "--plot", plot, "--device", "sim-1")

    expected = {
        "spectrum of gps.x",
        "model from the data alone",
        "track",
        "±2 std",
        "NIS, running mean (ideal 1)",
    }
    assert expected <= words_of(plot)
    assert any("device sim-1" in words for words in words_of(plot))


@pytest.mark.slow
def test_a_plot_copes_with_three_readings_and_an_awkward_id(tmp_path):
    config, recording, plot = (tmp_path / name for name in ("kalmq.yaml", "in.jsonl", "plot.png"))
    config.write_text(ROOMS.text())
    lines = ({"topic": "rooms/$\\frac{温$/wall", "payload": {"ts": ts, "t": 20}} for ts in (1, 2, 3))
    recording.write_text("".join(json.dumps(line) + "\n" for line in lines))

    kalmq("replay", config, recording, "--plot", plot)

    assert plot.read_bytes().startswith(b"\x89PNG")
    with pytest.raises(ConfigError, match='no device "attic"'):
        kalmq("replay", config, recording, "--plot", plot, "--device", "attic")
