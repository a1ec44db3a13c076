"""A file as batches of readings, for the filters of a configuration."""

import os
from collections import Counter
from collections.abc import Iterator, Mapping
from itertools import chain
from typing import NamedTuple

from kalmq.config.schema import Config
from kalmq.engine.batch import Outcome, Readings
from kalmq.files.arrival import Arrivals, mark_wild, runs_backwards
from kalmq.files.messages import MessageFile, Source
from kalmq.files.options import FileError, FileOptions, excerpt
from kalmq.models.spec import FilterSpec
from kalmq.payloads.dates import AMBIGUOUS
from kalmq.payloads.decode.decoder import Decoded, Decoder
from kalmq.payloads.messages import Messages, Rejection

_EXAMPLES = 5
_DAYS = (36526, 54789)
"""The years 2000 to 2049, as a spreadsheet counts days."""


class Batch(NamedTuple):
    messages: Messages
    lines: list[int]
    """The line of each message."""
    decoded: Decoded


class ReadingFile:
    """Iterate once, in constant memory. Bad lines are logged. Raises `FileError`."""

    def __init__(
        self,
        path: Source,
        config: Config,
        specs: Mapping[str, FilterSpec],
        options: FileOptions | None = None,
        *,
        progress: bool = True,
    ) -> None:
        self._options = options or FileOptions()
        self.decoder = Decoder(config, specs)
        self._lateness = {name: round(spec.config.lateness * 1e9) for name, spec in specs.items()}
        self._file = MessageFile(path, self._options, self.decoder.readers, config.limits, progress=progress)
        self.problems = self._file.problems
        self.messages = self.unmatched = self.readings = 0
        self._seen: dict[str, bytes] = {}
        self._causes: Counter[str] = Counter()

    def __iter__(self) -> Iterator[Batch]:
        arrivals = Arrivals(self._options.interval_ns)
        before: Batch | None = None
        current: Batch | None = None
        for after in chain(self._batches(), [None]):
            if current is not None:
                self._mark_wild(before, current, after)
                arrivals.fill(current.decoded, len(current.messages))
                if arrivals.spaced and self._options.interval is None:
                    self.problems.note(
                        "has no times, so messages are put 1 s apart. Change that with --interval."
                    )
                yield current
            before, current = current, after
        self.problems.finish()
        if not self.readings:
            raise FileError(self._nothing_matches())

    def tell(self, batch: Batch, rejection: Rejection) -> None:
        """Report a rejection at its line."""
        text = f"{rejection.sensor}: {rejection.detail}"
        place = batch.lines[rejection.message], text, batch.messages.payloads[rejection.message]
        # To go on would silently drop the first twelve days of each month.
        if AMBIGUOUS in rejection.detail and self._file.format in ("csv", "tsv"):
            raise FileError(self.problems.describe(*place))
        self.problems.tell(*place)

    def _batches(self) -> Iterator[Batch]:
        """A table that has its newest rows first is read whole, and turned round."""
        batches = iter(self._file)
        for numbered in batches:
            decoded = self.decoder.decode(numbered.messages)
            if not self.readings and runs_backwards(decoded.readings.values()):
                if self._file.is_table:
                    for part in reversed([numbered, *batches]):
                        messages = part.messages.take(slice(None, None, -1))
                        yield self._counted(Batch(messages, part.lines[::-1], self.decoder.decode(messages)))
                    return
                self.problems.note("has its newest readings first. Sort it by time, oldest first.")
            yield self._counted(Batch(numbered.messages, numbered.lines, decoded))

    def _counted(self, batch: Batch) -> Batch:
        self.messages += len(batch.messages)
        self.unmatched += len(batch.decoded.unmatched)
        first = not self.readings
        self.readings += sum(map(len, batch.decoded.readings.values()))
        for rejection in batch.decoded.rejections:
            if rejection.outcome == Outcome.INVALID:
                self.tell(batch, rejection)
        if first and self._file.format in ("csv", "tsv"):
            self._look_for_day_numbers(batch.decoded)
        if not self.readings:
            self._causes.update(f"{one.sensor}: {one.detail}" for one in batch.decoded.rejections)
            for topic, payload in zip(batch.messages.topics, batch.messages.payloads, strict=True):
                if len(self._seen) < _EXAMPLES:
                    self._seen.setdefault(topic, payload)
        return batch

    def _look_for_day_numbers(self, decoded: Decoded) -> None:
        """A spreadsheet's dates are days since 1899, which look like seconds on a device's own clock."""
        for reader in self.decoder.readers:
            readings, options = decoded.readings.get(reader.filter), reader.time_options
            if readings and options.field and not (options.unit or options.format):
                days = readings.time[readings.sensor == reader.index] / 1e9
                if len(days) and _DAYS[0] <= days.min() and days.max() < _DAYS[1]:
                    self.problems.note(
                        f'"{options.field[0]}" is read as seconds, but may hold a spreadsheet\'s dates. '
                        'Settle it with "format: spreadsheet" or "unit: s" under "time".'
                    )

    def _mark_wild(self, before: Batch | None, current: Batch, after: Batch | None) -> None:
        for name, readings in current.decoded.readings.items():
            earlier, later = (
                [batch.decoded.readings[name]] if batch and name in batch.decoded.readings else []
                for batch in (before, after)
            )
            mark_wild([*earlier, readings, *later], len(earlier), self._lateness[name])

    def _nothing_matches(self) -> str:
        lines = [f"{self.problems.name}: nothing in the file gives a reading."]
        lines.append(f"Seen, reading it as --format {self._file.format}: {self.messages} messages")
        lines += [f"  {excerpt(topic)}  {excerpt(payload)}" for topic, payload in self._seen.items()]
        lines.append("Expected:")
        for reader in self.decoder.readers:
            paths = ", ".join(dict.fromkeys(path.text for path in reader.paths))
            lines.append(f"  {reader.pattern.text}  {reader.config.format} with {paths}")
        causes = [(count, text) for text, count in self._causes.most_common(_EXAMPLES)]
        causes.append((self.unmatched, "no sensor listens to the topic"))
        causes.append((self.problems.bad_lines, f"unreadable, like {self.problems.first_bad_line}"))
        if any(count for count, _ in causes):
            lines += ["Why:", *(f"  {count} x {text}" for count, text in causes if count)]
        return "\n".join(lines)


def load_readings(
    path: str | os.PathLike[str],
    config: Config,
    specs: Mapping[str, FilterSpec],
    options: FileOptions | None = None,
) -> dict[str, Readings]:
    """All of a file's readings, for the filters that have any. Raises `FileError`."""
    parts: dict[str, list[Readings]] = {}
    for batch in ReadingFile(path, config, specs, options):
        for name, readings in batch.decoded.readings.items():
            parts.setdefault(name, []).append(readings)
    return {name: Readings.join(found) for name, found in parts.items()}
