"""Fusing a file: the engine of the daemon, on the file's own time."""

import gc
import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

import msgspec
import numpy as np
from numpy.typing import NDArray

from kalmq.config.errors import ConfigError
from kalmq.config.schema import Config
from kalmq.engine.batch import NO_TIME, WILD, Estimates, Outcome, Readings, Result
from kalmq.engine.engine import Engine
from kalmq.files import Batch, FileOptions, ReadingFile
from kalmq.models.resolve import resolve
from kalmq.models.spec import FilterSpec
from kalmq.payloads.encode.encoder import Encoder
from kalmq.payloads.encode.rejected import refusals
from kalmq.replay.report import Tally, build_report, summarise

_MAX_IDLE_TICKS = 10_000
_CHUNK = 8192
_encode_lines = msgspec.json.Encoder().encode_lines

log = logging.getLogger("kalmq.replay")


@dataclass(frozen=True)
class ReplayOptions:
    smooth: bool = False
    influx: bool = False
    report: Path | None = None
    plot: Path | None = None


def replay_file(
    config: Config,
    path: str | os.PathLike[str],
    output: BinaryIO,
    options: ReplayOptions | None = None,
    file_options: FileOptions | None = None,
) -> list[tuple[FilterSpec, Readings]]:
    """Write the estimates to `output`, log a summary, and return what to plot. Raises `ConfigError`."""
    options = options or ReplayOptions()
    _check_destinations(options, [Path(path), Path(config.source.name)])
    specs = resolve(config)
    # A bar would get in the way of estimates on the same terminal.
    file = ReadingFile(path, config, specs, file_options, progress=not output.isatty())
    for line in file.warnings:
        log.warning("%s", line)
    runs: dict[str, _FilterRun] = {}
    tally = Tally()
    with _rare_collections():
        for batch in file:
            tally.add_rejections(batch.decoded.rejections)
            for name, readings in batch.decoded.readings.items():
                if name not in runs:
                    runs[name] = _FilterRun(specs[name], config, options, output)
                for part, origins, result in runs[name].process(readings, batch.decoded.origins[name]):
                    tally.add_result(result)
                    _tell_invalid(file, batch, specs[name], part, origins, result)
    for run in runs.values():
        run.finish()
    output.flush()
    if options.report:
        report = build_report(tally, file, [run.engine for run in runs.values()])
        options.report.write_bytes(msgspec.json.format(msgspec.json.encode(report)) + b"\n")
    for line in summarise(tally, file):
        log.info("%s", line)
    return [(specs[name], Readings.join(run.kept)) for name, run in runs.items() if run.kept]


def _check_destinations(options: ReplayOptions, inputs: list[Path]) -> None:
    """Find out before the work, not after it."""
    for path in filter(None, (options.report, options.plot)):
        if path.is_dir() or not path.parent.is_dir():
            raise ConfigError(f"{path}: cannot be written. Name a file in a folder that exists.")
        if path.exists() and any(source.exists() and path.samefile(source) for source in inputs):
            raise ConfigError(f"{path}: is also an input, and would be overwritten. Choose another name.")


@contextmanager
def _rare_collections() -> Iterator[None]:
    """A batch makes thousands of short-lived objects and no cycles, so collecting often only costs time."""
    thresholds = gc.get_threshold()
    gc.set_threshold(100_000, *thresholds[1:])
    try:
        yield
    finally:
        gc.set_threshold(*thresholds)


def _tell_invalid(
    file: ReadingFile,
    batch: Batch,
    spec: FilterSpec,
    part: Readings,
    origins: NDArray[np.intp],
    result: Result,
) -> None:
    bad = (Outcome.INVALID, Outcome.FUTURE)
    if ((result.outcome == bad[0]) | (result.outcome == bad[1])).any():
        for rejection in refusals(spec, part, origins, result):
            if rejection.outcome in bad:
                file.tell(batch, rejection)


class _FilterRun:
    def __init__(self, spec: FilterSpec, config: Config, options: ReplayOptions, output: BinaryIO) -> None:
        self.engine = Engine(spec, config.limits, whole=True, smooth=options.smooth)
        self.kept: list[Readings] = []
        self._encoder = Encoder(spec)
        self._options = options
        self._output = output
        self._publish = spec.config.publish
        self._every = 0 if options.smooth else round((self._publish.every or 0) * 1e9)
        self._now = NO_TIME
        self._next_tick: int | None = None

    def process(
        self, readings: Readings, origins: NDArray[np.intp]
    ) -> Iterator[tuple[Readings, NDArray[np.intp], Result]]:
        """Fuse a batch, in pieces if the timer falls due within it."""
        if self._options.plot:
            self.kept.append(readings)
        if not self._every:
            result = self.engine.process(readings)
            if not self._options.smooth:
                self._write(result.estimates, self._encoder.records(result.estimates, result.details))
            yield readings, origins, result
            return
        clock = self._clock(readings)
        due = -(-clock // self._every)
        for rows in np.split(np.arange(len(readings)), np.flatnonzero(due[1:] != due[:-1]) + 1):
            if clock[rows[0]] != NO_TIME:
                self._tick_before(int(due[rows[0]]))
            part = readings.take(rows)
            yield part, origins[rows], self.engine.process(part)

    def finish(self) -> None:
        if self._options.smooth:
            estimates = self.engine.finish()
            for start in range(0, len(estimates), _CHUNK):
                chunk = estimates.take(np.arange(start, min(start + _CHUNK, len(estimates))))
                self._write(chunk, self._encoder.records(chunk))
        elif self._next_tick is not None:
            self._tick_before(self._next_tick + 1)

    def _clock(self, readings: Readings) -> NDArray[np.int64]:
        """The time of the file at each reading: its arrival, else the newest believable stamp."""
        stamps = np.where(readings.flags & WILD, NO_TIME, readings.time)
        clock = np.where(readings.received == NO_TIME, stamps, readings.received)
        clock = np.maximum.accumulate(np.maximum(clock, self._now))
        self._now = int(clock[-1])
        return clock

    def _tick_before(self, tick: int) -> None:
        """Ticks are numbered by their time, as a multiple of the period."""
        first, self._next_tick = tick if self._next_tick is None else self._next_tick, tick
        if tick - first > _MAX_IDLE_TICKS:
            log.warning(
                "%s: a gap in the file is cut to %d ticks of the timer.",
                self.engine.spec.name,
                _MAX_IDLE_TICKS,
            )
        devices = self.engine.devices
        for number in range(first, min(tick, first + _MAX_IDLE_TICKS)):
            now, ahead = self.engine.forecast(devices, number * self._every, self._publish.horizon)
            now, ahead = self._encoder.unexpired(now, ahead)
            self._write(now, self._encoder.timed_records(now, ahead))

    def _write(self, estimates: Estimates, records: list[Any]) -> None:
        if self._options.influx:
            self._output.writelines(line + b"\n" for line in self._encoder.lines(estimates, records))
        else:
            self._output.write(_encode_lines(records))
