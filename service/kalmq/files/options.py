"""What a user can say about a file, and how faults in one are told."""

import codecs
import logging
from collections import Counter
from dataclasses import dataclass

from kalmq.config.base import parse_duration
from kalmq.config.errors import ConfigError

FORMATS = ("recording", "mosquitto", "payloads", "csv", "gpx", "nmea", "parquet", "mcap")

_SHOWN_OF_A_KIND = 100
_EXCERPT = 120

log = logging.getLogger("kalmq.files")


class FileError(ConfigError):
    """The file cannot be used. The text is ready to show to the user."""


@dataclass(frozen=True)
class FileOptions:
    topic: str | None = None
    """For a file without topics. `{name}` in it is filled from that column or payload field."""
    format: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    columns: str | None = None
    """Names, separated by commas, for a table that has no header."""
    interval: str | float | None = None
    """The time between messages, in a file that has no times at all."""

    def __post_init__(self) -> None:
        if self.format not in (None, "tsv", *FORMATS):
            raise FileError(f'--format "{self.format}" is unknown. Choose from: {", ".join(FORMATS)}.')
        if self.decimal not in (None, ".", ","):
            raise FileError('--decimal must be "." or ",".')
        try:
            if self.encoding and not isinstance(codecs.decode(b"", self.encoding), str):
                raise LookupError
        except (LookupError, TypeError):
            raise FileError(
                f'--encoding "{self.encoding}" is unknown. Write it like utf-8 or cp1250.'
            ) from None
        try:
            usable = 1000 <= self.interval_ns <= 10**15
        except (ValueError, OverflowError):
            usable = False
        if not usable:
            raise FileError("--interval must be a duration between 1us and 10d, like 500ms or 5m.")

    @property
    def interval_ns(self) -> int:
        return 10**9 if self.interval is None else round(float(parse_duration(self.interval)) * 1e9)


class Problems:
    """Tells of bad lines as they are found, without flooding the terminal."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.bad_lines = 0
        """Lines from which no message could be made."""
        self.first_bad_line = ""
        self.cut_short = False
        self.open_line = 0
        """The number of the last line, if that has no line end."""
        self._told: Counter[str] = Counter()

    def bad_line(self, line: int, text: str, content: bytes | str = b"") -> None:
        self.bad_lines += 1
        self.first_bad_line = self.first_bad_line or f"line {line}: {text}. Found: {excerpt(content)}"
        self.tell(line, text, content)

    def tell(self, line: int, text: str, content: bytes | str = b"") -> None:
        self._told[text] += 1
        if self._told[text] <= _SHOWN_OF_A_KIND:
            log.warning("%s", self.describe(line, text, content))

    def note(self, text: str) -> None:
        """Say something about the whole file, once."""
        if text not in self._told:
            self._told[text] = 1
            log.warning("%s: %s", self.name, text)

    def describe(self, line: int, text: str, content: bytes | str = b"") -> str:
        return f"{self.name}:{line}: {text}." + (f" Found: {excerpt(content)}" if content else "")

    def finish(self) -> None:
        for text, count in self._told.items():
            if count > _SHOWN_OF_A_KIND:
                log.warning("%s: and %d more lines: %s.", self.name, count - _SHOWN_OF_A_KIND, text)


def missing_extra(extra: str, purpose: str) -> FileError:
    return FileError(
        f"{purpose} needs the extra \"{extra}\". In kalmq's source folder, run: pip install '.[{extra}]'"
    )


def excerpt(content: bytes | str) -> str:
    """The start of some text, made safe for a terminal."""
    text = content[: 4 * _EXCERPT].decode(errors="replace") if isinstance(content, bytes) else content
    shown = "".join(char if char.isprintable() else repr(char)[1:-1] for char in text[:_EXCERPT])
    return shown + ("..." if len(text) > _EXCERPT else "")
