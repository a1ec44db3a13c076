"""One field that holds several quantities in turn, with a text beside it that says which."""

from collections import Counter
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from kalmq.payloads.decode.each import KEY
from kalmq.payloads.names import LABEL, last_key, why_not_measured
from kalmq.tools.draft.findings import Quantity
from kalmq.tools.draft.survey import Sample

_MOST_LABELS = 200
_LOOKED_AT = 200
_SMOOTHER = 4
"""A text tells quantities apart if their steps become this many times smaller."""


def split_by_label(
    whole: Quantity,
    samples: list[Sample],
    values: NDArray[np.float64],
    ordered: list[NDArray[np.intp]],
    is_unnamed: bool,
) -> list[tuple[Quantity, NDArray[np.bool_]]]:
    """The quantities in a field, each with its samples. `ordered` has each device's samples in time order."""
    present = np.isfinite(values)
    if "[" in whole.path and not is_unnamed:
        # A list beside the readings, as of gateways, changes its order. Its items only describe the message.
        return [(whole, present)]
    ordered = [own[present[own]] for own in ordered]
    first = [samples[row] for row in np.flatnonzero(present)[:_LOOKED_AT]]
    texts = Counter(
        path for sample in first for path, value in sample.values.items() if isinstance(value, str)
    )
    found = []
    for path in (
        path for path, count in texts.items() if count == len(first) and path not in (whole.path, KEY)
    ):
        labels = np.array([str(sample.values.get(path)) for sample in samples], object)
        kinds = list(dict.fromkeys(labels[present]))
        is_named = is_unnamed and bool(LABEL.fullmatch(last_key(path)))
        if len(kinds) > _MOST_LABELS or not (is_named or 3 * len(kinds) <= present.sum()):
            continue
        parts = [own[labels[own] == kind] for own in ordered for kind in dict.fromkeys(labels[own])]
        is_shown = _SMOOTHER * _usual_step(values, parts) < _usual_step(values, ordered) < np.inf
        # A name that never changes within a device is that of the device.
        if is_shown or (
            is_named and (len(parts) > len(ordered) or (len(kinds) == 1 and last_key(path) != "name"))
        ):
            found.append(((is_named, is_shown, len(kinds)), path, labels, kinds))
    if not found:
        return [(whole, present)]
    _, path, labels, kinds = max(found, key=lambda entry: entry[0])
    return [
        (_labelled(whole, path, kind, samples[int(np.argmax(own))], is_unnamed), own)
        for kind in kinds
        for own in [present & (labels == kind)]
    ]


def _labelled(whole: Quantity, path: str, label: str, example: Sample, is_unnamed: bool) -> Quantity:
    units = (value for key, value in example.values.items() if last_key(key) in ("unit", "units", "uom"))
    unit = next((unit for unit in units if isinstance(unit, str) and unit.isprintable()), None)
    return replace(
        whole,
        name=label if is_unnamed else f"{label} {whole.name}",
        unit={"C": "°C", "F": "°F"}.get(unit or "", unit) if is_unnamed else None,
        why_not=why_not_measured(label) if is_unnamed else whole.why_not,
        options={"where": {path: label}},
    )


def _usual_step(values: NDArray[np.float64], series: list[NDArray[np.intp]]) -> float:
    steps = np.concatenate([np.empty(0), *(np.diff(values[own]) for own in series)])
    return float(np.median(abs(steps))) if len(steps) else np.inf
