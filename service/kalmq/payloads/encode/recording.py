"""Writing a recording: JSON Lines of messages in arrival order."""

import base64
from collections.abc import Mapping
from typing import Any

import msgspec

from kalmq.engine.batch import NO_TIME

_encode = msgspec.json.Encoder().encode
_validate = msgspec.json.Decoder(msgspec.Raw).decode
_MAX_EMBEDDED_BRACKETS = 200


def recording_line(
    topic: str,
    payload: bytes,
    received: int = NO_TIME,
    retained: bool = False,
    extra: Mapping[str, Any] | None = None,
) -> bytes:
    """One line, from which the payload comes back byte for byte and the arrival to the microsecond."""
    line: dict[str, Any] = {"topic": topic, **payload_entry(payload)}
    if received != NO_TIME:
        line["received"] = (received + 500) // 1000 / 1e6
    if retained:
        line["retained"] = True
    return _encode({**line, **extra} if extra else line) + b"\n"


def payload_entry(payload: bytes, *, as_text: bool = False) -> dict[str, Any]:
    """The payload as a JSON value if it is one, else as text, else as base64."""
    try:
        text = payload.decode()
    except UnicodeDecodeError:
        return {"payload_base64": base64.b64encode(payload).decode()}
    return {"payload": text if as_text or not _embeds(payload) else msgspec.Raw(payload)}


def _embeds(payload: bytes) -> bool:
    # A JSON string would be taken for the text as sent.
    if payload[:1] == b'"' or b"\n" in payload or b"\r" in payload or payload != payload.strip():
        return False
    if payload.count(b"[") + payload.count(b"{") > _MAX_EMBEDDED_BRACKETS:
        return False
    try:
        _validate(payload)
    except ValueError:
        return False
    return True
