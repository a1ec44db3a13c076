"""`kalmq tune`."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from kalmq.cli.files import Columns, Decimal, Encoding, FileFormat, Interval, Topic


def tune(
    config: Annotated[Path, typer.Argument(help="The configuration file.")],
    file: Annotated[str, typer.Argument(help="A recording or log, or - for standard input.")],
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", help="Write the tuned configuration here, not to standard output."),
    ] = None,
    keep: Annotated[
        list[str] | None,
        typer.Option(
            metavar="SETTING", help="Leave a setting as it is: sensors.gps.std, or 'sensors.*'. Repeatable."
        ),
    ] = None,
    truth: Annotated[
        str | None,
        typer.Option(metavar="FILE", help="Fit error and coverage to a reference track: time, x, y, ..."),
    ] = None,
    report: Annotated[Path | None, typer.Option(help="Write the findings as JSON.")] = None,
    plot: Annotated[
        Path | None, typer.Option(help="Draw one device, before and after (.png, .svg, .pdf).")
    ] = None,
    device: Annotated[str | None, typer.Option(help="The device to draw; by default the busiest.")] = None,
    topic: Topic = None,
    file_format: FileFormat = None,
    encoding: Encoding = None,
    decimal: Decimal = None,
    columns: Columns = None,
    interval: Interval = None,
) -> None:
    """Fit noise, calibration terms and parameters marked `tune: true` to a recording. It needs no truth."""
    from kalmq.config.loader import read_config_text
    from kalmq.files import FileOptions, load_readings
    from kalmq.tools.plot import check_plot_path, plot_recording
    from kalmq.tools.redecode import redecode
    from kalmq.tools.tune.output import check_targets, show_progress, write_config, write_report
    from kalmq.tools.tune.summary import summarise
    from kalmq.tools.tune.truth import read_truth
    from kalmq.tools.tune.tuner import Tuner

    tuner = Tuner(read_config_text(config), name=str(config), keep=keep or ())
    check_targets(config, file, truth, output, [report, plot])
    if plot:
        check_plot_path(plot)
    options = FileOptions(topic, file_format, encoding, decimal, columns, interval)
    recording = load_readings(file, tuner.config, tuner.specs, options)
    reference = read_truth(truth, tuner.specs) if truth else None
    with show_progress() as progress:
        tuning = tuner.tune(recording, progress, reference)

    if output:
        write_config(output, tuning.text, like=config)
        print(f"{summarise(tuning)}\n\nWrote {output}")
    else:
        sys.stdout.buffer.write(tuning.text.encode())
        print(summarise(tuning), file=sys.stderr)
    if report:
        write_report(report, tuning)
    if plot:
        filters = [
            (spec, redecode(recording[name], tuner.specs[name], spec))
            for name, spec in tuning.specs.items()
            if name in recording
        ]
        plot_recording(plot, filters, tuner.config.limits, device, before=list(tuner.specs.values()))
