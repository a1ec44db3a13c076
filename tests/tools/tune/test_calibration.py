"""Calibration terms, the safeguards and `--truth`, on simulated sites whose faults are known."""

import json

import numpy as np
import pytest
from typer.testing import CliRunner

from kalmq import Fuser
from kalmq.cli.main import app
from kalmq.config.loader import parse_config
from tests.benchmarks.accuracy.newcomer import judge
from tests.benchmarks.accuracy.recordings import Truth
from tests.benchmarks.accuracy.scoring import write_recording
from tests.benchmarks.accuracy.sites import Run, message, with_facts
from tests.support import robots

pytestmark = pytest.mark.slow

ROOM = {"a": [-5, -4], "b": [5, -4], "7": [5, 4], "d": [-5, 4], "e": [0, 6]}


def invoke(run, folder, *flags):
    (folder / "kalmq.yaml").write_text(run.config)
    write_recording(folder / "in.jsonl", run.messages)
    arguments = [
        "tune",
        folder / "kalmq.yaml",
        folder / "in.jsonl",
        "--report",
        folder / "report.json",
        *flags,
    ]
    return CliRunner().invoke(app, list(map(str, arguments)))


def tune(run, folder, *flags):
    """The tuned text, the values that were set, and each term's verdict."""
    result = invoke(run, folder, *flags)
    assert result.exit_code == 0, result.output
    (report,) = json.loads((folder / "report.json").read_text())["filters"]
    values = {own["setting"].split(".", 2)[-1]: own["after"] for own in report["settings"]}
    return result.stdout, values, {own["setting"].split(".")[-1]: own["verdict"] for own in report["terms"]}


def score(text, run):
    messages = [(own.topic, json.dumps(own.payload)) for own in run.messages]
    return judge(Fuser(parse_config(text)).feed_many(messages), run.truth)


def walk(anchors=ROOM, centre=0.0, offsets=None, factor=1.0, late=0.0):
    rng, times = np.random.default_rng(0), 1000 + 0.05 * np.arange(5000)

    def place(at):
        return np.column_stack([centre + 3.5 * np.sin(at / 5), 3 * np.sin(at / 3.7)])

    messages = []
    for k, (time, at) in enumerate(zip(times.tolist(), place(times - late), strict=True)):
        name = list(anchors)[k % len(anchors)]
        distance = factor * np.hypot(*(at - anchors[name])) + (offsets or {}).get(name, 0)
        messages.append(message(time, f"uwb/t/{name}", range=rng.normal(distance, 0.04)))
    return Run("", with_facts("uwb", anchors=anchors), messages, Truth(times, place(times)))


@pytest.mark.parametrize(
    "faults", [robots.Faults(1.1, 0.85, -0.25, 0.03), robots.Faults(0.8, 1.3, 0.3, 0.05)], ids=str
)
def test_a_robot_with_wrong_odometry_comes_near_the_filter_that_knows_its_faults(faults, tmp_path):
    run = robots.drive(faults, seed=5)
    text, values, _ = tune(run, tmp_path)
    assert values["latency"] == pytest.approx(faults.latency, abs=0.02)
    assert (
        score(text, run).error
        < 1.25 * score(robots.knowing(faults), run).error
        < score(run.config, run).error
    )


def test_anchors_get_their_offsets_and_a_second_tuning_keeps_them(tmp_path):
    run = walk(offsets={"a": 0.3, "7": -0.2, "e": -0.1}, factor=1.06)
    text, values, verdicts = tune(run, tmp_path)
    assert verdicts["offsets"] == "kept"
    assert values["offsets.a"] - values["offsets.b"] == pytest.approx(0.3, abs=0.08)
    assert score(text, run).error < 0.5 * score(run.config, run).error
    assert score(tune(run._replace(config=text), tmp_path)[0], run).error < 1.05 * score(text, run).error


def test_a_site_without_faults_gets_no_term(tmp_path):
    assert set(tune(walk(), tmp_path)[2].values()) == {"no_better"}


def test_keep_rules_a_term_out(tmp_path):
    text, _, verdicts = tune(walk(offsets={"a": 0.3}), tmp_path, "--keep", "*offsets")
    assert "offsets" not in verdicts and "offsets" not in text


def test_far_outside_the_anchors_no_bias_is_estimated(tmp_path):
    close = {"a": [0, -1], "b": [2, -1], "c": [2, 1], "d": [0, 1]}
    text, _, verdicts = tune(walk(close, centre=25, offsets={"a": 0.03, "c": 0.02}), tmp_path)
    assert verdicts["bias_std"] == verdicts["scale_std"] == "turned_off"
    assert verdicts["offsets"] == "poor_geometry" and "bias_std: null" in text


def receiver(**more):
    """Fixes that jitter by a centimetre, and now and then step aside, of a car that mostly keeps its pace."""
    rng, times = np.random.default_rng(1), 1000.0 + np.arange(1500)
    push = rng.normal(0, 0.05, (1500, 2)) + np.repeat(
        rng.normal(0, 1, (300, 2)) * (rng.random((300, 1)) < 0.04), 5, 0
    )
    aside = np.repeat(rng.normal(0, 0.7, (60, 2)) * (rng.random((60, 1)) < 0.3), 25, axis=0)
    path, metres = push.cumsum(0).cumsum(0), np.array([110_574, 111_319])
    fixes = (path + aside + rng.normal(0, 0.01, path.shape)) / metres + [0, 30]
    messages = [
        message(t, "trackers/c/gps", lat=a, lon=b, **more)
        for t, (a, b) in zip(times.tolist(), fixes.tolist(), strict=True)
    ]
    return Run("", with_facts("gps"), messages, Truth(times, path / metres + [0, 30])), np.sqrt(
        (aside**2).sum(1).mean()
    )


def test_a_precise_receiver_that_states_no_accuracy_is_not_locked_out(tmp_path):
    run, raw = receiver()
    found = score(tune(run, tmp_path)[0], run)
    assert max(found.error, score(run.config, run).error) < 1.3 * raw
    # The published std keeps 2 m for a slow error, which no reading can rule out and this receiver lacks.
    assert found.coverage > 85 and found.ratio < 1


def test_a_reported_accuracy_is_not_scaled_down(tmp_path):
    run, _ = receiver(accuracy=2)
    assert tune(run, tmp_path)[1]["accuracy_scale"] == 1


def reference(run, folder, header="time,x,y", shift=0.0):
    rows = np.column_stack([run.truth.time + shift, run.truth.values])
    np.savetxt(folder / "truth.csv", rows, fmt="%.6f", delimiter=",", header=header, comments="")
    return "--truth", folder / "truth.csv"


def test_a_reference_shows_a_latency_that_the_readings_cannot_and_sets_the_coverage(tmp_path):
    run = walk(late=0.3)
    blind, (text, values, _) = (
        score(tune(run, tmp_path)[0], run),
        tune(run, tmp_path, *reference(run, tmp_path)),
    )
    found = score(text, run)
    assert values["latency"] == pytest.approx(0.3, abs=0.05)
    assert found.error < 0.4 * blind.error and found.coverage >= 95 and found.ratio > 0.6


@pytest.mark.parametrize(
    ("header", "shift", "words"),
    [
        ("when,x,y", 0, "needs a table with the column time"),
        ("time,a,b", 0, "named as states: x, y"),
        ("time,x,y", 9e4, "does not meet the recording"),
    ],
)
def test_a_reference_that_is_of_no_use_says_why(header, shift, words, tmp_path):
    result = invoke(run := walk(), tmp_path, *reference(run, tmp_path, header, shift))
    assert words in str(result.exception)


def test_the_summary_names_the_columns_of_the_reference_that_were_used(tmp_path):
    result = invoke(run := walk(), tmp_path, *reference(run, tmp_path, "time,x,north", 0))
    assert "Against the reference's x, over" in result.output
