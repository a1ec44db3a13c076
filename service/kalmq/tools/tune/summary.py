"""What tuning found, for a person to read."""

from collections.abc import Iterator

from kalmq.replay.tables import figure, paragraph, table
from kalmq.tools.tune.findings import FilterTuning, Setting, Tuning
from kalmq.tools.tune.holdout import FieldScore, Score

_CORRELATED = 0.25
_OFTEN_GATED = 0.1
_ENOUGH = 200
_LEFT_OUT = {
    "no_better": "did not predict the held-out readings clearly better",
    "poor_geometry": "from where the anchors stand it cannot be told from the position",
    "turned_off": "turned off: from where the anchors stand it cannot be told from the position",
}


def summarise(tuning: Tuning) -> str:
    return "\n\n".join("\n".join(_filter(report)) for report in tuning.filters)


def _filter(report: FilterTuning) -> Iterator[str]:
    if report.settings:
        yield f"Filter {report.filter}: fitted to {report.readings:,} readings\n"
        if not report.written:
            yield "  Nothing was changed: your values did better on the held-out readings than these.\n"
        rows = [
            (own.setting, figure(own.before, 12), figure(own.after, 12), _range(own))
            for own in report.settings
        ]
        yield from table(("setting", "before", "after", "95% interval"), rows)
    else:
        yield f"Filter {report.filter}: unchanged"
    if left_out := [own for own in report.terms if own.verdict != "kept"]:
        yield "\n  Tried, and left out:"
        yield from (f"    {own.setting} ({own.meaning}): {_LEFT_OUT[own.verdict]}" for own in left_out)
    if report.left_alone:
        yield "\n  Left alone:"
        yield from (f"    {setting}: {reason}" for setting, reason in report.left_alone.items())
    notes = report.notes
    if report.before and report.after and report.after.fields:
        yield f"\n  On {report.held_out:,} later readings, which the fit did not see (before -> after):\n"
        yield from _comparison(report.before, report.after)
        notes = [*notes, *_warnings(report.after), *_limits(report)]
    for note in notes:
        yield ""
        yield from paragraph(note)


def _range(setting: Setting) -> str:
    if setting.reason:
        return f"set: {setting.reason}"
    if setting.tied_to:
        return f"not determined: the data cannot tell it from {', '.join(setting.tied_to)}"
    if setting.status == "upper_bound":
        return f"not determined, but below {figure(setting.high, 2)}"
    if setting.low is None or setting.high is None:
        return "not determined by this recording"
    digits = next((own for own in range(3, 12) if figure(setting.low, own) != figure(setting.high, own)), 12)
    interval = f"{figure(setting.low, digits)} to {figure(setting.high, digits)}"
    return interval if setting.status == "fitted" else f"not determined: {interval}"


def _comparison(before: Score, after: Score) -> Iterator[str]:
    def cells(score: FieldScore | None) -> list[str]:
        if score is None:
            return ["-"] * 4
        correlation = "-" if score.autocorrelation is None else f"{score.autocorrelation:z.2f}"
        return [figure(score.error), figure(score.nis_mean), correlation, f"{score.gated:.1%}"]

    earlier = {(own.sensor, own.field): own for own in before.fields}
    rows = []
    for own in after.fields:
        pairs = zip(cells(earlier.get((own.sensor, own.field))), cells(own), strict=True)
        rows.append([f"{own.sensor}.{own.field}", *(f"{old} -> {new}" for old, new in pairs)])
    yield from table(("field", "prediction error", "NIS (ideal 1)", "correlation (ideal 0)", "gated"), rows)
    change = f"{figure(before.log_likelihood)} -> {figure(after.log_likelihood)}"
    yield f"\n  Log-likelihood per reading: {change} (higher is better)"
    if (old := before.truth) and (new := after.truth):
        yield f"\n  Against the reference's {', '.join(new.states)}, over {new.count:,} estimates:"
        yield f"    RMS error {figure(old.error)} -> {figure(new.error)}"
        yield f"    RMS published std {figure(old.std)} -> {figure(new.std)}"
        yield f"    inside the 95% region {old.coverage:.0%} -> {new.coverage:.0%}"


def _limits(report: FilterTuning) -> Iterator[str]:
    if not report.written:
        yield "The recording may be short, or its end unlike the rest. Record more, and tune again."
    if report.after and report.after.truth:
        return
    if any(own.verdict == "kept" and own.setting.endswith(".latency") for own in report.terms):
        yield "Readings show only how late one sensor is against another, so one of them kept its stamps."
    yield (
        "What the data cannot show: an error that changes slowly, or that all sensors share, looks like the "
        "real thing. The published std covers it only as far as `systematic` and `latency_std` declare it. "
        "With a reference track, --truth measures it."
    )


def _warnings(after: Score) -> Iterator[str]:
    enough = [own for own in after.fields if own.count >= _ENOUGH]
    correlated = [
        f"{own.sensor}.{own.field}" for own in enough if abs(own.autocorrelation or 0) > _CORRELATED
    ]
    if correlated:
        yield (
            f"The errors of {', '.join(correlated)} stay correlated, which no noise value can mend. "
            "The model lacks something, often a sensor bias that drifts. "
            "Until it has that, the published std is too small unless `systematic` covers it."
        )
    gated = dict.fromkeys(own.sensor for own in enough if own.gated > _OFTEN_GATED)
    if gated:
        yield f"The gate still rejects many readings of {', '.join(gated)}. Check what they measure."
