"""The JSON of zones: their part of an estimate, and their events."""

import math
import struct
from functools import lru_cache

import msgspec
import numpy as np
from numpy.typing import NDArray

from kalmq.engine.batch import ZONE_NUMBERS, ZoneChange
from kalmq.engine.memory.zones import INSIDE, OUTSIDE, UNDECIDED
from kalmq.models.spec import FilterSpec
from kalmq.payloads.messages import Publication
from kalmq.payloads.times import one_to_seconds
from kalmq.payloads.topics import fill_topic, shared_topic

Standing = tuple[str | None, msgspec.Raw]
"""The keys `zone` and `zones` of one estimate."""

_encode = msgspec.json.Encoder().encode
_SIDES: dict[float, bool | None] = {UNDECIDED: None, OUTSIDE: False, INSIDE: True}
_CACHED_ZONES = 4096


class ZoneEncoder:
    """Most estimates are far from every border and on their way to none, so equal ones are encoded once."""

    def __init__(self, spec: FilterSpec) -> None:
        self._spec, self._names = spec, list(spec.config.zones)
        self._keys = [_encode(name) + b":" for name in self._names]
        self._plain: dict[tuple[float, float], bytes] = {}
        self._pack = struct.Struct(f"{ZONE_NUMBERS * len(self._names)}d").pack
        self._standing = lru_cache(_CACHED_ZONES // max(len(self._names), 1))(self._encoded)

    def one(self, numbers: list[float]) -> Standing:
        return self._standing(self._pack(*numbers))

    def many(self, numbers: NDArray[np.float64]) -> list[Standing]:
        rows = np.ascontiguousarray(numbers).reshape(-1).view(f"V{8 * ZONE_NUMBERS * len(self._names)}")
        return list(map(self._standing, rows.tolist()))

    def _encoded(self, numbers: bytes) -> Standing:
        first, parts = None, []
        rows = struct.iter_unpack(f"{ZONE_NUMBERS}d", numbers)
        for name, key, (side, probability, eta, earliest, latest) in zip(
            self._names, self._keys, rows, strict=True
        ):
            if side == INSIDE and first is None:
                first = name
            if math.isnan(eta):
                # A probability has four decimals, so there are only so many of these.
                if (text := self._plain.get((side, probability))) is None:
                    text = _encode({"inside": _SIDES[side], "probability": probability, "eta": None})
                    self._plain[side, probability] = text
            else:
                arrival = {"eta": eta, "eta_range": (earliest, latest)}
                text = _encode({"inside": _SIDES[side], "probability": probability, **arrival})
            parts.append(key + text)
        return first, msgspec.Raw(b"{%b}" % b",".join(parts))

    def event(self, change: ZoneChange) -> bytes:
        return _encode(
            {
                "filter": self._spec.name,
                "device": change.device,
                "event": change.event,
                "zone": self._names[change.zone],
                "time": one_to_seconds(change.time),
                "seq": change.seq,
                "probability": change.probability,
            }
        )

    def message(self, device: str, event: bytes) -> Publication:
        """An event is never retained, and no later one makes it obsolete."""
        topic = fill_topic(self._spec.config.publish.events or "", filter=self._spec.name, device=device)
        return shared_topic(topic, event.decode()), event, 1, False
