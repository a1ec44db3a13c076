"""What a replay came to: outcomes, their reasons, and the health of each sensor of each device."""

from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from kalmq.diagnostics.condition import examine_recording
from kalmq.diagnostics.condition_words import Assessment
from kalmq.diagnostics.verdict import judge_recording
from kalmq.engine.batch import Event, Outcome, Result
from kalmq.engine.engine import Engine
from kalmq.files import ReadingFile
from kalmq.payloads.messages import Rejection
from kalmq.replay.tables import finite


class Tally:
    def __init__(self) -> None:
        self.outcomes = {outcome.name.lower(): 0 for outcome in Outcome}
        self.events: Counter[str] = Counter()

    def add_rejections(self, rejections: Iterable[Rejection]) -> None:
        for rejection in rejections:
            self.outcomes[rejection.outcome.name.lower()] += 1
            self.events[rejection.reason] += 1

    def add_result(self, result: Result) -> None:
        for code, count in enumerate(np.bincount(result.outcome).tolist()):
            self.outcomes[Outcome(code).name.lower()] += count
        for code, count in enumerate(np.bincount(result.event).tolist()):
            if code and count:
                self.events[Event(code).name.lower()] += count


def build_report(tally: Tally, file: ReadingFile, engines: Iterable[Engine]) -> dict[str, Any]:
    return {
        "outcomes": tally.outcomes,
        "events": dict(sorted(tally.events.items())),
        "messages": file.messages,
        "unmatched": file.unmatched,
        "bad_lines": file.problems.bad_lines,
        "sensors": [row for engine in engines for row in sensor_rows(engine)],
    }


def sensor_rows(engine: Engine) -> Iterator[dict[str, Any]]:
    spec = engine.spec
    evidence = engine.evidence(sorted(engine.devices))
    health = Assessment(spec, evidence, examine_recording(evidence, spec), judge_recording(evidence, spec))
    for device, sensor in np.argwhere(health.conditions.heard).tolist():
        yield {
            "filter": spec.name,
            "device": evidence.devices[device],
            "sensor": spec.sensors[sensor].name,
            "count": int(evidence.count[device, sensor]),
            "nis_mean": finite(evidence.nis_mean[device, sensor]),
            "whiteness_p": finite(evidence.whiteness_p[device, sensor]),
            **health.words(device, sensor),
            "episodes": health.episodes(device, sensor),
        }


def summarise(tally: Tally, file: ReadingFile) -> list[str]:
    """A few lines for the person who ran the replay."""
    counts = {**tally.outcomes, "on other topics": file.unmatched, "bad lines": file.problems.bad_lines}
    lines = [f"{file.messages} messages: {_listed(counts)}."]
    if tally.events:
        lines.append(f"Reasons and events: {_listed(dict(tally.events.most_common()))}.")
    if tally.outcomes["too_late"] > file.readings / 10:
        lines.append('Many readings came too late. Sort the file by time, oldest first, or raise "lateness".')
    return lines


def _listed(counts: dict[str, int]) -> str:
    return ", ".join(f"{count} {name}" for name, count in counts.items() if count)
