"""One field that holds several quantities in turn, with a label beside it that says which."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kalmq.payloads.decode.each import KEY
from kalmq.payloads.decode.units import symbol
from kalmq.payloads.names import LABEL, last_key, why_not_measured
from kalmq.tools.draft.findings import Quantity
from kalmq.tools.draft.grouping import number
from kalmq.tools.draft.survey import Sample

_MOST_LABELS = 200
_LOOKED_AT = 200
_SMOOTHER = 4
"""A label tells quantities apart if their steps become this many times smaller."""
_APART = 8
"""A number does so only if their levels are this many steps apart."""


class _Evidence(NamedTuple):
    """That a field is a label. Tuples compare in order, so the earlier items weigh more."""

    by_name: bool
    by_values: bool
    kinds: int


class Field(NamedTuple):
    whole: Quantity
    values: NDArray[np.float64]
    """One for each sample, and NaN where it has none."""
    is_unnamed: bool
    """Its key, such as `value`, says nothing of what it holds."""


def split_by_labels(
    fields: list[Field], samples: list[Sample], ordered: list[NDArray[np.intp]]
) -> Iterator[tuple[Field, Quantity, NDArray[np.bool_]]]:
    """The quantities in the fields, each with its samples. `ordered` has each device's samples, by time."""
    found = {field.whole.path: _label_of(field, samples, ordered) for field in fields}
    # What parts two temperatures also parts the humidities beside them, however alike those are for now.
    of_named = [path for field in fields if not field.is_unnamed and (path := found[field.whole.path])]
    for field in fields:
        if field.whole.path in found.values():
            continue
        present = np.isfinite(field.values)
        own = [samples[row] for row in np.flatnonzero(present)[:_LOOKED_AT]]
        shared = (path for path in of_named if own and all(path in sample.values for sample in own))
        if path := found[field.whole.path] or next(shared, None):
            labels = _column(samples, path)
            for label in dict.fromkeys(labels[present]):
                rows = present & (labels == label)
                yield field, _labelled(field, path, label, samples[int(np.argmax(rows))]), rows
        else:
            yield field, field.whole, present


def _label_of(field: Field, samples: list[Sample], ordered: list[NDArray[np.intp]]) -> str | None:
    """The path of the label that says what the field holds."""
    if "[" in field.whole.path and not field.is_unnamed:
        # A list beside the readings, as of gateways, changes its order. Its items only describe the message.
        return None
    present = np.isfinite(field.values)
    ordered = [own[present[own]] for own in ordered]
    first = [samples[row] for row in np.flatnonzero(present)[:_LOOKED_AT]]
    of_one_device = max(ordered, key=len, default=np.zeros(0, np.intp))[:_LOOKED_AT]
    texts, found = _in_all(first, str), {}
    for path in [path for path in (*texts, *_in_all(first, int)) if path not in (field.whole.path, KEY)]:
        by_name = field.is_unnamed and path in texts and bool(LABEL.fullmatch(last_key(path)))
        numbers = np.array([number(samples[row].values.get(path)) for row in of_one_device])
        if (by_name or np.isnan(numbers).any() or _stand_apart(field.values[of_one_device], numbers)) and (
            evidence := _evidence(last_key(path), _column(samples, path), field.values, ordered, by_name)
        ):
            found[path] = evidence
    return max(found, key=found.__getitem__, default=None)


def _column(samples: list[Sample], path: str) -> NDArray[np.object_]:
    return np.array([str(sample.values.get(path)) for sample in samples], object)


def _in_all(samples: list[Sample], kind: type) -> list[str]:
    """The paths at which every sample has a value of this type."""
    counts = Counter(
        path for sample in samples for path, value in sample.values.items() if type(value) is kind
    )
    return [path for path, count in counts.items() if count == len(samples)]


def _stand_apart(values: NDArray[np.float64], numbers: NDArray[np.float64]) -> bool:
    """The levels of registers do. Beside a number that measures the same thing, the values have no gaps."""
    kinds, distinct = np.unique(numbers), np.unique(values)
    if not 1 < len(kinds) < len(distinct):
        return False
    parts = [np.flatnonzero(numbers == kind) for kind in kinds]
    gaps = np.diff(sorted(values[own].mean() for own in parts))
    return bool(np.median(gaps) > _APART * max(_usual_step(values, parts), np.diff(distinct).min()))


def _evidence(
    key: str,
    labels: NDArray[np.object_],
    values: NDArray[np.float64],
    ordered: list[NDArray[np.intp]],
    by_name: bool,
) -> _Evidence | None:
    """None if the field with this key does not tell quantities apart."""
    present = np.isfinite(values)
    kinds = len(set(labels[present]))
    recurs = 3 * kinds <= present.sum()
    if kinds > _MOST_LABELS or not (by_name or recurs):
        return None
    parts = [own[labels[own] == label] for own in ordered for label in dict.fromkeys(labels[own])]
    by_values = _SMOOTHER * _usual_step(values, parts) < _usual_step(values, ordered) < np.inf
    # A label that never changes within a device names the device, unless it is the one quantity of all.
    names_a_quantity = len(parts) > len(ordered) or (kinds == 1 and key != "name")
    return _Evidence(by_name, by_values, kinds) if by_values or (by_name and names_a_quantity) else None


def _labelled(field: Field, path: str, label: str, example: Sample) -> Quantity:
    whole, is_unnamed = field.whole, field.is_unnamed
    units = (value for key, value in example.values.items() if last_key(key) in ("unit", "units", "uom"))
    unit = next((unit for unit in units if isinstance(unit, str) and unit.isprintable()), None)
    name = f"{last_key(path)} {label}" if label.isdigit() else label
    return replace(
        whole,
        name=name if is_unnamed else f"{name} {whole.name}",
        unit=symbol(unit) if unit and is_unnamed else None,
        why_not=why_not_measured(label) if is_unnamed else whole.why_not,
        options={"where": {path: label}},
    )


def _usual_step(values: NDArray[np.float64], series: list[NDArray[np.intp]]) -> float:
    steps = np.concatenate([np.empty(0), *(np.diff(values[own]) for own in series)])
    return float(np.median(abs(steps))) if len(steps) else np.inf
