"""A figure as rows of panels, in one style."""

import math
import os
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

# Okabe and Ito's colours, which stay apart under colour blindness.
ESTIMATE = "#0072B2"
GATED = "#D55E00"
FAINT = "#8a8f98"
BAND = "#e3e6ea"
_SERIES = ("#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#7a5c3e", "#222222")

_WIDTH_IN = 13.0
_MOST_PIXELS = 30_000
_STYLE: Any = {
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": FAINT,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "axes.xmargin": 0.01,
    "grid.color": "#eef0f2",
    "legend.fontsize": 8,
    "legend.framealpha": 0.85,
    "legend.edgecolor": "none",
    "figure.constrained_layout.w_pad": 0.1,
    "lines.linewidth": 1.2,
    # Device ids and field names are text, whatever dollar signs they hold.
    "text.parse_math": False,
    "axes.formatter.use_mathtext": False,
}

Panel = Callable[[Axes], None]


@dataclass(frozen=True, slots=True)
class Row:
    panels: Sequence[Panel] = ()
    widths: Sequence[int] | None = None
    height: float = 2.6
    """In inches."""
    heading: str = ""


def heading(text: str) -> Row:
    return Row(height=0.45, heading=text)


def colour(index: int) -> str:
    return _SERIES[index % len(_SERIES)]


def log_axis(axes: Axes, which: str) -> None:
    """With plain numbers as labels."""
    axes.set(**{f"{which}scale": "log"})
    axis = axes.xaxis if which == "x" else axes.yaxis
    axis.set_major_formatter(lambda value, _: f"{value:.4g}".replace("e+0", "e").replace("e-0", "e-"))

    def minor(value: float, _: float) -> str:
        low, high = axis.get_view_interval()
        wanted = "23456789" if high < 3 * low else "25" if high < 40 * low else ""
        return f"{value:g}" if f"{value:e}"[0] in wanted or high < 1.5 * low else ""

    axis.set_minor_formatter(minor)


def save(path: str | os.PathLike[str], rows: Sequence[Row]) -> None:
    heights = [row.height for row in rows]
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        figure = Figure(figsize=(_WIDTH_IN, sum(heights)), layout="constrained")
        # Each column gets room for the widest labels, so there are no more than the rows need.
        columns = math.lcm(*(sum(row.widths or ()) or len(row.panels) or 1 for row in rows))
        grid = figure.add_gridspec(len(rows), columns, height_ratios=heights)
        for index, row in enumerate(rows):
            if row.heading:
                axes = figure.add_subplot(grid[index, :])
                axes.axis("off")
                axes.text(0, 0.2, row.heading, fontsize=12, fontweight="bold").set_in_layout(False)
            widths, start = row.widths or [1] * len(row.panels), 0
            for panel, width in zip(row.panels, widths, strict=False):
                end = start + columns * width // sum(widths)
                panel(figure.add_subplot(grid[index, start:end]))
                start = end
        figure.savefig(path, dpi=min(110, _MOST_PIXELS / sum(heights)))


def dots(axes: Axes, x: Any, y: Any, size: float, shade: str, label: str, **style: Any) -> None:
    axes.plot(x, y, ".", ms=size, mew=0, color=shade, label=label, rasterized=True, **style)
