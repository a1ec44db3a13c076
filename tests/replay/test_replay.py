"""A file through decoder, engine and encoder, against FilterPy and values worked out by hand."""

import io
import math

import numpy as np
import pytest
from filterpy.kalman import KalmanFilter

from kalmq.config.errors import ConfigError
from kalmq.config.loader import validate_config
from kalmq.replay.replay import ReplayOptions, replay_file
from tests.support.decoding import S, T, settings
from tests.support.files import entry, json_lines, replay, save

WALK = {"model": {"states": {"x": {"noise": 0.1, "initial": 0, "initial_std": 10}}}}


def walk(filter=None, **sensor):
    return settings(filter=WALK | (filter or {}), **{"time": "ts"} | sensor)


def drawn(count):
    generator = np.random.default_rng(3)
    return np.cumsum(generator.normal(0, 0.1, count)) + generator.normal(0, 1, count)


def recording(values, topic="t/a"):
    return [entry({"ts": T + i, "v": value}, T + i + 0.25, topic) for i, value in enumerate(values)]


def reference(values):
    """Means and variances: filtered, then smoothed."""
    kf = KalmanFilter(1, 1)
    kf.H, kf.P, kf.Q = np.eye(1), np.eye(1) * (100 - 0.01), np.eye(1) * 0.01
    means, variances, *_ = kf.batch_filter(values)
    return [column.ravel() for column in (means, variances, *kf.rts_smoother(means, variances)[:2])]


def series(estimates, key):
    return np.array([estimate[key]["x"] for estimate in estimates])


def test_estimates_and_report_of_a_right_model(tmp_path):
    values = drawn(400)
    means, variances, *_ = reference(values)
    estimates, report = result = replay(tmp_path, walk(), recording(values))
    assert series(estimates, "state") == pytest.approx(means, abs=1e-9)
    assert series(estimates, "std") ** 2 == pytest.approx(variances, abs=1e-9)
    assert [estimate["time"] for estimate in estimates] == list(range(T, T + 400))
    assert result.outcomes == {"fused": 400}
    (row,) = report["sensors"]
    assert (row["filter"], row["device"], row["sensor"]) == ("f", "a", "s")
    assert (row["count"], row["verdict"]) == (400, "ok")
    nis = (values - np.r_[0, means[:-1]]) ** 2 / (np.r_[100, variances[:-1] + 0.01] + 1)
    assert row["nis_mean"] == pytest.approx(nis.mean())
    assert 0.01 < row["whiteness_p"] <= 1


def test_smoothing_gives_one_estimate_a_reading_in_time_order(tmp_path):
    values = drawn(50)
    lines = recording(values)
    lines[10:20] = lines[19:9:-1]
    estimates = replay(tmp_path, walk(), [*lines, lines[-1]], smooth=True).estimates
    *_, means, variances = reference(values)
    assert [estimate["time"] for estimate in estimates] == list(range(T, T + 50))
    assert series(estimates, "state") == pytest.approx(means, abs=1e-9)
    assert series(estimates, "std") ** 2 == pytest.approx(variances, abs=1e-9)


def test_every_line_is_accounted_for(tmp_path, caplog):
    lines = recording([0.0] * 100)
    more = [{"ts": T + 98.5, "v": 0}, {"ts": T + 99, "v": 0}, {"ts": T, "v": 1}, {"ts": T + 100, "v": 50}]
    more += [{"ts": T + 9000, "v": 0}, {"ts": T + 101, "v": "x"}, {"ts": T + 101, "v": None}]
    lines += [*(entry(payload, T + 101) for payload in more), entry(1, topic="other")]
    result = replay(tmp_path, walk(), json_lines(*lines) + "broken\n")
    once = dict.fromkeys(("late", "duplicate", "too_late", "gated", "future", "invalid", "ignored"), 1)
    assert result.outcomes == {"fused": 100} | once
    assert [result.report[key] for key in ("messages", "unmatched", "bad_lines")] == [108, 1, 1]
    told = [record.message.split(":")[1] for record in caplog.records if record.levelname == "WARNING"]
    assert sorted(told) == ["105", "106", "109"]


@pytest.mark.parametrize("arrivals", [True, False])
def test_a_timer_runs_on_the_files_own_time(tmp_path, arrivals):
    data = walk({"publish": {"every": "10s", "horizon": "5s", "stale_after": "15s"}})
    offsets = (1, 2, 41)
    lines = [entry({"ts": T + t, "v": 3}, T + t + 0.25 if arrivals else None) for t in offsets]
    estimates = replay(tmp_path, data, lines).estimates
    assert [estimate["time"] - T for estimate in estimates] == [10, 20, 30, 40, 50]
    assert [estimate["age"] for estimate in estimates] == [8, 18, 28, 38, 9]
    assert [estimate["stale"] for estimate in estimates] == [False, True, True, True, False]
    variance = reference([3, 3])[1][-1]
    assert series(estimates[:4], "std") ** 2 == pytest.approx(variance + 0.01 * np.array([8, 18, 28, 38]))
    assert estimates[0]["forecast"]["time"] == T + 15
    assert estimates[0]["forecast"]["std"]["x"] ** 2 == pytest.approx(variance + 0.13)


@pytest.mark.parametrize("arrivals", [True, False])
def test_a_timer_follows_a_device_with_its_own_clock(tmp_path, arrivals):
    lines = [entry({"ts": 500 + t, "v": 3}, T + t if arrivals else None) for t in (1, 2, 21)]
    estimates = replay(tmp_path, walk({"publish": {"every": "10s"}}), lines).estimates
    start = T if arrivals else 500
    assert [(one["time"] - start, one["age"]) for one in estimates] == [(10, 8), (20, 18), (30, 9)]


def test_repeated_values_count_unless_the_source_repeats_its_cache(tmp_path):
    lines = recording([2, 2, 2, 3, 3, 2])
    assert replay(tmp_path, walk(), lines).outcomes == {"fused": 6}
    result = replay(tmp_path, walk(repeats="ignore"), lines)
    assert result.outcomes == {"fused": 3, "ignored": 3}
    assert [estimate["time"] - T for estimate in result.estimates] == [0, 3, 5]


def test_a_retained_message_is_fused_once_at_its_own_stamp_or_not_at_all(tmp_path):
    kept = [entry({"ts": T - 3600, "v": 2}, T + i, retained=True) for i in range(12)]
    result = replay(tmp_path, walk(), kept)
    assert result.outcomes == {"fused": 1, "duplicate": 11}
    assert [estimate["time"] for estimate in result.estimates] == [T - 3600]
    result = replay(tmp_path, walk(time=None), [entry(9, T, retained=True), entry(2, T + 5)])
    assert result.outcomes == {"fused": 1, "ignored": 1}
    assert result.last["a"]["state"]["x"] == pytest.approx(2 * 100 / 101)


def test_a_reported_accuracy_falls_back_and_has_a_floor(tmp_path):
    field = {"std": "msg.acc", "std_default": 5, "std_min": 0.5, "std_max": 100}
    cases = [(2, 2), ("2", 2), (0, 5), (-1, 5), (None, 5), (1e9, 5), (0.01, 0.5)]
    lines = [entry({"ts": T, "v": 1, "acc": acc}, topic=f"t/{i}") for i, (acc, _) in enumerate(cases)]
    estimates = replay(tmp_path, walk(fields={"v": field}), lines).last
    found = [estimates[str(i)]["std"]["x"] for i in range(len(cases))]
    assert found == pytest.approx([1 / math.hypot(0.1, 1 / std) for _, std in cases])


def test_line_protocol_is_printed_on_request(tmp_path):
    output = io.BytesIO()
    path = save(tmp_path, json_lines(*recording([0])))
    replay_file(validate_config(walk()), path, output, ReplayOptions(influx=True))
    series_key, fields, stamp = output.getvalue().decode().split()
    assert (series_key, fields.split(",")[0], int(stamp)) == ("f,device=a", "state.x=0.0", T * S)


def test_a_report_cannot_overwrite_the_recording(tmp_path):
    path = save(tmp_path, json_lines(*recording([0])))
    with pytest.raises(ConfigError, match="is also an input"):
        replay_file(validate_config(walk()), path, io.BytesIO(), ReplayOptions(report=path))
    assert path.read_text() == json_lines(*recording([0]))
