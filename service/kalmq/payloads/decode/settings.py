"""Reporting a fault in a setting at its place in the configuration."""

from collections.abc import Iterator
from contextlib import contextmanager

from kalmq.config.errors import Location, SettingError


@contextmanager
def setting(location: Location, *keys: str | int) -> Iterator[None]:
    """Turn a ValueError into a `SettingError` for the given key."""
    try:
        yield
    except ValueError as error:
        place, text = (*location, *keys), str(error)
        ending = "" if text.endswith((".", "?")) else "."
        raise SettingError(place, f"{'.'.join(map(str, place))}: {text}{ending}") from None
