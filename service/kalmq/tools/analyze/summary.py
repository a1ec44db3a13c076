"""An analysis for a person to read: the answer first, and the mathematics after it."""

import math
from collections.abc import Iterator

import numpy as np

from kalmq.diagnostics.verdict_words import duration
from kalmq.replay.tables import figure, paragraph, table
from kalmq.tools.analyze.analysis import Analysis, Comparison
from kalmq.tools.analyze.innovations import InnovationsModel
from kalmq.tools.analyze.riccati import Matrix
from kalmq.tools.analyze.steady import SteadyState

_SOURCES = {"given": "", "recorded": "from the recording", "assumed": "assumed; set it with --rate {}=HZ"}
_MISFIT = 2.0


def summarise(analysis: Analysis) -> str:
    return "\n".join(_sections(analysis))


def _sections(analysis: Analysis) -> Iterator[str]:
    steady = analysis.steady
    yield f"Filter {analysis.spec.name}\n"
    if steady is None:
        yield from paragraph(str(analysis.why_not_steady))
        yield from _observability(analysis)
        return
    rates = [
        (name, f"{figure(1 / interval)} Hz", _SOURCES[analysis.rate_sources[name]].format(name))
        for name, interval in steady.cycle.intervals.items()
    ]
    yield from table(("sensor", "rate", ""), rates)
    if analysis.point:
        yield ""
        yield from paragraph(f"The results hold near this point, which --at moves: {_point(analysis)}")
    if analysis.auto:
        numbers = ", ".join(f"{name} {figure(value)}" for name, value in analysis.auto.items())
        learnt = "recorded" in analysis.rate_sources.values()
        source = (
            "were learnt from the recording" if learnt else "are arbitrary; give a recording to learn them"
        )
        yield ""
        yield from paragraph(f"The numbers for auto {source}: {numbers}")

    yield from _observability(analysis)

    yield "\nSteady-state accuracy (one standard deviation)\n"
    yield from _accuracy(analysis, steady)
    yield "\nSteady-state gain (how far a state moves per unit of a field's surprise)\n"
    header = [f"{sensor.name}.{field}" for sensor in analysis.model.sensors for field in sensor.fields]
    sizes = dict(zip(analysis.model.names, steady.worst.tolist(), strict=True))
    noise = np.sqrt(np.concatenate([np.diag(sensor.typical.R) for sensor in analysis.model.sensors]))
    scale = _sizes(sizes, analysis.model.states)[:, None] / np.where(noise > 0, noise, math.nan)
    yield from _matrix(np.hstack(list(steady.gains.values())), analysis.model.states, header, scale)

    for sensor in analysis.model.sensors:
        if sensor.name in analysis.innovations:
            model = analysis.innovations[sensor.name]
            yield f"\nInnovations model of {sensor.name} alone, read every {duration(model.interval)}\n"
            yield from _innovations(model, sensor.fields, sizes)
    for comparison in analysis.comparisons:
        yield from _comparison(comparison)
    for label, reason in analysis.not_compared.items():
        yield f"\nNo spectrum of {label}: {reason}."


def _observability(analysis: Analysis) -> Iterator[str]:
    yield "\nObservability\n"
    for group in analysis.unobservable:
        yield from paragraph(group.message[0].upper() + group.message[1:])
    if not analysis.unobservable:
        yield from paragraph("The sensors can determine every state.")


def _point(analysis: Analysis) -> str:
    def listed(values: list[float]) -> str:
        return ",".join(figure(value, 4) for value in values[:4]) + (",…" if len(values) > 4 else "")

    return "  ".join(f"{name}={listed(values)}" for name, values in analysis.point.items())


def _accuracy(analysis: Analysis, steady: SteadyState) -> Iterator[str]:
    rows = []
    for name, best, worst, settling in zip(
        analysis.model.names, steady.best, steady.worst, steady.settling, strict=True
    ):
        if math.isinf(worst):
            rows.append((name, "no bound", "no bound", "never"))
        elif worst == 0:
            rows.append((name, "tends to 0", "tends to 0", "keeps improving"))
        else:
            after = duration(settling) if settling else "the first reading"
            rows.append((name, _std(analysis, name, best), _std(analysis, name, worst), after))
    yield from table(("state", "after a reading", "before the next", "settled after"), rows)
    if math.isfinite(steady.memory):
        yield ""
        yield from paragraph(
            f"An error in the estimate fades with a time constant of {duration(steady.memory)} or less."
        )
    if np.isinf(steady.worst).any() and not analysis.unobservable:
        yield ""
        yield from paragraph(
            "A state with no bound is hidden while the device stays at this point. "
            "Motion or changing inputs reveal it."
        )


def _std(analysis: Analysis, name: str, std: float) -> str:
    metres = analysis.metres_per_unit(name)
    return f"{figure(std * metres)} m" if metres else figure(std)


def _innovations(model: InnovationsModel, fields: tuple[str, ...], sizes: dict[str, float]) -> Iterator[str]:
    if len(fields) == 1:
        c, a = model.polynomials()
        yield f"  {fields[0]} = W(z) e, where e is white noise with std {figure(math.sqrt(model.S[0, 0]), 4)}"
        yield f"  spectral factor    W(z) = {_ratio(c, a)}"
        yield f"  whitening filter 1/W(z) = {_ratio(a, c)}"
        return
    yield "  x[k+1] = F x[k] + K e[k] and readings[k] = H x[k] + e[k], where e is white with covariance S"
    yield "  spectral factor    W(z) = I + H (zI - F)^-1 K"
    yield "  whitening filter 1/W(z) = I - H (zI - F + K H)^-1 K"
    states, x, z = model.states, _sizes(sizes, model.states), np.sqrt(np.diag(model.S))
    for name, rows, columns, scale in (
        ("F", states, states, np.outer(x, 1 / x)),
        ("K", states, fields, np.outer(x, 1 / z)),
        ("H", fields, states, np.outer(z, 1 / x)),
        ("S", fields, fields, np.outer(z, z)),
    ):
        if rows and columns:
            yield ""
            yield from _matrix(getattr(model, name), rows, list(columns), scale, name)


def _sizes(sizes: dict[str, float], names: tuple[str, ...]) -> Matrix:
    """The steady std of each state; NaN where there is none."""
    return np.array([own if 0 < (own := sizes.get(name, 0)) < math.inf else math.nan for name in names])


def _comparison(comparison: Comparison) -> Iterator[str]:
    data, model = comparison.data, comparison.model
    yield (
        f"\nThe recording of {comparison.sensor}.{comparison.field}: "
        f"{data.readings:,} readings, one every {duration(data.interval)}"
        + (f", {data.spikes} left out as outliers\n" if data.spikes else "\n")
    )
    rows = [
        ("its autocovariance alone", figure(data.std, 4), _ratio(data.numerator, data.denominator)),
        ("the configuration", figure(math.sqrt(model.S[0, 0]), 4), _ratio(*model.polynomials())),
    ]
    yield from table(("model from", "std of e", "W(z)"), rows)
    yield ""
    edges, ratios = comparison.ratios()
    bands = [
        (f"{figure(low, 2)} to {figure(high, 2)} Hz", figure(ratio, 2))
        for low, high, ratio in zip(edges, edges[1:], ratios, strict=False)
    ]
    yield from table(("band", "measured power / the model's"), bands)
    hints = [
        f"{where} is {'more' if ratio > 1 else 'less'} power than the model expects, which points to {cause} "
        f"that is too {'small' if ratio > 1 else 'large'}."
        for ratio, where, cause in (
            (ratios[0], "In slow changes there", "process noise"),
            (ratios[-1], "In fast changes there", "a `std`"),
        )
        if not 1 / _MISFIT < ratio < _MISFIT
    ]
    if hints:
        yield ""
        yield from paragraph(" ".join([*hints, "`kalmq tune` fits the noise values."]))


def _matrix(
    matrix: Matrix, rows: tuple[str, ...], columns: list[str], scale: Matrix, corner: str = ""
) -> list[str]:
    """An entry reads better as 0 if it is rounding error, or nothing beside the `scale` of its units."""
    size = np.abs(matrix)
    rounding = 1e-13 * np.maximum.outer(size.max(axis=1), size.max(axis=0))
    shown = np.where(size < np.where(np.isnan(scale), rounding, 1e-6 * scale), 0, matrix)
    return table(
        [corner, *columns],
        [[name, *(figure(value, 4) for value in row)] for name, row in zip(rows, shown, strict=True)],
    )


def _ratio(top: Matrix, bottom: Matrix) -> str:
    return _polynomial(top) if _polynomial(bottom) == "1" else f"{_polynomial(top)} / {_polynomial(bottom)}"


def _polynomial(coefficients: Matrix) -> str:
    terms = [
        f" {'-' if value < 0 else '+'} {figure(abs(value), 4)} z^-{power}".replace(" 1 z", " z")
        for power, value in enumerate(coefficients.tolist())
        if power and abs(value) > 1e-10
    ]
    return f"(1{''.join(terms)})" if terms else "1"
