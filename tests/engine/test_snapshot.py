"""A device that is exported and restored goes on as if nothing had happened."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from kalmq.engine.memory.shape import columns
from kalmq.engine.stored import fields
from kalmq.engine.stored.snapshot import IncompatibleState
from tests.support.fusion import batch, disorder, make_engine, make_spec, outcomes
from tests.support.scenes import cart_run, cart_spec, room_spec, rover_run, rover_spec


def moved(engine, spec=None):
    other = make_engine(spec or engine.spec)
    other.restore(engine.devices, engine.export(engine.devices), json.loads(json.dumps(engine.layout)))
    return other


def fed(spec, readings):
    engine = make_engine(spec)
    engine.process(batch(spec, readings))
    return engine


@pytest.mark.many_readings
@pytest.mark.parametrize(
    "settings",
    [{}, {"estimator": "particle", "particles": 30}, {"publish": {"smoothed": {"lag": 3}}}],
    ids=["ekf", "particle", "smoothed"],
)
def test_restoring_after_every_batch_changes_nothing(settings):
    rng, spec = np.random.default_rng(0), rover_spec(lateness=1, **settings)
    readings = disorder(batch(spec, rover_run(rng, 150, jump_at=70, outliers=0.05)[0]), rng, 1.2)
    steady, restarted = make_engine(spec), make_engine(spec)
    for rows in np.array_split(np.arange(len(readings)), 40):
        restarted = moved(restarted)
        expected, found = steady.process(readings.take(rows)), restarted.process(readings.take(rows))
        assert_array_equal(found.outcome, expected.outcome)
        for kind in ("estimates", "smoothed")[: 1 + ("publish" in settings)]:
            for name in ("time", "seq", "mean", "std", "nis"):
                assert_array_equal(
                    getattr(getattr(found, kind), name), getattr(getattr(expected, kind), name)
                )
    assert_array_equal(restarted.evidence(["d"]).whiteness_p, steady.evidence(["d"]).whiteness_p)


@pytest.mark.many_readings
def test_a_snapshot_does_not_grow_with_age():
    sizes = [
        len(fed(room_spec(), [(i, "a", {"t": 20}) for i in range(n)]).export(["d"])[0]) for n in (100, 5000)
    ]
    assert sizes[0] == sizes[1]


def test_other_noise_keeps_the_timeline():
    readings, _ = cart_run(np.random.default_rng(1), 200)
    engine = moved(fed(cart_spec(), readings), cart_spec(noise=0.7))
    assert engine.latest(["d"]).seq[0] == 200
    assert outcomes(engine.process(batch(engine.spec, readings[-3:]))) == ["duplicate"] * 3


@pytest.mark.parametrize("settings", [{}, {"estimator": "particle"}])
def test_other_sensors_keep_the_estimate_and_what_is_known_of_the_old_ones(settings):
    readings, _ = cart_run(np.random.default_rng(2), 300)
    old = fed(cart_spec(publish={"covariance": True}), readings)
    sensors = {"brake": {"force": {"sets": "force"}}, "place": {"x": {"measures": "x", "std": 2}}}
    states = {"v": {"rate": "-force", "noise": 0.5}, "x": {"rate": "v"}}
    new = moved(old, make_spec(states, sensors, publish={"covariance": True}, **settings))
    before, after = old.latest(["d"]), new.latest(["d"])
    assert_array_equal(after.mean[0], before.mean[0, ::-1])
    assert_array_equal(after.covariance[0], before.covariance[0, ::-1, ::-1])
    assert new.evidence(["d"]).count[0, 0] == 0
    assert new.evidence(["d"]).samples[0, 1] > 50

    again = [reading for reading in readings if reading.sensor == "place"][-1]
    times = readings[-1].time + np.array([0.1, 0.2])
    result = new.process(
        batch(new.spec, [again, *((time, "place", {"x": before.mean[0, 0]}) for time in times)])
    )
    assert outcomes(result) == ["too_late", "fused", "fused"]
    assert result.estimates.seq.tolist() == [301, 302]
    assert_allclose(result.estimates.mean[0, 0], before.mean[0, 1], atol=0.5)


def test_a_device_that_has_not_started_survives_other_sensors():
    readings, _ = rover_run(np.random.default_rng(3), 6)
    new = moved(fed(rover_spec(), readings[:1]), rover_spec(beacon={"repeats": "ignore"}))
    assert len(new.latest(["d"])) == 0
    assert len(new.process(batch(new.spec, readings[1:])).estimates) == 1


def test_states_are_kept_by_name_and_only_new_ones_start_afresh():
    states = {
        "a": {"noise": 0.1},
        "b": {"rate": "a", "noise": 0.1, "hidden": True, "initial": 1, "initial_std": 1},
    }
    fields = {"a": {"measures": "a", "std": 1}, "b": {"measures": "b", "std": 1}}
    old = fed(make_spec(states, {"s": fields}), [(t, "s", {"a": 2, "b": 1 + 2 * t}) for t in range(9)])
    more = {
        "bias": {"initial": 0.5, "initial_std": 2},
        "b": states["b"] | {"hidden": False},
        "a": states["a"],
    }
    same = moved(old, make_spec(more, {"s": fields, "t": {"a": {"measures": "a + bias", "std": 1}}}))
    before, after = old.latest(["d"]), same.latest(["d"])
    assert after.seq == before.seq
    assert_allclose(after.mean[0], [0.5, 17, before.mean[0, 0]], atol=0.05)
    assert after.std[0, [0, 2]].tolist() == [2, before.std[0, 0]]


def test_a_state_in_another_unit_starts_from_its_readings():
    def spec(unit):
        states = {"t": {"noise": 0.01, "unit": unit}, "h": {"noise": 0.01}}
        return make_spec(states, {"s": {name: {"measures": name, "std": 1} for name in states}})

    new = moved(fed(spec("°C"), [(t, "s", {"t": 20, "h": 50}) for t in range(99)]), spec("°F"))
    found = new.process(batch(new.spec, [(100, "s", {"t": 68, "h": 52})])).estimates
    assert found.seq.tolist() == [100]
    assert_allclose(found.mean[0], [68, 50], atol=0.1)


def test_other_states_are_refused():
    with pytest.raises(IncompatibleState, match="level"):
        moved(fed(room_spec(), [(0, "a", {"t": 20})]), cart_spec())


def test_any_damage_is_refused_and_changes_nothing():
    engine = fed(room_spec(), [(0, "a", {"t": 20})])
    (blob,) = engine.export(["d"])
    flipped = [blob[:at] + bytes([blob[at] ^ 1]) + blob[at + 1 :] for at in range(0, len(blob), 7)]
    for damaged in [b"", blob[:-8], blob + bytes(8), *flipped]:
        with pytest.raises(ValueError, match="checksum"):
            engine.restore(["d"], [damaged], engine.layout)
    assert engine.export(["d"]) == [blob]


def test_a_field_that_was_not_stored_gets_its_default_and_an_unknown_one_is_passed_over(monkeypatch):
    spec = rover_spec(lateness=0, beacon={"adapt": True})
    readings, _ = rover_run(np.random.default_rng(4), 100)
    with monkeypatch.context() as patch:
        patch.setitem(fields._GROUPS, "track", "faulty:i4 last someday:f8[3] accepted:i4 interval:f8")
        old = fed(spec, readings)
    new = moved(old)
    assert abs(old.evidence(["d"]).noise_scale[0, 1] - 1) > 0.02
    # All but the newest reading were settled, and that one moved the default a little.
    assert new.evidence(["d"]).noise_scale[0, 1] == pytest.approx(1, abs=0.015)
    assert_array_equal(new.evidence(["d"]).interval, old.evidence(["d"]).interval)
    assert_allclose(new.latest(["d"]).mean, old.latest(["d"]).mean, atol=0.02)


def test_everything_that_the_engine_keeps_is_stored_or_known_to_be_made_again():
    engine = make_engine(rover_spec(estimator="particle"))
    for table, record, made_again in (
        (
            "device",
            engine._core.new_device,
            "first last settled dirty finger reach block passes profile key rewound",
        ),
        ("settled", engine._core.new_entry, "later earlier row smoothed"),
    ):
        stored = dict(columns(np.zeros(1, fields.dtype_of(engine.layout["tables"][table]))))
        kept = {name: column.shape for name, column in columns(record) if name not in made_again.split()}
        assert kept == {name: column.shape for name, column in stored.items()}
