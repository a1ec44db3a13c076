"""Conditions on real series, healthy and with planted faults, beside a simple rival's.

A sensor is looked at after every tenth reading, from the 500th on.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from kalmq import parse_config
from kalmq.config.presets import preset
from kalmq.diagnostics.condition import Condition, examine
from kalmq.models.resolve import resolve
from tests.benchmarks.accuracy import health_rival
from tests.benchmarks.accuracy.recordings import read_rows
from tests.benchmarks.accuracy.scoring import Figure
from tests.benchmarks.accuracy.sensors import EVERY, PLANTED, SIZE, Series, healthy_series, lone_spec
from tests.support.fusion import batch, make_engine

FIRST_LOOK, LOOK_EVERY = 500, 10
DURING = slice(PLANTED.start, PLANTED.stop)
FAULTS = ("stuck", "noise", "bursts", "zeros", "lone spikes")
OFFSETS = {"temperature": 2.0, "humidity": 10.0, "pressure": 2.0}
DEGREES = {"humidity": 5.0}
"""So many of its units count as one degree."""
Flags = np.ndarray
"""For each reading of a series, whether the sensor was flagged at the last look."""


def planted(series: Series, fault: str, rng: np.random.Generator) -> np.ndarray | None:
    values = series.values.copy()
    during, starts = values[DURING], np.arange(10, len(PLANTED), EVERY)[:, None]
    if fault == "stuck":
        during[:] = values[PLANTED.start - 1]
    elif fault == "noise":
        during += rng.normal(0, np.sqrt(24) * health_rival.noise_of(series.values), len(during))
    elif fault == "zeros":
        if not series.values.min() > 10 * series.step:
            return None
        during[starts + np.arange(3)] = 0
    else:
        places = starts + np.arange(3 if fault == "bursts" else 1)
        during[places] += SIZE * series.step * rng.choice([-1, 1], places.shape)
    return values


def watch(spec, devices: list[list[tuple[np.ndarray, np.ndarray]]]) -> list[list[Flags]]:
    """Each device has times and values for each sensor."""
    engine, found = make_engine(spec), []
    for number, sensors in enumerate(devices):
        rows = sorted((time, at, k) for at, (times, _) in enumerate(sensors) for k, time in enumerate(times))
        columns = [(sensor.name, sensor.columns[0].name) for sensor in spec.sensors]
        readings = batch(
            spec, [(t, columns[at][0], {columns[at][1]: sensors[at][1][k]}, str(number)) for t, at, k in rows]
        )
        flags, size = [np.zeros(len(times), bool) for times, _ in sensors], LOOK_EVERY * len(sensors)
        for start in range(0, len(rows), size):
            engine.process(readings.take(np.arange(start, min(start + size, len(rows)))))
            if start >= (FIRST_LOOK - 2 * LOOK_EVERY) * len(sensors) // 2:
                conditions = examine(engine.evidence([str(number)]), spec, 0).condition[0]
                for _, at, k in rows[start : start + size]:
                    flags[at][k:] = conditions[at] > Condition.SILENT
        found.append(flags)
    return found


def is_found(flags: Flags) -> bool:
    return bool(not flags[PLANTED.start - 1] and flags[DURING].any())


def lone_results(every: list[Series], judge: Callable[[Series, np.ndarray], Flags]) -> dict[str, list]:
    """By figure, the source and the result of each series."""
    rng, results = np.random.default_rng(0), defaultdict(list)
    for series in every:
        results["healthy, time flagged"].append(
            (series.source, judge(series, series.values)[FIRST_LOOK:].mean())
        )
        for fault in FAULTS:
            if (values := planted(series, fault, rng)) is not None:
                results[f"{fault} found"].append((series.source, is_found(judge(series, values))))
    return results


def triples(every: list[Series]) -> list[list[Series]]:
    groups = defaultdict(list)
    for series in every:
        groups[series.source, series.quantity, series.group].append(series)
    return [group for (_, _, name), group in groups.items() if name and len(group) == 3]


def sibling_results(every: list[Series], judge: Callable[[list, float], list[Flags]]) -> dict[str, list]:
    results = defaultdict(list)
    for triple in triples(every):
        source, unit = triple[0].source, DEGREES.get(triple[0].quantity, 1.0)
        size = OFFSETS[triple[0].quantity] / unit
        clean = [(series.times, series.values / unit) for series in triple]
        results["healthy siblings, time flagged"] += [
            (source, own[FIRST_LOOK:].mean()) for own in judge(clean, size)
        ]
        for odd, fault, way in np.ndindex(3, 2, 2):
            times, values = clean[odd][0], clean[odd][1].copy()
            values[DURING] += size * (1 - 2 * way) * (np.linspace(0, 1, len(PLANTED)) if fault else 1)
            flags = judge([*clean[:odd], (times, values), *clean[odd + 1 :]], size)
            # The others' readings of the same time.
            at = [np.minimum(np.searchsorted(own, times), len(own) - 1) for own, _ in clean]
            found = [is_found(own[places]) for own, places in zip(flags, at, strict=True)]
            results[f"{('offset', 'drift')[fault]} laid on the right sensor"].append((source, found.pop(odd)))
            results["offset or drift laid on another"] += [(source, each) for each in found]
    return results


def labelled_results(data: Path, judge: Callable[[Series, np.ndarray], Flags]) -> dict[str, list]:
    """A fault is found if its sensor is flagged during it, and was not just before."""
    results = defaultdict(list)
    for file in sorted((data / "sensors").glob("*/faults.csv")):
        stretches = defaultdict(list)
        for row in read_rows(file):
            stretches[row["series"]].append(
                (float(row["ts"]), float(row["value"]), float(row["after_onset"]))
            )
        for rows in stretches.values():
            times, values, labels = np.transpose(rows)
            flags, first = judge(Series(file.parent.name, "", "", times, values), values), labels.argmax()
            found = not flags[first - 1] and flags[labels > 0].any()
            results[f"labelled faults of {file.parent.name} found"].append((file.parent.name, found))
    return results


def by_kalmq(data: Path) -> dict[str, list]:
    alone, together = lone_spec(), resolve(parse_config(preset("thermometers").text))["rooms"]

    def lone(series: Series, values: np.ndarray) -> Flags:
        return watch(alone, [[(series.times, values)]])[0][0]

    every = healthy_series(data)
    siblings = sibling_results(every, lambda sensors, _: watch(together, [sensors])[0])
    return lone_results(every, lone) | siblings | labelled_results(data, lone)


def by_the_rival(data: Path) -> dict[str, list]:
    def lone(_: Series, values: np.ndarray) -> Flags:
        return health_rival.flags(values)

    every = healthy_series(data)
    return (
        lone_results(every, lone)
        | sibling_results(every, health_rival.sibling_flags)
        | labelled_results(data, lone)
    )


MOST = {
    "healthy, time flagged": 0.04,
    "healthy siblings, time flagged": 0.1,
    "offset or drift laid on another": 0.1,
}
LEAST = 0.9
"""Of each planted fault but lone spikes."""


def conditions(data: Path) -> Iterator[Figure]:
    own, rival = by_kalmq(data), by_the_rival(data)
    for name, results in own.items():
        has_target = name not in MOST and not name.startswith(("lone", "labelled"))
        yield Figure(
            f"{name}, kalmq",
            np.mean([each for _, each in results]),
            "",
            MOST.get(name),
            LEAST if has_target else None,
        )
        yield Figure(f"{name}, the rival", np.mean([each for _, each in rival[name]]), "")
        for source in sorted({source for source, _ in results}) if name in MOST else ():
            yield Figure(
                f"{name}, kalmq on {source}", np.mean([each for of, each in results if of == source]), ""
            )
