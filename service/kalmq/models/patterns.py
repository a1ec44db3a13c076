"""Keys of `devices` that stand for many ids: `*` is any text, and `?` any one character."""

from collections.abc import Iterable
from fnmatch import fnmatchcase


def patterns_among(keys: Iterable[str | None]) -> list[str]:
    return [key for key in keys if key and set(key) & set("*?")]


def first_pattern(patterns: list[str], device: str) -> str | None:
    # Brackets are common in ids, so they stand for themselves.
    return next((pattern for pattern in patterns if fnmatchcase(device, pattern.replace("[", "[[]"))), None)
