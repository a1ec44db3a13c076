"""Configuration errors that say where, what and the remedy."""

import difflib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

Location = tuple[str | int, ...]
"""The keys that lead from the top of the file to a value."""


class ConfigError(Exception):
    """The configuration cannot be used. The text is ready to show to the user."""


class SettingError(Exception):
    """A fault in one setting, raised by code that does not know the file. See `Source.error`."""

    def __init__(self, location: Location, message: str) -> None:
        super().__init__(message)
        self.location = location
        self.message = message


@dataclass(frozen=True)
class Source:
    """Where a configuration came from."""

    name: str = "configuration"
    lines: Mapping[Location, int] = field(default_factory=dict)

    def describe(self, location: Location, message: str) -> str:
        """Prefix a message with the file and the line of the nearest key that the file holds."""
        for length in range(len(location), -1, -1):
            if location[:length] in self.lines:
                return f"{self.name}:{self.lines[location[:length]]}: {message}"
        return f"{self.name}: {'.'.join(map(str, location))}: {message}"

    def error(self, location: Location, message: str) -> ConfigError:
        return ConfigError(self.describe(location, message))


def suggest(name: str, known: Iterable[str]) -> str:
    """The remedy for a name that is not among the known ones."""
    choices = sorted(known)
    close = difflib.get_close_matches(name, choices, n=1)
    if close:
        return f'Did you mean "{close[0]}"?'
    return f"Choose from: {', '.join(choices)}." if choices else "Remove it."
