"""Whether a reading is let in."""

from kalmq.engine.batch import Outcome
from kalmq.engine.gate.change import follow_change, goes_on
from kalmq.engine.gate.others import CONFIRMING, SILENT, other_sensors
from kalmq.engine.gate.recovery import SPARE, try_recovery
from kalmq.engine.gate.runs import extend_run, note_accepted
from kalmq.engine.memory.groups import Filter, State, Step
from kalmq.engine.memory.records import Entry
from kalmq.kernels.maths import divide, square
from kalmq.kernels.native import kernel, row


@kernel
def _is_still_faulty(f: Filter, state: State, step: Step, entry: Entry) -> bool:
    """While a sensor is kept out the estimate widens, and its fault alone could come to pass the gate."""
    fault, nearer = row(state.rejected, entry.sensor, f.shape.fields), 0.0
    for i in range(step.reading.m):
        miss = step.innovation[i]
        nearer += divide(square(miss) - square(miss - fault[step.reading.slot[i]]), step.update.variances[i])
    return nearer > 0.0 and other_sensors(f, state, entry, entry.time) >= CONFIRMING


@kernel
def passes(f: Filter, state: State, step: Step, entry: Entry) -> bool:
    """Whether to accept the proposed update. If not, a recovery may change the estimate instead."""
    reading, track = step.reading, state.tracks[entry.sensor]
    within = step.update.nis <= f.gate[reading.m]
    if within and not (track.faulty and _is_still_faulty(f, state, step, entry)):
        track.accepted, track.faulty, track.following = True, False, False
        note_accepted(state.carry, entry)
        return True
    going_on = goes_on(f, state, step, entry.sensor)
    entry.outcome, track.accepted, track.following = Outcome.GATED.value, False, False
    for i in range(0 if within else reading.m):
        row(state.rejected, entry.sensor, f.shape.fields)[reading.slot[i]] = step.innovation[i]
    # What is declared to be known exactly cannot be the one that is wrong.
    if step.update.surprise != 1.0 and not (
        track.faulty and other_sensors(f, state, entry, entry.time) != SILENT
    ):
        extend_run(state.carry, entry)
        followed = follow_change(f, state, step, entry, going_on)
        if not followed and state.carry.run_rejected >= f.rules[entry.sensor].confirm + SPARE:
            try_recovery(f, state, step, entry)
    return False
