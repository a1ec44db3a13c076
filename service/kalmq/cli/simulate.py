"""`kalmq simulate`."""

import gzip
import logging
import math
import signal
import sys
import time
from contextlib import ExitStack
from pathlib import Path
from typing import Annotated, Any, BinaryIO, cast

import typer

log = logging.getLogger(__name__)


def _share(what: str) -> Any:
    return typer.Option(
        min=0, max=1, metavar="SHARE", help=f"The share of readings that {what}, from 0 to 1."
    )


def _create(path: Path) -> BinaryIO:
    return cast(BinaryIO, gzip.GzipFile(path, "wb", mtime=0)) if path.suffix == ".gz" else path.open("wb")


def simulate(
    config: Annotated[Path, typer.Argument(help="The configuration file.")],
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="Write the recording here, not to standard output.")
    ] = None,
    live: Annotated[
        bool, typer.Option("--live", help="Publish to the configuration's broker, in real time.")
    ] = False,
    devices: Annotated[int, typer.Option(min=1, max=1_000_000, help="Devices per filter.")] = 3,
    duration: Annotated[
        str | None, typer.Option(metavar="TIME", help="Like 90s or 2h. By default 5m, or no end with --live.")
    ] = None,
    rate: Annotated[
        list[str] | None,
        typer.Option(metavar="[SENSOR=]HZ", help="Readings per second (1), or their interval, like 5m."),
    ] = None,
    seed: Annotated[int, typer.Option(min=0, help="The same seed gives the same recording.")] = 0,
    late: Annotated[float, _share("are held up")] = 0.0,
    delay: Annotated[str | None, typer.Option(metavar="TIME", help="The longest hold-up.")] = None,
    duplicates: Annotated[float, _share("arrive twice")] = 0.0,
    outliers: Annotated[float, _share("are far off")] = 0.0,
    value: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=LOW..HIGH", help="The range of a state's start, an input or a msg. value."
        ),
    ] = None,
    fault: Annotated[
        list[str] | None,
        typer.Option(
            metavar="DEVICE:SENSOR:KIND", help="noise=FACTOR, bias=STDS, stuck or silent; @TIME delays it."
        ),
    ] = None,
    only: Annotated[str | None, typer.Option("--filter", metavar="NAME", help="Only this filter.")] = None,
) -> None:
    """Draw a recording, or live traffic, from the configuration's own model. Each line holds its truth."""
    from dataclasses import replace

    from kalmq.config.loader import load_config
    from kalmq.models.resolve import resolve
    from kalmq.payloads.decode.decoder import Decoder
    from kalmq.tools.simulate.plan import Plan
    from kalmq.tools.simulate.request import Request, make_plans, seconds
    from kalmq.tools.simulate.traffic import Traffic

    settings = load_config(config)
    specs = resolve(settings)
    Decoder(settings, specs)
    length = seconds("--duration", duration) if duration else math.inf if live else 300.0
    longest = seconds("--delay", delay) if delay else None
    shared = Plan(seed=seed, late=late, delay=longest, duplicates=duplicates, outliers=outliers)
    plans = make_plans(specs, Request(devices, rate or (), value or (), fault or (), only), shared)
    if output and output.exists() and output.samefile(config):
        raise typer.BadParameter("that would overwrite the configuration.", param_hint="--output")

    with ExitStack() as stack:
        if live:
            from kalmq.demo.playback import connected, play

            signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
            link = stack.enter_context(connected(settings.mqtt))
            now_ns = time.time_ns() // 1000 * 1000
            pieces = play(
                Traffic([(spec, replace(plan, start_ns=now_ns)) for spec, plan in plans]), link, length
            )
            log.info("Publishing for %d devices.", sum(len(plan.ids) for _, plan in plans))
        else:
            pieces = Traffic(plans).instalments(length)
        stream: BinaryIO | None = None if live else sys.stdout.buffer
        if output:
            stream = sys.stdout.buffer if str(output) == "-" else stack.enter_context(_create(output))
        for piece in pieces:
            if stream and piece:
                stream.writelines(sent.line() for sent in piece)
                stream.flush()
