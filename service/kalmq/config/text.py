"""How the bytes of a file become text."""

import io
import json
from typing import BinaryIO

_WINDOWS_1252 = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}


def as_text(
    stream: BinaryIO, start: bytes, encoding: str | None = None, newline: str | None = None
) -> io.TextIOWrapper:
    """Unless it is named, the encoding is UTF-8, UTF-16 or UTF-32, which the first bytes tell as for JSON.

    A byte that is no UTF-8 stays in the text as a surrogate, for `from_windows`.
    """
    # A log that was emptied under its writer begins with zeros, which are no UTF-32.
    found = "utf-8" if start.startswith(bytes(4)) else json.detect_encoding(start)
    keeps_bytes = not encoding and found.startswith("utf-8")
    return io.TextIOWrapper(
        stream, encoding or found, "surrogateescape" if keeps_bytes else "replace", newline
    )


def from_windows(text: str) -> str:
    """Read the bytes that were no UTF-8 in the code page that Western Windows saves in."""
    return text.translate(_WINDOWS_1252)
