"""Zones: their probabilities against SciPy and plain counting, and the changes that follow from them."""

import json

import numpy as np
import pytest
from geographiclib.geodesic import Geodesic
from matplotlib.path import Path
from scipy import stats

from kalmq.config.errors import ConfigError
from kalmq.config.loader import parse_config
from kalmq.engine.batch import EARLIEST, ETA, LATEST, PROBABILITY, SIDE
from kalmq.engine.memory.zones import INSIDE, OUTSIDE, UNDECIDED
from kalmq.models.resolve import resolve
from tests.support.fusion import batch, disorder, in_pieces, make_engine, make_spec

COVARIANCE = np.array([[9.0, 4.0], [4.0, 4.0]])
HOOK = [[0, 0], [10, 0], [10, 3], [3, 3], [3, 10], [0, 10]]
LOW = {"low": {"when": "level < 5"}}


def first_fixes(zones, places, covariance=COVARIANCE, **settings):
    """What each estimate says of the zones, for a new device at each place."""
    fields = {axis: {"measures": axis} for axis in "xy"}
    sensor = {"fields": fields, "covariance": covariance.tolist()}
    spec = make_spec({"x": {}, "y": {}}, {"s": sensor}, zones=zones, **settings)
    readings = [(0, "s", {"x": x, "y": y}, str(index)) for index, (x, y) in enumerate(places)]
    return make_engine(spec).process(batch(spec, readings)).estimates.zones


@pytest.mark.parametrize(
    ("zone", "holds"),
    [
        ({"x": 2, "y": 1, "radius": 5}, lambda x, y: np.hypot(x - 2, y - 1) < 5),
        ({"x": 2, "y": -300, "radius": 303}, lambda x, y: np.hypot(x - 2, y + 300) < 303),
        ({"polygon": HOOK}, lambda x, y: Path(HOOK).contains_points(np.column_stack([x, y]))),
        (
            {"polygon": [*HOOK, HOOK[0]][::-1]},
            lambda x, y: Path(HOOK).contains_points(np.column_stack([x, y])),
        ),
        ({"when": "x - 2 * y >= 1"}, lambda x, y: x - 2 * y >= 1),
        ({"when": "1 < x < 4"}, lambda x, y: (x > 1) & (x < 4)),
        ({"when": "x > 2 and not (y > 3 or x + y > 9)"}, lambda x, y: (x > 2) & ~((y > 3) | (x + y > 9))),
    ],
)
def test_a_probability_is_the_share_of_the_estimates_gaussian(zone, holds):
    rng = np.random.default_rng(0)
    places, errors = rng.uniform(-6, 12, (12, 2)), rng.multivariate_normal([0, 0], COVARIANCE, 100_000)
    expected = [holds(*(place + errors).T).mean() for place in places]
    assert first_fixes({"z": zone}, places)[:, 0, PROBABILITY] == pytest.approx(expected, abs=0.015)
    assert max(expected) > 0.25


@pytest.mark.parametrize(("lat", "lon"), [(60, 10), (-35, 179.9995)])
def test_a_circle_on_earth_is_measured_on_the_ellipsoid(lat, lon):
    zones = {"z": {"lat": lat, "lon": lon, "radius": 5000}}
    spec = make_spec({"use": "random_walk", "geographic": True}, {"s": {"use": "gps", "std": 4}}, zones=zones)
    ends = [Geodesic.WGS84.Direct(lat, lon, course, 5004) for course in range(0, 360, 45)]
    readings = [(0, "s", {"lat": end["lat2"], "lon": end["lon2"]}, str(end["azi1"])) for end in ends]
    found = make_engine(spec).process(batch(spec, readings)).estimates.zones
    assert found[:, 0, PROBABILITY] == pytest.approx(stats.norm.cdf(-1), abs=0.01)


def test_a_polygon_may_lie_across_the_date_line():
    zones = {"z": {"polygon": [[-17, 179], [-17, -179], [-16, -179], [-16, 179]]}}
    spec = make_spec({"use": "random_walk", "geographic": True}, {"s": {"use": "gps"}}, zones=zones)
    readings = [(0, "s", {"lat": -16.5, "lon": lon}, str(lon)) for lon in (179.5, -179.5, 0, 178)]
    found = make_engine(spec).process(batch(spec, readings)).estimates.zones
    assert found[:, 0, SIDE].tolist() == [INSIDE, INSIDE, OUTSIDE, OUTSIDE]


def test_each_device_may_have_limits_of_its_own():
    zones = {"near": {"x": "home", "y": 0, "radius": "2 * reach"}, "far": {"when": "x > reach"}}
    settings = {"parameters": {"home": 0, "reach": 10}, "devices": {"1": {"reach": 200}, "2": {"home": 100}}}
    found = first_fixes(zones, [(100, 0)] * 3, **settings)
    assert (found[..., SIDE] == INSIDE).tolist() == [[False, True], [True, False], [True, True]]


def gauge(zones=LOW, noise=100, **settings):
    """By default each reading all but replaces the estimate."""
    fields = {"v": {"measures": "level", "std": "msg.std"}}
    return make_spec({"level": {"noise": noise}}, {"s": fields}, zones=zones, gate=False, **settings)


def levels(spec, *pairs, std=0.1):
    return batch(spec, [(time, "s", {"v": value, "std": std}) for time, value in pairs])


def changes_of(engine):
    return [(change.event, change.time / 1e9, change.seq) for change in engine.take_changes()]


def test_the_first_clear_side_is_no_change():
    engine = make_engine(spec := gauge())
    found = engine.process(levels(spec, (0, 5), (1, 4), (2, 6))).estimates.zones
    assert found[:, 0, SIDE].tolist() == [UNDECIDED, INSIDE, OUTSIDE]
    assert changes_of(engine) == [("leave", 2, 1)]


def test_a_vague_estimate_changes_nothing():
    engine = make_engine(spec := gauge({"band": {"when": "0 < level < 10"}}, noise=1e5))
    engine.process(levels(spec, (0, 5)))
    (found,) = engine.process(levels(spec, (1, 330), std=1068)).estimates.zones[0]
    assert found[PROBABILITY] < 0.01 and found[SIDE] == INSIDE and not changes_of(engine)


@pytest.mark.many_readings
def test_a_noisy_level_that_sinks_slowly_through_a_limit_enters_once():
    sensor = {"use": "direct", "field": "v", "std": "auto"}
    spec = make_spec({"use": "random_walk", "noise": "auto"}, {"s": sensor}, zones=LOW)
    for seed in range(5):
        values = np.linspace(8, 2, 3000) + np.random.default_rng(seed).normal(0, 0.5, 3000)
        engine = make_engine(spec)
        engine.process(batch(spec, [(time, "s", {"v": value}) for time, value in enumerate(values)]))
        ((event, time, _),) = changes_of(engine)
        assert event == "enter" and abs(time - 1500) < 200


def test_a_zone_may_ask_for_more_certainty_or_a_least_duration():
    zones = {"sure": {"when": "level < 5", "certainty": 0.999}, "slow": {"when": "level < 5", "for": "3s"}}
    engine = make_engine(spec := gauge(zones))
    engine.process(levels(spec, *enumerate([9, 4.8, 4.8, 9, 4.8, 4.8, 4.8, 4.8, 4])))
    assert [(change.zone, change.time / 1e9) for change in engine.take_changes()] == [(1, 7), (0, 8)]


def test_a_late_reading_that_undoes_a_change_is_followed_by_the_opposite_one():
    engine = make_engine(spec := gauge({"low": {"when": "level < 5", "for": "3s"}}))
    engine.process(levels(spec, (0, 9), (1, 4), (4, 4)))
    assert changes_of(engine) == [("enter", 4, 1)]
    assert engine.process(levels(spec, (2, 9))).estimates.zones[0, 0, SIDE] == OUTSIDE
    assert changes_of(engine) == [("leave", 4, 2)]


def test_changes_do_not_depend_on_batches_or_restarts_and_sides_not_on_order():
    rng, spec = np.random.default_rng(0), gauge(noise=0.5)
    readings = levels(spec, *enumerate(5 + 2 * np.sin(np.arange(150) / 4) + rng.normal(0, 0.5, 150)), std=0.5)
    shuffled, (whole, first, second, ordered) = (
        disorder(readings, rng, 6),
        [make_engine(spec) for _ in range(4)],
    )
    whole.process(shuffled)
    in_pieces(first, shuffled.take(np.arange(80)), rng, 5)
    second.restore(["d"], first.export(["d"]), first.layout)
    for reading in shuffled.take(np.arange(80, len(shuffled))).singly():
        second.lone.process(reading)
    expected = whole.take_changes()
    assert first.take_changes() + second.take_changes() == expected and len(expected) > 8
    ordered.process(readings)
    np.testing.assert_array_equal(second.latest(["d"]).zones, ordered.latest(["d"]).zones)
    assert second.occupants() == ordered.occupants()


def test_stored_sides_go_by_the_zones_names():
    old = make_engine(spec := gauge(LOW | {"high": {"when": "level > 8"}}))
    old.process(levels(spec, (0, 9), (100, 4), (200, 4)))
    new = make_engine(spec := gauge({"any": {"when": "level > 0"}} | LOW))
    new.restore(["d"], old.export(["d"]), json.loads(json.dumps(old.layout)))
    assert new.occupants() == [0, 1]
    new.process(levels(spec, (300, 9)))
    assert [(change.zone, change.event, change.seq) for change in new.take_changes()] == [(1, "leave", 3)]
    new.remove(["d"])
    assert new.occupants() == [0, 0]


@pytest.mark.parametrize("noticed", [False, True])
def test_an_absence_has_the_same_events_whether_or_not_it_is_noticed_in_time(noticed):
    engine = make_engine(spec := gauge(absent_after="60s"))
    engine.process(levels(spec, (0, 4), (10, 4)))
    assert engine.newly_absent(["d"], 69 * 10**9) == []
    if noticed:
        engine.declare_absent(engine.newly_absent(["d"], 75 * 10**9))
        assert engine.latest(["d"]).zones[0, 0, SIDE] == OUTSIDE and not engine.newly_absent(["d"], 10**11)
    engine.process(levels(spec, (500, 4)))
    assert changes_of(engine) == [("leave", 70, 1), ("enter", 500, 2)]


def test_a_device_is_in_one_zone_of_a_group_until_that_is_clearly_left():
    limits = {"cold": "level < 0", "mild": "0 < level < 10", "hot": "level > 10"}
    engine = make_engine(spec := gauge({name: {"when": when, "group": "g"} for name, when in limits.items()}))
    found = engine.process(levels(spec, *enumerate([5, 10.5, 12, 9.5, -3]), std=1)).estimates.zones
    assert [np.flatnonzero(row == INSIDE).tolist() for row in found[..., SIDE]] == [[1], [1], [2], [2], [0]]
    assert [event for event, *_ in changes_of(engine)] == ["leave", "enter"] * 2


def arrival(zone, velocity, noise=0.0):
    """For a device at the origin whose place is known to 1 and its velocity to 0.1."""
    states = {axis: {"rate": f"v{axis}"} for axis in "xy"} | {f"v{axis}": {"noise": noise} for axis in "xy"}
    fields = {name: {"measures": name, "std": 0.1 if name[0] == "v" else 1} for name in states}
    spec = make_spec(states, {"s": fields}, zones={"z": zone})
    values = dict(zip(states, [0, 0, *velocity], strict=True))
    return make_engine(spec).process(batch(spec, [(0, "s", values)])).estimates.zones[0, 0, ETA:]


@pytest.mark.parametrize(
    "zone",
    [
        {"x": 110, "y": 0, "radius": 10},
        {"polygon": [[100, -9], [120, -9], [120, 9], [100, 9]]},
        {"when": "50 < x and x > 100 and y < 40"},
    ],
)
def test_an_eta_is_for_a_device_on_its_way(zone):
    found = arrival(zone, (2, 0))
    # Where (100 − 2 t)² = 1.96² (1 + 0.01 t²).
    assert found == pytest.approx([50, *sorted(np.roots([4 - 0.038416, -400, 1e4 - 3.8416]))], abs=0.01)
    for velocity in ((-2, 0), (0, 0), (0.05, 0), (2, 2)):
        assert np.isnan(arrival(zone, velocity)).all()
    wandering = arrival(zone, (2, 0), noise=1)
    assert wandering[EARLIEST - ETA] < 20 and np.isnan(wandering[LATEST - ETA])


def test_a_heading_that_misses_by_less_than_its_doubt_has_an_eta():
    assert arrival({"x": 1000, "y": 60, "radius": 10}, (2, 0))[0] == pytest.approx(496, abs=1)
    assert np.isnan(arrival({"x": 1000, "y": 160, "radius": 10}, (2, 0))[0])


@pytest.mark.parametrize(
    ("zone", "words"),
    [
        (
            "polygon: [[0, 0], [4, 4], [4, 0], [0, 4]]",
            "crosses itself, on the sides that begin at corners 1 and 3",
        ),
        ("polygon: [[0, 0], [1, 1], [2, 2]]", "in one line"),
        ("polygon: [[0, 0], [1, 1], [0, 0]]", "fewer than three"),
        (f"polygon: {[[n, n * n] for n in range(2001)]}", "at most 2,000 corners"),
        ("when: levl < 5", 'unknown name "levl"'),
        ("when: x == 5", "compare an estimate with < or >"),
        ("when: 'interp(x, [[0, 1], [0, 2]]) > 1'", "does not rise"),
        ("when: " + " or ".join(f"x < {n}" for n in range(17)), "over 16 comparisons"),
        ("lat: 1, lon: 2, radius: 3", "Give the centre of z in those"),
        ("x: 1, y: 2, radius: 0", "must be above 0"),
        ("x: y, y: 2, radius: 1", "only numbers and parameters"),
        ("x: 1, y: 2", 'or "polygon"'),
    ],
    ids=lambda value: value[:30],
)
def test_a_faulty_zone_is_an_error_with_its_line(zone, words):
    text = f"""filters:
      f:
        model: {{use: random_walk, axes: [x, y]}}
        sensors: {{s: {{topic: t, use: direct}}}}
        zones:
          z: {{{zone}}}
    """
    with pytest.raises(ConfigError, match=r"^configuration:6: ") as raised:
        resolve(parse_config(text))
    assert words in str(raised.value)


def test_too_many_zones_are_refused():
    with pytest.raises(ConfigError, match="at most 1,000 zones"):
        gauge({str(n): {"when": "level < 5"} for n in range(1001)})
