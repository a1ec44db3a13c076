"""`kalmq demo`."""

import math
import signal
from typing import Annotated

import typer


def demo(
    duration: Annotated[
        str | None, typer.Option(metavar="TIME", help="Stop after this long, like 30 or 5m.")
    ] = None,
    devices: Annotated[int, typer.Option(min=1, max=40, help="How many rovers.")] = 8,
    seed: Annotated[int, typer.Option(min=0, help="The same seed gives the same readings.")] = 0,
    mqtt_port: Annotated[
        int,
        typer.Option(min=0, max=65535, help="The broker's port. If it is taken or 0, a free one is used."),
    ] = 1883,
    http_port: Annotated[int, typer.Option(min=0, max=65535, help="The live page's port, likewise.")] = 9464,
) -> None:
    """Watch kalmq fuse a simulated fleet, through a broker of its own. There is nothing to set up."""
    from kalmq.demo.show import run_demo
    from kalmq.tools.simulate.request import seconds

    length = seconds("--duration", duration) if duration else math.inf
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    run_demo(devices=devices, duration=length, seed=seed, mqtt_port=mqtt_port, http_port=http_port)
