"""A file through the engine: estimates as the daemon would publish them, on the file's own time."""

import gc
import logging
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

import msgspec
import numpy as np
from numpy.typing import NDArray

from kalmq.config.errors import ConfigError
from kalmq.config.schema import Config
from kalmq.engine.batch import Outcome, Readings, Result
from kalmq.engine.engine import Engine
from kalmq.files import Batch, FileOptions, ReadingFile
from kalmq.models.resolve import resolve
from kalmq.models.spec import FilterSpec
from kalmq.payloads.decode.decoder import Decoded
from kalmq.payloads.encode.rejected import refusals
from kalmq.replay.chain import Chain
from kalmq.replay.report import Tally, build_report, summarise
from kalmq.replay.results import open_results
from kalmq.replay.run import FilterRun, Sink

log = logging.getLogger("kalmq.replay")


@dataclass(frozen=True)
class ReplayOptions:
    smooth: bool = False
    influx: bool = False
    report: Path | None = None
    plot: Path | None = None
    results: Path | None = None
    events: Path | None = None


def replay_file(
    config: Config,
    path: str | os.PathLike[str],
    output: BinaryIO,
    options: ReplayOptions | None = None,
    file_options: FileOptions | None = None,
) -> list[tuple[FilterSpec, Readings]]:
    """Write the estimates, by default to `output`, and return what to plot. Raises `ConfigError`."""
    options = options or ReplayOptions()
    _check_destinations(options, [Path(path), Path(config.source.name)])
    specs = resolve(config)
    # A bar would get in the way of estimates on the same terminal.
    file = ReadingFile(
        path, config, specs, file_options, progress=bool(options.results) or not output.isatty()
    )
    with open_results(options.results or output, list(specs.values()), influx=options.influx) as sink:
        return replay(config, specs, file, sink, options)


def replay(
    config: Config, specs: Mapping[str, FilterSpec], file: ReadingFile, sink: Sink, options: ReplayOptions
) -> list[tuple[FilterSpec, Readings]]:
    """Logs a summary."""
    for line in file.decoder.warnings:
        log.warning("%s", line)
    runs: dict[str, FilterRun] = {}
    kept: dict[str, list[Readings]] = {}
    events: list[bytes] = []
    tally = Tally()
    chain = Chain(file.decoder, tally)

    def fuse(batch: Batch | None) -> None:
        for name, readings, origins in chain.readings(batch.decoded if batch else Decoded()):
            if name not in runs:
                engine = Engine(specs[name], config.limits, whole=True, smooth=options.smooth)
                runs[name] = FilterRun(engine, chain, sink, smooth=options.smooth)
            if options.plot:
                kept.setdefault(name, []).append(readings)
            for part, causes, result in runs[name].process(readings, origins):
                tally.add_result(result)
                if batch:
                    _tell_invalid(file, batch, specs[name], part, causes, result)

    with _rare_collections():
        for batch in file:
            fuse(batch)
    for name in dict.fromkeys([*chain.sources, *runs, *specs]):
        if name in runs:
            runs[name].finish()
            fuse(None)
            events += runs[name].take_events()
    if options.events:
        options.events.write_bytes(b"".join(event + b"\n" for event in events))
    if options.report:
        report = build_report(tally, file, [run.engine for run in runs.values()])
        options.report.write_bytes(msgspec.json.format(msgspec.json.encode(report)) + b"\n")
    for line in summarise(tally, file):
        log.info("%s", line)
    return [(specs[name], Readings.join(parts)) for name, parts in kept.items()]


def _check_destinations(options: ReplayOptions, inputs: list[Path]) -> None:
    """Find out before the work, not after it."""
    for path in filter(None, (options.report, options.plot, options.results, options.events)):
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
