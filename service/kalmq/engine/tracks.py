"""What a sensor's own readings say, whatever the estimate: its pace, and its adapted noise."""

from kalmq.engine.batch import NO_TIME
from kalmq.engine.gate.majority import NO_VOTE
from kalmq.engine.memory.groups import Rule
from kalmq.engine.memory.records import OUTAGE, QUEUED, Entry, Track
from kalmq.kernels.native import kernel

_INTERVAL_MEMORY = 8.0
"""The usual interval is the average over about so many."""
_ADAPT_CLIP = 10.0
"""The most NIS per degree of freedom that one reading counts for, so that an outlier cannot blow the noise
up."""


@kernel
def note_reading(rule: Rule, track: Track, entry: Entry) -> None:
    """Update the sensor's usual interval and, if it adapts, its noise."""
    if track.last != NO_TIME and entry.time > track.last and not entry.flags & QUEUED:
        gap = (entry.time - track.last) / 1e9
        if track.interval > 0.0:
            track.interval += (min(gap, OUTAGE * track.interval) - track.interval) / _INTERVAL_MEMORY
        else:
            track.interval = gap
    track.last = entry.time
    if rule.votes_on == NO_VOTE:
        # It may have voted under an earlier configuration.
        track.excess = 0.0
    if not rule.adapt_rate:
        track.scale = 1.0
    elif entry.freedom:
        scale = track.scale * (1.0 + rule.adapt_rate * (min(entry.nis / entry.freedom, _ADAPT_CLIP) - 1.0))
        track.scale = min(max(scale, rule.least_scale), rule.most_scale)
