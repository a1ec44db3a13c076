"""Bytes to plain values: JSON, bare values, CBOR and MessagePack, within a limit on nesting."""

import json
import re
from collections.abc import Iterator
from datetime import date
from decimal import Decimal
from fractions import Fraction
from typing import Any

import msgspec

from kalmq.payloads.messages import BadMessage, Reason

decode_json = msgspec.json.Decoder().decode
"""Strict and fast. `parse_json` takes what this refuses."""

_MAX_BARE_BYTES = 64
_STRING = re.compile(rb'"[^"\\]*(?:\\.[^"\\]*)*"?', re.DOTALL)
_NOT_BRACKETS = bytes(set(range(256)) - set(b"[]{}"))
_OPENINGS = bytes.maketrans(b"{", b"[")
_NOT_OPENINGS = bytes(set(range(256)) - set(b"[{\0"))
# Firmware that prints floats with printf writes nan and inf, which no JSON parser takes.
_PRINTED = re.compile(r'"[^"\\]*(?:\\.[^"\\]*)*"?|(?<![A-Za-z])(-?nan|inf)\b', re.DOTALL)
_STANDARD = {"nan": "NaN", "-nan": "NaN", "inf": "Infinity"}
_CBOR_TAGS_SKIPPED = (5, 25, 28, 29, 30, 35, 36, 37, 52, 54, 100, 256, 258, 260, 261, 1004, 43000)


def too_deep(nesting: int) -> BadMessage:
    return BadMessage(Reason.TOO_DEEP, f"the payload is nested more than limits.nesting ({nesting}) deep")


def parse_json(payload: bytes, nesting: int) -> Any:
    """JSON, with NaN allowed, or a bare value such as `21.5` or `unavailable`, which comes back as text."""
    if payload.count(b"{") + payload.count(b"[") > nesting and _exceeds(payload, nesting):
        raise too_deep(nesting)
    try:
        return decode_json(payload)
    except (ValueError, RecursionError):
        pass
    try:
        # C firmware often sends a string's terminator along.
        text = payload.rstrip(b"\0").decode("utf-8-sig", errors="replace").strip()
        if text.startswith(("{", "[")):
            return json.loads(_PRINTED.sub(lambda found: _STANDARD.get(found[1], found[0]), text))
        if len(text) <= _MAX_BARE_BYTES and "\ufffd" not in text:
            return text
    except RecursionError:
        raise too_deep(nesting) from None
    except ValueError:
        pass
    raise BadMessage(Reason.MALFORMED, "the payload is not JSON")


def parse_json_batch(payloads: list[bytes], nesting: int) -> list[Any]:
    """A value or a `BadMessage` for each payload."""
    if len(payloads) > 1:
        # One pass over all the bytes shows that no payload has enough brackets to be too deep.
        openings = b"\0".join(payloads).translate(_OPENINGS, _NOT_OPENINGS)
        if b"[" * min(nesting + 1, 1000) not in openings and openings.count(0) == len(payloads) - 1:
            try:
                return list(map(decode_json, payloads))
            except (ValueError, RecursionError):
                pass
    values = []
    for payload in payloads:
        try:
            values.append(parse_json(payload, nesting))
        except BadMessage as error:
            values.append(error.with_traceback(None))
    return values


def _exceeds(payload: bytes, nesting: int) -> bool:
    depth = 0
    for bracket in _STRING.sub(b"", payload).translate(None, _NOT_BRACKETS):
        depth += 1 if bracket in b"[{" else -1
        if depth > nesting:
            return True
    return False


def parse_msgpack(payload: bytes, nesting: int) -> Any:
    if not payload:
        return None
    try:
        return _plain(msgspec.msgpack.decode(payload), nesting, nesting)
    except RecursionError:
        raise too_deep(nesting) from None
    except (ValueError, TypeError, OverflowError):
        raise BadMessage(Reason.MALFORMED, "the payload is not MessagePack") from None


def parse_cbor(payload: bytes, nesting: int) -> Any:
    import io

    import cbor2

    if not payload:
        return None
    stream = io.BytesIO(payload)
    try:
        value = cbor2.load(stream, semantic_decoders=dict(_cbor_tags()), max_depth=nesting + 2)
        if stream.read(1):
            raise ValueError("bytes are left over")
        return _plain(value, nesting, nesting)
    except (cbor2.CBORError, ValueError, TypeError, ArithmeticError, RecursionError) as error:
        if "depth" in str(error):
            raise too_deep(nesting) from None
        raise BadMessage(Reason.MALFORMED, "the payload is not CBOR") from None


def _cbor_tags() -> Iterator[tuple[int, Any]]:
    """Turn off the tags that compile, parse or multiply their content: they are never readings."""
    yield from ((tag, lambda *_: b"") for tag in _CBOR_TAGS_SKIPPED)
    yield 4, lambda parts, *_: float(f"{int(parts[1])}e{int(parts[0])}")


def _plain(value: Any, levels: int, nesting: int) -> Any:
    """The value with only the types that JSON has, and bytes for what is neither number nor text."""
    if value is None or type(value) in (float, int, str, bool):
        return value
    if isinstance(value, list | tuple) or hasattr(value, "items"):
        if not levels:
            raise too_deep(nesting)
        if isinstance(value, list | tuple):
            return [_plain(item, levels - 1, nesting) for item in value]
        return {str(key): _plain(item, levels - 1, nesting) for key, item in value.items()}
    if isinstance(value, Decimal | Fraction):
        return float(value)
    if isinstance(value, date):
        return value.isoformat()
    return None if repr(value) == "undefined" else b""
