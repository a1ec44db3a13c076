"""What tuning found, for a person to read."""

from collections.abc import Iterator

from kalmq.replay.tables import figure, paragraph, table
from kalmq.tools.tune.fit import FilterTuning, Setting, Tuning
from kalmq.tools.tune.holdout import FieldScore, Score

_CORRELATED = 0.25
_OFTEN_GATED = 0.1
_ENOUGH = 200


def summarise(tuning: Tuning) -> str:
    return "\n\n".join("\n".join(_filter(report)) for report in tuning.filters)


def _filter(report: FilterTuning) -> Iterator[str]:
    if report.settings:
        yield f"Filter {report.filter}: fitted to {report.readings:,} readings\n"
        rows = [
            (own.setting, figure(own.before, 12), figure(own.after, 12), _range(own))
            for own in report.settings
        ]
        yield from table(("setting", "before", "after", "95% interval"), rows)
    else:
        yield f"Filter {report.filter}: unchanged"
    if report.left_alone:
        yield "\n  Left alone:"
        yield from (f"    {setting}: {reason}" for setting, reason in report.left_alone.items())
    notes = report.notes
    if report.before and report.after and report.after.fields:
        yield f"\n  On {report.held_out:,} later readings, which the fit did not see (before -> after):\n"
        yield from _comparison(report.before, report.after)
        notes = [*notes, *_warnings(report.before, report.after)]
    for note in notes:
        yield ""
        yield from paragraph(note)


def _range(setting: Setting) -> str:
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


def _warnings(before: Score, after: Score) -> Iterator[str]:
    old, new = before.log_likelihood, after.log_likelihood
    if old is not None and new is not None and new < old - 0.02:
        yield (
            "The old values did better on the held-out part. The recording may be short, or its end unlike "
            "the rest: record more before you use the new ones."
        )
    enough = [own for own in after.fields if own.count >= _ENOUGH]
    correlated = [
        f"{own.sensor}.{own.field}" for own in enough if abs(own.autocorrelation or 0) > _CORRELATED
    ]
    if correlated:
        yield (
            f"The errors of {', '.join(correlated)} stay correlated, which no noise value can mend. "
            "The model lacks something, often a sensor bias that drifts. "
            "Until it has that, the published std is too small."
        )
    gated = dict.fromkeys(own.sensor for own in enough if own.gated > _OFTEN_GATED)
    if gated:
        yield f"The gate still rejects many readings of {', '.join(gated)}. Check what they measure."
