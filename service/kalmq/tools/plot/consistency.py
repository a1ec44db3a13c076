"""Panels that test the innovations. In each, a well-tuned filter stays inside the grey band."""

from functools import partial

import numpy as np
from matplotlib.axes import Axes
from scipy.special import chdtri

from kalmq.diagnostics.evidence import CLIP
from kalmq.tools.analyze.identify import band_means
from kalmq.tools.plot.page import BAND, FAINT, Row, colour, log_axis
from kalmq.tools.plot.trace import Array, Trace

_LAGS = 25
_LEAST = 20
_MOST_SERIES = 6


def consistency_row(trace: Trace) -> Row:
    return Row([partial(panel, trace) for panel in (_nis, _autocorrelation, _spectrum)], height=2.9)


def autocorrelation(values: Array, lags: int) -> Array:
    """About zero, from lag 1."""
    products = [values[lag:] @ values[:-lag] for lag in range(1, lags + 1)]
    return np.asarray(np.array(products) / max(float(values @ values), 1e-300))


def _nis(trace: Trace, axes: Axes) -> None:
    """Each sensor's mean covers equally many degrees of freedom, so that one band serves for all."""
    totals = [len(nis) * freedom for _, nis, freedom in trace.nis.values()]
    covered = int(np.clip(min(totals, default=0) / 12, 20, 1000))
    axes.axhspan(chdtri(covered, 0.975) / covered, chdtri(covered, 0.025) / covered, color=BAND, lw=0)
    axes.axhline(1, color=FAINT, lw=0.8)
    for sensor, (time, nis, freedom) in list(trace.nis.items())[:_MOST_SERIES]:
        count = min(max(round(covered / freedom), 1), len(nis))
        sums = np.cumsum(np.minimum(np.append(0, nis), CLIP**2))
        means = np.maximum((sums[count:] - sums[:-count]) / count, 1e-12)
        first = next(index for index, series in enumerate(trace.series) if series.sensor == sensor)
        label = f"{trace.spec.sensors[sensor].name}: {trace.verdicts[sensor]}"
        every = max(1, len(means) // 2000)
        axes.plot(time[count - 1 :: every], means[::every], color=colour(first), lw=1, label=label)
    _ratio_axis(axes)
    _finish(axes, "NIS, running mean (ideal 1)", f"time ({trace.unit})")


def _autocorrelation(trace: Trace, axes: Axes) -> None:
    series, reach = _clipped(trace), 0.3
    for index, label, values in series:
        correlation = autocorrelation(values, min(_LAGS, len(values) // 4))
        reach = max(reach, 1.1 * np.abs(correlation).max())
        axes.plot(
            np.arange(len(correlation)) + 1, correlation, ".-", ms=4, lw=0.8, color=colour(index), label=label
        )
    if series:
        chance = 1.96 / np.sqrt(min(len(values) for _, _, values in series))
        axes.axhspan(-chance, chance, color=BAND, lw=0, zorder=0.6)
    axes.axhline(0, color=FAINT, lw=0.8, zorder=1)
    axes.set(xlim=(0, _LAGS + 1), ylim=(-reach, 1.4 * reach))
    _finish(axes, "autocorrelation of the innovations (ideal 0)", "lag (readings)")


def _spectrum(trace: Trace, axes: Axes) -> None:
    series = sorted(_clipped(trace), key=lambda own: len(own[2]))
    for position, (index, label, values) in enumerate(series):
        cycles = np.arange(1.0, len(values) // 2 + 1) / len(values)
        power = np.abs(np.fft.rfft(values)[1:]) ** 2 / len(values)
        edges, means = band_means(cycles, np.maximum(power, 1e-12), 20, least=8)
        axes.plot(
            np.sqrt(edges[:-1] * edges[1:]), means, ".-", ms=4, lw=0.8, color=colour(index), label=label
        )
        if position == 0:
            freedom = 2 * np.maximum(np.diff(np.searchsorted(cycles, edges)), 1)
            low, high = chdtri(freedom, 0.975) / freedom, chdtri(freedom, 0.025) / freedom
            axes.stairs(high, edges, baseline=low, fill=True, color=BAND, zorder=0.6)
    axes.axhline(1, color=FAINT, lw=0.8, zorder=1)
    if series:
        log_axis(axes, "x")
    _ratio_axis(axes)
    _finish(axes, "spectrum of the innovations (ideal 1)", "cycles per reading")


def _clipped(trace: Trace) -> list[tuple[int, str, Array]]:
    found = [
        (index, series.label, np.clip(series.normalised[np.isfinite(series.normalised)], -CLIP, CLIP))
        for index, series in enumerate(trace.series)
    ]
    return [own for own in found if len(own[2]) >= _LEAST][:_MOST_SERIES]


def _ratio_axis(axes: Axes) -> None:
    log_axis(axes, "y")
    low, high = axes.get_ylim()
    low, high = min(low, 0.3), max(high, 2.2)
    axes.set_ylim(low, high * (high / low) ** 0.2)


def _finish(axes: Axes, title: str, label: str) -> None:
    axes.set(title=title, xlabel=label)
    if axes.get_legend_handles_labels()[1]:
        axes.legend(loc="upper right", ncols=2)
    else:
        axes.text(0.5, 0.8, "too few readings", ha="center", color=FAINT, transform=axes.transAxes)
