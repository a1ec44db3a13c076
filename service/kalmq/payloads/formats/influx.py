"""InfluxDB line protocol, read and written."""

import re
from collections.abc import Mapping
from typing import Any

from kalmq.payloads.formats.records import STAMP, Records, too_many
from kalmq.payloads.messages import BadMessage, Reason
from kalmq.payloads.paths import Document
from kalmq.payloads.scalars import NUMBER

# Possessive repeats keep the time linear in the length of any input. A group is repeated inside an
# atomic one instead, because before Python 3.11.5 a possessive group keeps what a failed last round consumed.
_NAME = r"(?>(?:\\[^\n]|[^\\,= \n])+)"
_TAG = rf",({_NAME})=((?>(?:\\[^\n]|[^\\, \n])+))"
_FIELD = rf'({_NAME})=("(?>(?:\\.|[^\\"])*)"|[^,"\s]++)'
_LINE = re.compile(
    rf"(?P<measurement>(?>(?:\\[^\n]|[^\\, \n])+))(?P<tags>(?>(?:{_TAG})*))"
    rf" ++(?P<fields>{_FIELD}(?>(?:,{_FIELD})*))"
    r"(?: ++(?P<time>-?[0-9]{1,19}))?[ \r]*+(?:\n|\Z)",
    re.DOTALL,
)
_TAGS = re.compile(_TAG)
_FIELDS = re.compile(_FIELD, re.DOTALL)
_SKIPPED = re.compile(r"(?>(?:\s++|#[^\n]*+)*)")
_INTEGER = re.compile(r"-?[0-9]{1,20}i|[0-9]{1,20}u")
_BOOLEANS = dict.fromkeys(("t", "T", "true", "True", "TRUE"), True) | dict.fromkeys(
    ("f", "F", "false", "False", "FALSE"), False
)
_ESCAPED = re.compile(r"\\([,= \\])")
_ESCAPED_IN_STRING = re.compile(r'\\(["\\])')
_NAME_ESCAPES = str.maketrans(
    {",": r"\,", "=": r"\=", " ": r"\ ", "\\": r"\\"} | {chr(code): f"%{code:02X}" for code in range(32)}
)
_MAX_BAD_LINES = 100


def parse_lines(payload: bytes, limit: int) -> Records | None:
    """One document for each line: its `measurement`, its tags and its fields."""
    try:
        text = payload.decode("utf-8-sig")
    except UnicodeDecodeError:
        raise BadMessage(Reason.MALFORMED, "the payload is not UTF-8 text") from None
    records = Records()
    bad_lines = position = 0
    while (position := _SKIPPED.match(text, position).end()) < len(text):  # type: ignore[union-attr]
        if len(records) >= limit:
            raise too_many(limit)
        found = _LINE.match(text, position)
        position = found.end() if found else text.find("\n", position) + 1 or len(text)
        document = _document(found) if found else None
        bad_lines += document is None
        if bad_lines > _MAX_BAD_LINES:
            raise BadMessage(Reason.MALFORMED, "the payload is not InfluxDB line protocol")
        records.append(document or BadMessage(Reason.MALFORMED, "a line is not InfluxDB line protocol"))
    return records or None


def _document(line: re.Match[str]) -> Document | None:
    document: Document = {"measurement": _unescape(line["measurement"])}
    for key, value in _TAGS.findall(line["tags"]):
        document[_unescape(key)] = _unescape(value)
    for key, text in _FIELDS.findall("," + line["fields"]):
        value = _value(text)
        if value is None:
            return None
        document[_unescape(key)] = value
    document[STAMP] = int(line["time"]) if line["time"] else None
    return document


def _value(text: str) -> Any:
    if NUMBER.fullmatch(text) or text.lower() == "nan":
        return float(text)
    if _INTEGER.fullmatch(text):
        return int(text[:-1])
    if text[0] == '"':
        return _ESCAPED_IN_STRING.sub(r"\1", text[1:-1])
    return _BOOLEANS.get(text)


def _unescape(text: str) -> str:
    return _ESCAPED.sub(r"\1", text) if "\\" in text else text


def escape_name(text: str) -> str:
    """A tag or a field's key. The protocol has no way to write control characters, so they become %XX."""
    return text.translate(_NAME_ESCAPES)


def format_line(measurement: str, tags: Mapping[str, str], fields: Mapping[str, Any], time_ns: int) -> str:
    line = escape_name(measurement).replace(r"\=", "=")
    line += "".join(f",{escape_name(key)}={escape_name(value)}" for key, value in tags.items())
    values = ",".join(f"{escape_name(key)}={_literal(value)}" for key, value in fields.items())
    return f"{line} {values} {time_ns}"


def _literal(value: Any) -> str:
    if isinstance(value, bool):
        return "true" if value else "false"
    if isinstance(value, str):
        return '"' + value.replace("\\", "\\\\").replace('"', '\\"') + '"'
    return f"{value}i" if isinstance(value, int) else repr(float(value))
