"""What an earlier release learnt in another form than today's engine keeps it in."""

import numpy as np

from kalmq.engine.gate.precedents import FADE, LEAST_FAULT, MILD, MOST_FAULT, ONE, WILD
from kalmq.engine.memory.shape import Records, columns


def carry_over_precedents(stored: Records, entries: Records) -> None:
    """Format 3 counted, for each field with learnt noise, how many surprises had `lasted` or `passed`.

    Its counts reach further back than today's. So they keep their proportion, and are scaled down.
    """
    old = dict(columns(stored))
    if "habits.lasted" not in old or not old["habits.lasted"].size:
        return
    lasted, passed = (old[f"habits.{name}"].max(axis=-1).astype(float) for name in ("lasted", "passed"))
    scale = np.minimum(1.0, ONE / (1.0 - FADE) / np.maximum(lasted + passed, 1.0))
    for kind, weight in ((MILD, LEAST_FAULT), (WILD, MOST_FAULT)):
        entries["precedents"]["changes"][..., kind] = scale * lasted
        entries["precedents"]["faults"][..., kind] = scale * passed * weight
