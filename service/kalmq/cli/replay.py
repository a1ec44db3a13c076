"""`kalmq replay`."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from kalmq.cli.files import Columns, Decimal, Encoding, FileFormat, Interval, Topic


def replay(
    config: Annotated[Path, typer.Argument(help="The YAML file.")],
    file: Annotated[
        str, typer.Argument(help="A recording, a log, a table or a track; - for standard input.")
    ],
    output: Annotated[
        Path | None,
        typer.Option(
            "--output", "-o", help="Write the estimates to a .csv, .parquet, .gpx, .geojson or .jsonl."
        ),
    ] = None,
    report: Annotated[
        Path | None, typer.Option(help="Write outcomes, conditions and verdicts to this JSON file.")
    ] = None,
    events: Annotated[
        Path | None, typer.Option(help="Write the events of zones to this file, one JSON object a line.")
    ] = None,
    smooth: Annotated[
        bool, typer.Option("--smooth", help="Let later readings improve each estimate too.")
    ] = False,
    plot: Annotated[
        Path | None, typer.Option(help="Draw readings, estimate and checks in this image.")
    ] = None,
    device: Annotated[str | None, typer.Option(help="The device that --plot shows.")] = None,
    influx: Annotated[bool, typer.Option("--influx", help="Print InfluxDB line protocol, not JSON.")] = False,
    topic: Topic = None,
    file_format: FileFormat = None,
    encoding: Encoding = None,
    decimal: Decimal = None,
    columns: Columns = None,
    interval: Interval = None,
) -> None:
    """Fuse a file, and print the estimates, one JSON object a line."""
    from kalmq.config.errors import ConfigError
    from kalmq.config.loader import load_config
    from kalmq.files import FileOptions
    from kalmq.replay.replay import ReplayOptions, replay_file
    from kalmq.tools.plot import check_plot_path, plot_recording

    settings, options = load_config(config), ReplayOptions(smooth, influx, report, plot, output, events)
    if plot:
        check_plot_path(plot)
    elif device:
        raise ConfigError("--device chooses what --plot shows. Add --plot FILE, or remove it.")
    file_options = FileOptions(topic, file_format, encoding, decimal, columns, interval)
    recordings = replay_file(settings, file, sys.stdout.buffer, options, file_options)
    if plot:
        plot_recording(plot, recordings, settings.limits, device)
