"""The figures of `--plot`. Matplotlib is optional, and loads only when one is drawn."""

import os
from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING

from kalmq.config.errors import ConfigError

if TYPE_CHECKING:
    from kalmq.config.service import LimitsConfig
    from kalmq.engine.batch import Readings
    from kalmq.models.spec import FilterSpec
    from kalmq.tools.analyze.analysis import Analysis

FORMATS = (".png", ".svg", ".pdf")


def check_plot_path(path: str | os.PathLike[str]) -> None:
    """Raise `ConfigError` now for what would stop the figure after all the work."""
    if Path(path).suffix.lower() not in FORMATS:
        raise ConfigError(f"--plot {path}: the name must end in one of {', '.join(FORMATS)}.")
    if not Path(path).parent.is_dir():
        raise ConfigError(f"--plot {path}: the folder {Path(path).parent} does not exist.")
    if find_spec("matplotlib") is None:
        raise ConfigError("--plot needs Matplotlib, which is kalmq's `plot` extra: pip install matplotlib")


def plot_recording(
    path: str | os.PathLike[str],
    filters: Sequence[tuple["FilterSpec", "Readings"]],
    limits: "LimitsConfig",
    device: str | None = None,
    *,
    before: Sequence["FilterSpec"] = (),
) -> None:
    """One device of each filter: by default, that with the most readings.

    `before` holds the same filters as they were before tuning, to compare with.
    """
    from kalmq.tools.plot.page import save
    from kalmq.tools.plot.recording import recording_rows
    from kalmq.tools.plot.trace import trace_devices

    earlier = {spec.name: spec for spec in before}
    rows = []
    for trace in trace_devices(filters, limits, device):
        old = earlier.get(trace.spec.name)
        rows += recording_rows(trace, trace.under(old, limits) if old else None)
    save(path, rows)


def plot_analyses(
    path: str | os.PathLike[str],
    analyses: Sequence["Analysis"],
    filters: Sequence[tuple["FilterSpec", "Readings"]],
    limits: "LimitsConfig",
    device: str | None = None,
) -> None:
    """Each filter's accuracy and spectra, and after them its run over any recording."""
    from kalmq.tools.plot.analysis import analysis_rows
    from kalmq.tools.plot.page import save
    from kalmq.tools.plot.recording import recording_rows
    from kalmq.tools.plot.trace import trace_devices

    traces = {trace.spec.name: trace for trace in trace_devices(filters, limits, device)} if filters else {}
    rows = []
    for analysis in analyses:
        rows += analysis_rows(analysis)
        if analysis.spec.name in traces:
            rows += recording_rows(traces[analysis.spec.name], None)
    save(path, rows)
