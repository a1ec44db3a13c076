"""Verdicts on innovations whose faults are known, with no filter involved."""

import dataclasses

import numpy as np
import pytest
from scipy import signal

from kalmq.diagnostics.evidence import CLIP, LAGS, Evidence
from kalmq.diagnostics.verdict import LABELS, Verdict, judge, judge_recording
from kalmq.diagnostics.verdict_words import explain
from tests.benchmarks.tuning.fleets import ROOMS, spec_of

SECOND = 10**9
NOW = 1_800_000_000 * SECOND
SPEC = ROOMS.spec()


def with_health(settings):
    return spec_of(f"{ROOMS.text()}    health: {settings}\n")


def evidence_of(innovations, **changes):
    """From shape (devices, samples). The second sensor is healthy."""
    devices, samples = innovations.shape
    both = np.stack([innovations, np.broadcast_to(noise(1, samples, seed=7), innovations.shape)], axis=1)
    clipped = np.clip(both, -CLIP, CLIP)
    square = (clipped**2).mean(axis=-1)
    lags = [(clipped[..., lag:] * clipped[..., :-lag]).mean(axis=-1) / square for lag in range(1, LAGS + 1)]
    ones = np.ones((devices, 2), np.int64)
    evidence = Evidence(
        devices=[str(index) for index in range(devices)],
        count=samples * ones,
        samples=samples * ones,
        gated=(both**2 > 15.1).sum(axis=-1),
        nis_mean=(both**2).mean(axis=-1),
        whiteness_p=0.5 * ones,
        repeats=ones,
        interval=1.0 * ones,
        last_received=NOW * ones,
        noise_scale=1.0 * ones,
        field_samples=samples * ones[..., None],
        mean=clipped.mean(axis=-1)[..., None],
        mean_square=square[..., None],
        autocorrelation=np.stack(lags, axis=-1)[:, :, None],
    )
    return dataclasses.replace(evidence, **{key: np.array(value) * ones for key, value in changes.items()})


def noise(devices=1, samples=150, seed=0):
    return np.random.default_rng(seed).normal(size=(devices, samples))


def coloured(white, pole):
    return signal.lfilter([np.sqrt(1 - pole**2)], [1, -pole], white)


def first(verdicts):
    return LABELS[verdicts.verdict[0, 0]]


@pytest.mark.parametrize("samples", [30, 100, 200])
def test_white_noise_raises_next_to_no_verdict(samples):
    verdicts = judge(evidence_of(noise(20_000, samples)), SPEC, NOW)

    assert (verdicts.device_verdict != Verdict.OK).mean() < 0.001


@pytest.mark.parametrize(
    ("change", "verdict", "advice", "setting"),
    [
        (lambda e: 2 * e, "overconfident", "Raise the `std` of t", "sensors.wall.fields.t.std"),
        (lambda e: e / 2, "underconfident", "do not lower the `std` of t", "sensors.wall.fields.t.std"),
        (lambda e: coloured(e, -0.5) / 2, "underconfident", "Lower the model's `noise`", "model"),
        (lambda e: e + 1, "biased", "disagrees with desk", "sensors.wall.fields.t.measures"),
        (lambda e: e - 30, "biased", "disagrees with desk", "sensors.wall.fields.t.measures"),
        (lambda e: 2 * coloured(e, 0.8), "correlated", "raise the model's `noise`", "model"),
        (lambda e: coloured(e, -0.7), "correlated", "lower the model's `noise`", "model"),
        (lambda e: 0.6 * e + np.sin(np.arange(150)), "correlated", "oscillate", "model"),
    ],
)
def test_names_the_fault_and_the_setting(change, verdict, advice, setting):
    evidence = evidence_of(change(noise(200)))

    verdicts = judge(evidence, SPEC, NOW)

    assert (verdicts.verdict[:, 0] == LABELS.index(verdict)).mean() >= 0.95
    explanation = explain(evidence, verdicts, SPEC, 0, 0)
    assert (explanation.verdict, explanation.setting) == (verdict, setting)
    assert advice in explanation.advice


def test_a_trifle_is_ok_however_long_the_recording():
    trifle = 1.1 * coloured(noise(1, 200_000), 0.05) + 0.1

    assert first(judge_recording(evidence_of(trifle), SPEC)) == "ok"


def test_a_verdict_is_held_until_the_fault_has_clearly_gone():
    unit = noise() / np.sqrt((noise() ** 2).mean())
    seen, previous = [], None
    for variance in (1.5, 3, 1.5, 1.1, 1.5):
        verdicts = judge(evidence_of(np.sqrt(variance) * unit), SPEC, NOW, previous)
        previous = verdicts.verdict
        seen.append(first(verdicts))

    assert seen == ["ok", "overconfident", "overconfident", "ok", "ok"]


def test_warms_up_whatever_the_first_readings_say():
    evidence = evidence_of(10 * noise(1, 29))
    verdicts = judge(evidence, SPEC, NOW)

    assert first(verdicts) == "warming_up"
    assert explain(evidence, verdicts, SPEC, 0, 0).evidence.startswith("29 of the 30 readings")


@pytest.mark.parametrize(
    ("settings", "repeats", "verdict"),
    [
        ("{}", 29, "ok"),
        ("{}", 30, "stuck"),
        ("{stuck_after: 5}", 5, "stuck"),
        ("{stuck_after: false}", 999, "ok"),
    ],
)
def test_stuck(settings, repeats, verdict):
    assert first(judge(evidence_of(noise(), repeats=repeats), with_health(settings), NOW)) == verdict


@pytest.mark.parametrize(
    ("settings", "interval", "quiet", "verdict"),
    [
        ("{}", 0.1, 29, "ok"),
        ("{}", 0.1, 31, "silent"),
        ("{}", 600, 5900, "ok"),
        ("{}", 600, 6100, "silent"),
        ("{}", np.nan, 10**6, "ok"),
        ("{silent_after: 5s}", np.nan, 6, "silent"),
    ],
)
def test_silence_follows_the_sensors_own_rate(settings, interval, quiet, verdict):
    evidence = evidence_of(noise(), interval=interval)

    assert first(judge(evidence, with_health(settings), NOW + quiet * SECOND)) == verdict


def test_our_own_outage_neither_starts_nor_ends_a_silence():
    evidence, later = evidence_of(noise()), NOW + 3600 * SECOND
    previous = np.array([[Verdict.SILENT, Verdict.OK]], np.uint8)

    verdicts = judge(evidence, SPEC, later, previous, listening_since_ns=later - SECOND)

    assert verdicts.verdict.tolist() == previous.tolist()


def test_a_sensor_that_a_device_lacks_is_no_fault():
    evidence = evidence_of(noise(), count=[1, 0], samples=[150, 0], last_received=[NOW, 0])

    verdicts = judge(evidence, with_health("{silent_after: 1s}"), NOW)

    assert verdicts.heard.tolist() == [[True, False]]
    assert verdicts.device_verdict.tolist() == [Verdict.OK]


def test_a_run_that_ends_before_the_recording_keeps_its_own_fault():
    ends = [[NOW], [NOW - 40 * SECOND], [NOW - 900 * SECOND], [NOW - 900 * SECOND]]
    evidence = evidence_of(noise(4) * [[1], [1], [1], [3]], last_received=ends)

    verdicts = judge_recording(evidence, SPEC)

    assert [LABELS[code] for code in verdicts.verdict[:, 0]] == ["ok", "ok", "silent", "overconfident"]
    assert (
        explain(evidence, verdicts, SPEC, 2, 0).evidence
        == "No reading for 15 min; one usually comes every 1 s."
    )


def test_the_score_puts_worse_faults_first():
    verdicts = judge(evidence_of(noise() * [[1], [4], [1.15], [2]]), SPEC, NOW)

    assert np.argsort(-verdicts.device_score).tolist()[:2] == [1, 3]
    assert (verdicts.device_score >= 1).tolist() == [False, True, False, True]


def test_a_biased_sensor_outranks_the_neighbour_that_it_disturbs():
    evidence = evidence_of(4 * (noise() - noise().mean()))
    evidence.mean[0, 1], evidence.mean_square[0, 1] = 0.7, 1.49

    verdicts = judge(evidence, SPEC, NOW)

    assert verdicts.verdict.tolist() == [[Verdict.OVERCONFIDENT, Verdict.BIASED]]
    assert verdicts.device_verdict.tolist() == [Verdict.BIASED]
    assert explain(evidence, verdicts, SPEC, 0, 0).advice.startswith("Mend desk first: it is biased")


def test_a_library_sensor_is_told_its_own_option():
    text = ROOMS.text().replace(
        "fields:\n          t: {measures: temperature, std: 0.3}", "use: direct\n        std: 1"
    )
    evidence, spec = evidence_of(3 * noise()), spec_of(text)

    assert explain(evidence, judge(evidence, spec, NOW), spec, 0, 0).setting == "sensors.wall.std"


def test_sensors_that_lean_the_same_way_show_a_lag_and_opposite_ways_a_bias():
    evidence = evidence_of(noise(2) + 1)
    evidence.mean[:, 1, 0], evidence.mean_square[:, 1] = [1, -1], 2

    verdicts = judge(evidence, SPEC, NOW)

    assert verdicts.verdict.tolist() == [[Verdict.CORRELATED] * 2, [Verdict.BIASED] * 2]


def test_inputs_alone_do_not_end_a_devices_warm_up():
    text = (
        ROOMS.text()
        .replace("measures: temperature, std: 0.2", "sets: u")
        .replace("{noise", "{rate: u, noise")
    )

    verdicts = judge(evidence_of(noise(1, 20)), spec_of(text), NOW)

    assert verdicts.verdict.tolist() == [[Verdict.WARMING_UP, Verdict.OK]]
    assert verdicts.device_verdict.tolist() == [Verdict.WARMING_UP]
