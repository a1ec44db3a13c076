"""SenML packs (RFC 8428), as JSON or CBOR."""

import math
import re
from typing import Any

from kalmq.payloads.formats.codecs import parse_cbor, parse_json
from kalmq.payloads.formats.records import MIXED, OFFSET, STAMP, UNIT, Records
from kalmq.payloads.messages import BadMessage, Reason
from kalmq.payloads.paths import Document
from kalmq.payloads.scalars import to_number

_CBOR_LABELS = {"-1": "bver", "-2": "bn", "-3": "bt", "-4": "bu", "-5": "bv", "-6": "bs"} | dict(
    zip("012345678", ("n", "u", "v", "vs", "vb", "s", "t", "ut", "vd"), strict=True)
)
_RELATIVE_BELOW_S = 2**28
_VERSION = 10
_SECONDARY_UNITS = 16
"""The feature bit of RFC 9100 that only allows more units."""
_MAX_NAME = 1024
_DEVICE_URN = re.compile(r"urn:(dev:(mac|ow|org|os|ops)|uuid|gsma:imei|imei):[^:/]+")
_QUANTITY = re.compile(r"temp(erature)?|hum(idity)?|pressure|voltage|current|power|energy|level|value", re.I)


def parse_senml(payload: bytes, nesting: int) -> Records | None:
    """One document for each base name and time, keyed by the records' names."""
    is_cbor = payload[:1] >= b"\x80" and not payload.startswith(b"\xef\xbb\xbf")
    pack = parse_cbor(payload, nesting) if is_cbor else parse_json(payload, nesting)
    if pack in (None, ""):
        return None
    if not isinstance(pack, list) or not all(isinstance(record, dict) for record in pack):
        raise BadMessage(Reason.MALFORMED, "the payload is not a SenML array of records")
    documents = Records()
    open_documents: dict[tuple[str, float], Document] = {}
    base: dict[str, Any] = {}
    units: dict[str, list[Any]] = {}
    for labelled in pack:
        record = (
            {_CBOR_LABELS.get(key, key): value for key, value in labelled.items()} if is_cbor else labelled
        )
        base |= {label: record[label] for label in ("bn", "bt", "bu", "bv", "bs") if label in record}
        _check_understood(record)
        value = _value(record, base)
        if value is None:
            continue
        prefix, name, full_name = _names(base.get("bn", ""), record.get("n", ""))
        time = _sum(base, "bt", record, "t")
        unit = record.get("u", base.get("bu"))
        document = open_documents.get((prefix, time))
        if document is None or name in document:
            document = {"bn": prefix, OFFSET if time < _RELATIVE_BELOW_S else STAMP: time}
            open_documents[prefix, time] = document
            documents.append(document)
        seen = units.setdefault(full_name, [])
        seen += [unit] if unit and len(seen) < 2 and unit not in seen else []
        document[MIXED + name] = document[MIXED + full_name] = seen
        for key in (name, full_name):
            document[key] = value
            # In SenML a plain % is a ratio from 0 to 1.
            document[UNIT + key] = "ratio" if unit == "%" else unit
    return documents


def _check_understood(record: dict[str, Any]) -> None:
    if any(label.endswith("_") for label in record):
        raise BadMessage(Reason.MALFORMED, "the SenML pack has an extension that must be understood")
    version = record.get("bver", _VERSION)
    if type(version) is not int or version & ~_SECONDARY_UNITS > _VERSION:
        raise BadMessage(Reason.MALFORMED, f"the SenML pack's version is above {_VERSION}")


def _value(record: dict[str, Any], base: dict[str, Any]) -> Any:
    if "v" in record:
        return to_number(record["v"], "v") + _sum(base, "bv", {}, "v")
    if "vs" in record or "vb" in record:
        return record.get("vs", record.get("vb"))
    if "s" in record:
        return _sum(base, "bs", record, "s")
    return _sum(base, "bv", {}, "v") if "bv" in base and "n" in record and "vd" not in record else None


def _sum(base: dict[str, Any], base_label: str, record: dict[str, Any], label: str) -> float:
    total = to_number(base.get(base_label, 0), base_label) + to_number(record.get(label, 0), label)
    if not math.isfinite(total):
        raise BadMessage(Reason.WRONG_TYPE, f'"{base_label}" or "{label}" is not a number')
    return total


def _names(base_name: Any, name: Any) -> tuple[str, str, str]:
    """Who sent a record, what it measures, and the two together."""
    if not isinstance(base_name, str) or not isinstance(name, str):
        raise BadMessage(Reason.WRONG_TYPE, "a SenML name is not text")
    if len(base_name) + len(name) > _MAX_NAME:
        raise BadMessage(Reason.TOO_LARGE, f"a SenML name is longer than {_MAX_NAME} characters")
    full_name = base_name + name
    cut = len(base_name) if base_name and name else max(full_name.rfind(":"), full_name.rfind("/")) + 1
    # The end of a lone name may be all that tells two devices apart.
    whole = _DEVICE_URN.fullmatch(full_name) or not (name or _QUANTITY.fullmatch(full_name[cut:]))
    return (full_name if whole else full_name[:cut]).rstrip(":/._-"), full_name[cut:].lstrip(":/"), full_name
