"""Any file that kalmq reads, as batches of messages."""

import io
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from pathlib import Path

from kalmq.config.service import LimitsConfig
from kalmq.config.text import as_text
from kalmq.files import logs
from kalmq.files.cells import UnitColumn
from kalmq.files.history import influx
from kalmq.files.history.gpx import read_gpx
from kalmq.files.history.mcap import read_mcap
from kalmq.files.history.nmea import read_nmea
from kalmq.files.history.parquet import read_parquet
from kalmq.files.history.rows import Row, as_messages
from kalmq.files.layout import SAMPLE_LINES
from kalmq.files.options import FileError, FileOptions, Problems
from kalmq.files.source import Content, Lines, opened, read_lines, seekable, text_of
from kalmq.files.table import Table
from kalmq.files.template import TopicTemplate
from kalmq.payloads.decode.sensor import SensorReader
from kalmq.payloads.scalars import NO_VALUE_WORDS, NUMBER

_ENTRY = re.compile(
    rb'"topic"\s*:.*"payload(?:_base64)?"\s*:|"payload(?:_base64)?"\s*:.*"topic"\s*:', re.DOTALL
)
_VERBOSE = re.compile(
    rb'[^\s,;"|]*[^\s,;"|0-9][^\s,;"|]*(?: [^\t,;"|]*)? [{\[]|[^\s,;"|0-9][^\t,;"|]*/[^\t,;"|]* \S'
)
_LINE_PROTOCOL = re.compile(rb"(?>(?:\\.|[^\s\\])+) (?>(?:\\.|[^\s\\=])+)=\S")
_NMEA = re.compile(rb"[^{\[/]*?\$[A-Z]{4,6},")
_BINARY = {"parquet": read_parquet, "mcap": read_mcap}
_REMARKS = (b"#", b"// ", b"```")
_SAMPLED_BYTES = 2000
_ESCAPED_GROWTH = 6
"""How much longer a payload can get when it is written as a JSON string."""

Source = str | os.PathLike[str] | Iterable[Row]


class MessageFile:
    """Iterate once. Raises `FileError`."""

    def __init__(
        self,
        source: Source,
        options: FileOptions,
        readers: Sequence[SensorReader] = (),
        limits: LimitsConfig | None = None,
        *,
        default_topic: str | None = None,
        progress: bool = True,
    ) -> None:
        """The sensors' readers, if there are any, help to recognise topics and columns."""
        self._rows = None if isinstance(source, str | os.PathLike) else source
        self.path = os.fspath(source) if isinstance(source, str | os.PathLike) else "the table"
        self.problems = Problems("standard input" if self.path == "-" else self.path)
        self.format = options.format if self._rows is None else "csv"
        self.units = {
            column.path.key or column.path.text: UnitColumn(column.unit or column.to)
            for reader in readers
            for column in reader.columns.values()
        }
        """Of a table's columns, as far as they have been read."""
        self._options = options
        self._readers = readers
        self._longest = _ESCAPED_GROWTH * (limits or LimitsConfig()).payload_bytes + (1 << 17)
        self._progress = progress
        self._default_topic = default_topic

    @property
    def stem(self) -> str:
        """A name for the device of a file that has only one."""
        return "device" if self.path == "-" else Path(self.path).name.partition(".")[0] or "device"

    @property
    def is_table(self) -> bool:
        """Whether the order of its rows is a matter of sorting, not of arrival."""
        return self.format in ("csv", "tsv", "parquet", "gpx")

    def __iter__(self) -> Iterator[logs.Numbered]:
        if self._rows is not None:
            yield from (batch for batch in self._from_rows(self._rows) if batch.lines)
            return
        with opened(self.path, self.problems, progress=self._progress) as content:
            self.format = self.format or _by_start(content.start, self.path)
            yield from (batch for batch in self._from_content(content) if batch.lines)

    def _from_content(self, content: Content) -> Iterator[logs.Numbered]:
        encoding = self._options.encoding
        if not content.start:
            raise FileError(f"{self.problems.name}: the file is empty.")
        if self.format in _BINARY:
            with seekable(content) as file:
                yield from self._from_rows(_BINARY[self.format](file, self.problems))
        elif self.format == "gpx":
            with text_of(content, encoding, self.problems) as text:
                whole = text.read()
            yield from self._from_rows(read_gpx(whole, self.stem, self.problems))
        else:
            source = read_lines(content, encoding, self._longest, self.problems)
            first = next((batch for batch in source if any(map(bytes.strip, batch.lines))), None)
            if first is None:
                raise FileError(f"{self.problems.name}: the file is empty.")
            self.format = self.format or self._recognise(first.lines)
            yield from self._read(chain([first], source))

    def _from_rows(self, rows: Iterable[Row]) -> Iterator[logs.Numbered]:
        return as_messages(rows, self._template, bool(self._options.topic), self.problems)

    def _read(self, batches: Iterator[Lines]) -> Iterator[logs.Numbered]:
        if self.format == "payloads":
            return logs.read_payloads(batches, self._template(), self.problems)
        if self.format in ("csv", "tsv"):
            settings = self._options, self._wanted(), self.units, self._template, self.problems
            return chain.from_iterable(Table(table, *settings) for table in influx.tables(batches))
        if self.format == "nmea":
            return self._from_rows(read_nmea(batches, self.stem, self.problems))
        if self._options.topic:
            self.problems.note("has topics of its own, so --topic is not used.")
        read = logs.read_recording if self.format == "recording" else logs.read_mosquitto
        return read(batches, self.problems)

    def _recognise(self, lines: list[bytes]) -> str:
        if self._options.columns or re.search(r"\.[ct]sv(\.gz)?$", self.path, re.IGNORECASE):
            return "csv"
        if any(map(influx.ANNOTATION.match, lines[:SAMPLE_LINES])):
            return "csv"
        filled = [line for line in lines if line.strip() and not line.startswith(_REMARKS)]
        filled = filled[:SAMPLE_LINES] or [b""]
        sample = [line.strip()[:_SAMPLED_BYTES] for line in filled]
        if 3 * sum(bool(_NMEA.match(line)) for line in sample) > len(sample):
            return "nmea"
        if sample[0] in (b"{", b"[") or sample[0].startswith(b"[{"):
            is_recording = _ENTRY.search(b"".join(sample)[:_SAMPLED_BYTES])
            if is_recording and sample[0] != b"{":
                raise FileError(
                    f"{self.problems.name}: this is one JSON array, but a recording has one object a line. "
                    "Convert it with: jq -c '.[]'"
                )
            return "recording" if is_recording else "payloads"
        # What is indented continues a payload that was printed over several lines.
        starts = [
            text for text, line in zip(sample, filled, strict=True) if line[:1] not in b" \t}]"
        ] or sample
        structured = [line for line in filled if line.lstrip().startswith((b"{", b"["))]
        if any(map(_is_entry, structured)):
            return "recording"
        if 2 * sum(line.startswith((b"{", b"[")) for line in starts) >= len(starts):
            return "payloads"
        if 2 * sum(map(self._is_verbose, starts)) >= len(starts):
            return "mosquitto"
        if 2 * sum(bool(_LINE_PROTOCOL.match(line)) for line in starts) > len(starts):
            return "payloads"
        first = sample[0].decode(errors="replace").lower()
        return "payloads" if first in NO_VALUE_WORDS or NUMBER.fullmatch(first) else "csv"

    def _is_verbose(self, line: bytes) -> bool:
        topic = logs.split_verbose(line)[0].decode(errors="replace")
        if not topic or set(topic) & set("\t,;="):
            return False
        return bool(_VERBOSE.match(line)) or any(r.pattern.text == topic for r in self._readers)

    def _template(self) -> TopicTemplate:
        if self._options.topic:
            return TopicTemplate(self._options.topic, given=True)
        topics = sorted({reader.pattern.text for reader in self._readers})
        if self._default_topic or len(topics) == 1:
            return TopicTemplate(self._default_topic or topics[0], given=False)
        listening = f" The sensors listen to: {', '.join(topics)}" if topics else ""
        raise FileError(f"{self.problems.name}: the file has no topics. Give one with --topic.{listening}")

    def _wanted(self) -> dict[str, bool] | None:
        """The keys that the sensors read, and whether each may hold a number with a decimal comma."""
        if not self._readers:
            return None
        wanted: dict[str, bool] = {}
        for reader in self._readers:
            numeric = [column.path for column in reader.columns.values()]
            numeric += reader.time_paths if reader.time_options.format in (None, "spreadsheet") else []
            numeric += [test.lookup.path for test in reader.criteria if test.lookup.path]
            for path in reader.paths:
                key = path.key or path.text
                wanted[key] = wanted.get(key, False) or path in numeric
        return wanted


def _by_start(start: bytes, path: str) -> str | None:
    """The formats that are not read line by line. A file whose start is damaged is known by its name."""
    text = as_text(io.BytesIO(start), start).read(4096).lstrip("\ufeff \t\r\n")
    marks = {
        "parquet": start.startswith(b"PAR1"),
        "mcap": start.startswith(b"\x89MCAP"),
        "gpx": text.startswith("<") and "<gpx" in text,
    }
    named = (kind for kind in marks if path.lower().endswith(f".{kind}"))
    return next((kind for kind, found in marks.items() if found), next(named, None))


def _is_entry(line: bytes) -> bool:
    try:
        entry = logs.parse_entry(line)
    except (ValueError, RecursionError):
        return False
    return bool(len(entry.payload) or entry.payload_base64)
