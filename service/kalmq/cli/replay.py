"""`kalmq replay`."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from kalmq.cli.files import Columns, Decimal, Encoding, FileFormat, Interval, Topic


def replay(
    config: Annotated[Path, typer.Argument(help="The YAML file.")],
    file: Annotated[
        str, typer.Argument(help="A recording, mosquitto_sub output, payloads or CSV; - for standard input.")
    ],
    report: Annotated[
        Path | None, typer.Option(help="Write outcomes and each sensor's verdict to this JSON file.")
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
    from kalmq.config.loader import load_config
    from kalmq.offline.replay import ReplayOptions, replay_file
    from kalmq.payloads.files import FileOptions

    replay_file(
        load_config(config),
        file,
        sys.stdout.buffer,
        ReplayOptions(smooth=smooth, influx=influx, report=report, plot=plot, plot_device=device),
        FileOptions(topic, file_format, encoding, decimal, columns, interval),
    )
