"""One field that holds several quantities in turn, with a text beside it that says which."""

from collections import Counter
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kalmq.payloads.decode.each import KEY
from kalmq.payloads.decode.units import symbol
from kalmq.payloads.names import LABEL, last_key, why_not_measured
from kalmq.tools.draft.findings import Quantity
from kalmq.tools.draft.survey import Sample

_MOST_LABELS = 200
_LOOKED_AT = 200
_SMOOTHER = 4
"""A text tells quantities apart if their steps become this many times smaller."""


class _Evidence(NamedTuple):
    """That a text is a label. Tuples compare in order, so the earlier items weigh more."""

    by_name: bool
    by_values: bool
    kinds: int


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
    texts = {
        path: np.array([str(sample.values.get(path)) for sample in samples], object)
        for path in _texts_in_all([samples[row] for row in np.flatnonzero(present)[:_LOOKED_AT]])
        if path not in (whole.path, KEY)
    }
    found = {
        path: evidence
        for path, labels in texts.items()
        if (evidence := _evidence(last_key(path), labels, values, ordered, is_unnamed))
    }
    if not found:
        return [(whole, present)]
    path = max(found, key=found.__getitem__)
    rows = {label: present & (texts[path] == label) for label in dict.fromkeys(texts[path][present])}
    return [
        (_labelled(whole, path, label, samples[int(np.argmax(own))], is_unnamed), own)
        for label, own in rows.items()
    ]


def _texts_in_all(samples: list[Sample]) -> list[str]:
    counts = Counter(
        path for sample in samples for path, value in sample.values.items() if isinstance(value, str)
    )
    return [path for path, count in counts.items() if count == len(samples)]


def _evidence(
    key: str,
    labels: NDArray[np.object_],
    values: NDArray[np.float64],
    ordered: list[NDArray[np.intp]],
    is_unnamed: bool,
) -> _Evidence | None:
    """None if the text under this key does not tell quantities apart."""
    present = np.isfinite(values)
    kinds = len(set(labels[present]))
    by_name = is_unnamed and bool(LABEL.fullmatch(key))
    recurs = 3 * kinds <= present.sum()
    if kinds > _MOST_LABELS or not (by_name or recurs):
        return None
    parts = [own[labels[own] == label] for own in ordered for label in dict.fromkeys(labels[own])]
    by_values = _SMOOTHER * _usual_step(values, parts) < _usual_step(values, ordered) < np.inf
    # A text that never changes within a device names the device, unless it is the one quantity of all.
    names_a_quantity = len(parts) > len(ordered) or (kinds == 1 and key != "name")
    return _Evidence(by_name, by_values, kinds) if by_values or (by_name and names_a_quantity) else None


def _labelled(whole: Quantity, path: str, label: str, example: Sample, is_unnamed: bool) -> Quantity:
    units = (value for key, value in example.values.items() if last_key(key) in ("unit", "units", "uom"))
    unit = next((unit for unit in units if isinstance(unit, str) and unit.isprintable()), None)
    return replace(
        whole,
        name=label if is_unnamed else f"{label} {whole.name}",
        unit=symbol(unit) if unit and is_unnamed else None,
        why_not=why_not_measured(label) if is_unnamed else whole.why_not,
        options={"where": {path: label}},
    )


def _usual_step(values: NDArray[np.float64], series: list[NDArray[np.intp]]) -> float:
    steps = np.concatenate([np.empty(0), *(np.diff(values[own]) for own in series)])
    return float(np.median(abs(steps))) if len(steps) else np.inf
