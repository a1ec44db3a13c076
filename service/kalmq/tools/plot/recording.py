"""Panels of readings and estimates over time."""

from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from kalmq.tools.plot.consistency import consistency_row
from kalmq.tools.plot.page import ESTIMATE, GATED, Row, colour, dots, heading
from kalmq.tools.plot.trace import Array, Series, Trace

_FITTED = "#0b2f52"
_MOST_ROWS = 6
_CLOSE_UP_READINGS = 80
_MOST_POINTS = 20_000
_PLANES = (("x", "y"), ("lon", "lat"), ("px", "py"), ("east", "north"))

Window = tuple[float, float]


def recording_rows(trace: Trace, before: Trace | None) -> list[Row]:
    device = trace.readings.devices[0]
    shown = repr(device)[1:-1][:60]
    rows = [heading(f"Filter {trace.spec.name}, device {shown}: {len(trace.readings):,} readings")]
    names = trace.spec.names if len(trace.estimates) else ()
    direct = {series.measures for series in trace.series}
    indirect = [series for series in trace.series if series.measures not in names][: _MOST_ROWS // 2]
    chosen = sorted(names, key=lambda name: (name not in direct, name not in ("roll", "pitch", "heading")))[
        : _MOST_ROWS - len(indirect)
    ]
    painters = [partial(_state, trace, name) for name in names if name in chosen]
    painters += [partial(_field, trace, series) for series in indirect]

    window = _close_up(trace)
    for painter in painters:
        panels = [partial(painter, None)] + ([partial(painter, window)] if window else [])
        rows.append(Row(panels, (2, 1) if window else None, height=2.0))
    plane = next((plane for plane in _PLANES if set(plane) <= set(names)), None)
    if plane:
        rows.append(
            Row([partial(_track, trace, plane), partial(_uncertainty, trace, plane)], (2, 1), height=3.6)
        )
    if before is not None:
        rows += [heading("The innovations before tuning"), consistency_row(before)]
        rows.append(heading("The innovations after tuning"))
    return [*rows, consistency_row(trace)]


def _close_up(trace: Trace) -> Window | None:
    """A stretch from the middle that is short enough to show single readings against the band."""
    times = max((series.time for series in trace.series), key=len, default=np.zeros(0))
    if len(times) < 3 * _CLOSE_UP_READINGS:
        return None
    start, end = times[len(times) // 2], times[len(times) // 2 + _CLOSE_UP_READINGS]
    return (start, end) if end > start else None


def _within(time: Array, window: Window | None) -> np.ndarray:
    rows = (
        np.arange(len(time)) if window is None else np.flatnonzero((time >= window[0]) & (time <= window[1]))
    )
    return rows[:: max(1, len(rows) // _MOST_POINTS)]


def _state(trace: Trace, name: str, window: Window | None, axes: Axes) -> None:
    column, rows = trace.spec.names.index(name), _within(trace.time, window)
    mean, std = trace.estimates.mean[rows, column], trace.estimates.std[rows, column]
    config = (trace.spec.config.model.states | trace.spec.config.model.outputs)[name]
    period = config.period or 2 * np.pi * config.angle
    if period:
        # A line across the wrap would read as a fast turn.
        mean = np.where(np.abs(np.diff(mean, prepend=mean[:1])) > period / 2, np.nan, mean)
    time = trace.time[rows]
    band = axes.fill_between(
        time, mean - 2 * std, mean + 2 * std, color=ESTIMATE, alpha=0.2, lw=0, rasterized=True
    )
    band.set_label("±2 std")
    axes.plot(time, mean, color=ESTIMATE, label="estimate", zorder=3)
    usual = np.minimum(std, 2 * np.median(std)) if len(std) else std
    visible = [mean - 2 * usual, mean + 2 * usual]
    visible += [_readings(axes, trace, series, window) for series in trace.series if series.measures == name]
    _finish(axes, trace, name, window, visible)


def _field(trace: Trace, series: Series, window: Window | None, axes: Axes) -> None:
    rows = _within(series.time, window)
    visible = _readings(axes, trace, series, window)
    size = 4 if window else 1.8
    fitted = _wrapped(series.fitted[rows], series.period)
    dots(axes, series.time[rows], fitted, size, _FITTED, "from the estimate")
    _finish(axes, trace, series.label, window, [visible, fitted])


def _readings(axes: Axes, trace: Trace, series: Series, window: Window | None) -> Array:
    """Draw them, and return the values that must be in view."""
    rows = _within(series.time, window)
    time, value, gated = series.time[rows], _wrapped(series.value[rows], series.period), series.gated[rows]
    size = 7 if len(rows) < 300 else 4
    shade = colour(trace.series.index(series))
    dots(axes, time[~gated], value[~gated], size, shade, series.label, alpha=0.75)
    if gated.any():
        axes.plot(time[gated], value[gated], "x", ms=4, mew=0.8, color=GATED, label="gated", rasterized=True)
    return np.append(value[~gated], np.nanquantile(value, (0.03, 0.97))) if len(rows) else value


def _wrapped(values: Array, period: float) -> Array:
    return (values + period / 2) % period - period / 2 if period else values


def _finish(axes: Axes, trace: Trace, name: str, window: Window | None, visible: list[Array]) -> None:
    """Far outliers sit at the edge and the first wide band is cut off, or they would flatten the rest."""
    values = np.concatenate(visible)
    values = values[np.isfinite(values)]
    if len(values) and np.ptp(values) > 0:
        margin = 0.12 * np.ptp(values)
        axes.set_ylim(values.min() - margin, values.max() + margin)
        for line in axes.lines:
            if line.get_label() == "gated":
                line.set_ydata(
                    np.clip(line.get_ydata(), values.min() - 0.8 * margin, values.max() + 0.8 * margin)
                )
    axes.set_title(f"{name}, close up" if window else name)
    axes.set_xlabel(f"time ({trace.unit})", labelpad=1)
    if window:
        axes.set_xlim(*window)
        axes.locator_params(axis="x", nbins=5, prune="upper")
    else:
        _legend(axes)


def _legend(axes: Axes) -> None:
    handles, labels = axes.get_legend_handles_labels()
    unique = dict(zip(labels, handles, strict=True))
    above: Any = {"loc": "lower right", "bbox_to_anchor": (1, 0.97), "ncols": 7}
    axes.legend(unique.values(), unique, markerscale=2, frameon=False, **above).set_in_layout(False)


def _track(trace: Trace, plane: tuple[str, str], axes: Axes) -> None:
    x, y = (trace.estimates.mean[:, trace.spec.names.index(name)] for name in plane)
    for across in trace.series:
        for up in trace.series:
            paired = across.sensor == up.sensor and np.array_equal(across.time, up.time)
            if paired and (across.measures, up.measures) == plane:
                name, shade = trace.spec.sensors[up.sensor].name, colour(trace.series.index(across))
                dots(axes, across.value[~up.gated], up.value[~up.gated], 3, shade, name)
    axes.plot(x, y, color=ESTIMATE, label="estimate")
    axes.plot(x[-1], y[-1], "o", ms=4, color=ESTIMATE, label="end")
    geographic = plane == ("lon", "lat")
    axes.set_aspect(
        1 / max(np.cos(np.radians(np.median(y))), 0.05) if geographic else 1, adjustable="datalim"
    )
    axes.set(title="track", xlabel=plane[0], ylabel=plane[1])
    _legend(axes)


def _uncertainty(trace: Trace, plane: tuple[str, str], axes: Axes) -> None:
    rows = _within(trace.time, None)
    stds = trace.estimates.std[rows][:, [trace.spec.names.index(name) for name in plane]]
    for index, name in enumerate(plane):
        axes.plot(trace.time[rows], stds[:, index], color=(ESTIMATE, colour(1))[index], lw=0.8, label=name)
    axes.set_ylim(0, 1.5 * np.quantile(stds, 0.97) or None)
    axes.set(title="std of the position", xlabel=f"time ({trace.unit})")
    _legend(axes)
