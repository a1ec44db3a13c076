"""What is worked out from each entry's estimate and kept with it, but has no bearing on the filter."""

from kalmq.engine.memory.groups import Filter, State, Step
from kalmq.engine.memory.records import Entry
from kalmq.engine.timeline.output import has_started, yields_estimate
from kalmq.engine.timeline.shown import shown
from kalmq.engine.trends import extend_lines
from kalmq.engine.zones.sides import carry_sides, judge_sides
from kalmq.kernels.native import kernel


@kernel
def note_findings(f: Filter, state: State, step: Step, entry: Entry) -> None:
    """Right after `filter_entry`: the lines of the trends, and the sides of the zones."""
    before = entry.earlier or state.device.profile.prior
    counts = has_started(state) and yields_estimate(entry)
    extend_lines(f, state.belief, before, entry, counts)
    carry_sides(f, before, entry)
    if counts and f.zones.count:
        judge_sides(f, entry, shown(f, state, step, entry, False))
