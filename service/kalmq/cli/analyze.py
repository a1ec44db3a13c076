"""`kalmq analyze`."""

import json
from pathlib import Path
from typing import Annotated

import typer

from kalmq.cli.files import Columns, Decimal, Encoding, FileFormat, Interval, Topic


def analyze(
    config: Annotated[Path, typer.Argument(help="The configuration file.")],
    file: Annotated[
        str | None, typer.Argument(help="A recording to compare with, or - for standard input.")
    ] = None,
    rate: Annotated[
        list[str] | None,
        typer.Option(
            metavar="SENSOR=HZ", help="A sensor's rate: gps=10, gps=5m, or gps=0 to leave it out. Repeatable."
        ),
    ] = None,
    at: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=VALUE", help="A state, input or msg. value to analyze at. Repeatable."),
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON instead of text.")] = False,
    plot: Annotated[Path | None, typer.Option(help="Draw the results (.png, .svg, .pdf).")] = None,
    device: Annotated[str | None, typer.Option(help="The device to draw; by default the busiest.")] = None,
    topic: Topic = None,
    file_format: FileFormat = None,
    encoding: Encoding = None,
    decimal: Decimal = None,
    columns: Columns = None,
    interval: Interval = None,
) -> None:
    """What will these sensors give at these rates? Observability, accuracy, settling time and spectra."""
    from kalmq.config.loader import load_config
    from kalmq.files import FileOptions, load_readings
    from kalmq.models.resolve import resolve
    from kalmq.tools.analyze.analysis import analyse
    from kalmq.tools.analyze.document import as_document
    from kalmq.tools.analyze.options import parse_point, parse_rates
    from kalmq.tools.analyze.summary import summarise
    from kalmq.tools.plot import check_plot_path, plot_analyses

    loaded = load_config(config)
    specs = resolve(loaded)
    rates, point = parse_rates(rate or (), specs), parse_point(at or (), specs)
    if plot:
        check_plot_path(plot)
    options = FileOptions(topic, file_format, encoding, decimal, columns, interval)
    recording = {} if file is None else load_readings(file, loaded, specs, options)

    analyses = [
        analyse(spec, rates=rates, at=point, readings=recording.get(name), limits=loaded.limits)
        for name, spec in specs.items()
    ]
    if as_json:
        print(json.dumps({"filters": [as_document(analysis) for analysis in analyses]}, indent=2))
    else:
        print("\n\n".join(map(summarise, analyses)))
    if plot:
        filters = [(specs[name], readings) for name, readings in recording.items()]
        plot_analyses(plot, analyses, filters, loaded.limits, device)
