"""Panels of what the equations predict: accuracy over time, and the spectrum of each field."""

from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from kalmq.tools.analyze.analysis import Analysis, Comparison
from kalmq.tools.analyze.identify import band_means
from kalmq.tools.analyze.innovations import InnovationsModel
from kalmq.tools.analyze.riccati import Matrix
from kalmq.tools.analyze.steady import SteadyState
from kalmq.tools.plot.page import ESTIMATE, FAINT, Panel, Row, colour, heading, log_axis

_MOST_STATES = 6
_MOST_SPECTRA = 6
# States often have the same std, and must show through each other.
_DASHES: Any = ("-", (0, (4, 4)), "-", (0, (4, 4)), (0, (1, 2)), (0, (1, 3)))


def analysis_rows(analysis: Analysis) -> list[Row]:
    steady = analysis.steady
    if steady is None:
        return [heading(f"Filter {analysis.spec.name}: there is no steady state to draw")]
    rates = ", ".join(f"{name} at {1 / interval:.3g} Hz" for name, interval in steady.cycle.intervals.items())
    names = analysis.model.names[:_MOST_STATES]
    metres = [analysis.metres_per_unit(name) for name in names]
    names = tuple(f"{name} (m)" if own else name for name, own in zip(names, metres, strict=True))
    units = np.array([own or 1.0 for own in metres])
    rows = [
        heading(f"Filter {analysis.spec.name}: {rates}"),
        Row([partial(_settling, steady, names, units), partial(_sawtooth, steady, names, units)], height=3.2),
    ]
    compared = {(own.sensor, own.field): own for own in analysis.comparisons}
    spectra: list[Panel] = []
    for sensor in analysis.model.sensors:
        for index, field in enumerate(sensor.fields):
            if (sensor.name, field) in compared:
                spectra.append(partial(_measured, compared[sensor.name, field]))
            elif sensor.name in analysis.innovations:
                model, variance = analysis.innovations[sensor.name], sensor.typical.R[index, index]
                spectra.append(partial(_expected, f"{sensor.name}.{field}", model, index, variance))
    spectra = spectra[:_MOST_SPECTRA]
    across = 2 if len(spectra) in (2, 4) else 3 if len(spectra) > 1 else 1
    return rows + [
        Row(spectra[start : start + across], [1] * across, 3.2) for start in range(0, len(spectra), across)
    ]


def _settling(steady: SteadyState, names: tuple[str, ...], units: Matrix, axes: Axes) -> None:
    times, stds = steady.course[0], steady.course[1][:, : len(names)] * units
    shown = [np.ones(1)] if not np.isfinite(steady.worst).any() else []
    for index, name in enumerate(names):
        label = name if np.isfinite(steady.worst[index]) else f"{name} (no bound)"
        style: Any = {"color": colour(index), "ls": _DASHES[index % len(_DASHES)]}
        axes.plot(times[1:], np.maximum(stds[1:, index], 1e-300), label=label, lw=1.6, **style)
        if steady.settling[index] >= times[1]:
            std = np.interp(steady.settling[index], times, stds[:, index])
            axes.plot(steady.settling[index], std, "o", ms=5, color=colour(index))
        shown.append(stds[2:, index][stds[2:, index] > 0])
    log_axis(axes, "x")
    log_axis(axes, "y")
    values = np.concatenate(shown)
    if len(values):
        axes.set_ylim(values.min() / 1.2, values.max() * 1.2 * (1.5 * values.max() / values.min()) ** 0.25)
    axes.set(title="std after a reading, from the start (dots: settled)", xlabel="time (s)")
    axes.legend(ncols=3, loc="upper right")


def _sawtooth(steady: SteadyState, names: tuple[str, ...], units: Matrix, axes: Axes) -> None:
    cycles = 3 if len(steady.cycle.times) < 100 else 1
    starts = (steady.cycle.times + steady.cycle.period * np.arange(cycles)[:, None]).ravel()
    times = np.append(np.repeat(starts, 2), cycles * steady.cycle.period)
    bounded = [index for index in range(len(names)) if 0 < steady.worst[index] < np.inf]
    for index in bounded:
        stds = np.resize(steady.sawtooth[:, :, index], len(times)) * units[index]
        axes.plot(
            times, stds, color=colour(index), ls=_DASHES[index % len(_DASHES)], lw=1.6, label=names[index]
        )
    axes.set(title="std in the steady state, between readings", xlabel="time (s)")
    if bounded:
        log_axis(axes, "y")
        low, high = axes.get_ylim()
        axes.set_ylim(low, high * (high / low) ** 0.15)
        axes.legend(ncols=_MOST_STATES, loc="upper right")
    else:
        axes.text(
            0.5, 0.5, "no state settles at a fixed std", ha="center", color=FAINT, transform=axes.transAxes
        )


def _expected(label: str, model: InnovationsModel, index: int, variance: float, axes: Axes) -> None:
    hertz = np.geomspace(1e-3, 0.5, 300) / model.interval
    axes.plot(hertz, model.spectrum(hertz)[:, index, index].real, color=ESTIMATE, lw=1.6, label="readings")
    axes.axhline(2 * model.interval * variance, color=FAINT, ls=":", label="sensor noise alone")
    whitened = 2 * model.interval * model.S[index, index]
    axes.axhline(whitened, color=colour(1), ls="--", label="after the whitening filter")
    _spectrum_axes(axes, f"expected spectrum of {label}")


def _measured(comparison: Comparison, axes: Axes) -> None:
    data = comparison.data
    # Averaging against a smooth curve keeps a steep spectrum from biasing the wide bands.
    edges, ratios = band_means(data.hertz, data.measured / data.spectrum(data.hertz), 40, least=4)
    centres = np.sqrt(edges[:-1] * edges[1:])
    measured = ratios * data.spectrum(centres)
    axes.plot(centres, measured, "o", ms=4, mew=0, color=colour(0), label="measured", zorder=3)
    hertz = np.geomspace(centres[0], data.hertz[-1], 300)
    axes.plot(hertz, comparison.expected(hertz), color=ESTIMATE, lw=1.6, label="the configuration")
    axes.plot(hertz, data.spectrum(hertz), color=colour(1), ls="--", label="model from the data alone")
    _spectrum_axes(axes, f"spectrum of {comparison.sensor}.{comparison.field}")


def _spectrum_axes(axes: Axes, title: str) -> None:
    log_axis(axes, "x")
    log_axis(axes, "y")
    axes.tick_params(axis="y", which="minor", left=False)
    axes.set(title=title, xlabel="frequency (Hz)", ylabel="units² per Hz")
    axes.legend()
