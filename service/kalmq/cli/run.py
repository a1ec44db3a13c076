"""`kalmq run`."""

from functools import partial
from pathlib import Path
from typing import Annotated

import typer


def run(
    config: Annotated[Path, typer.Argument(metavar="CONFIG", help="The configuration file.")],
    standby: Annotated[
        bool,
        typer.Option("--standby", help="If another kalmq has the store, wait, and take over when it ends."),
    ] = False,
) -> None:
    """Fuse live messages from the broker. Ctrl-C or SIGTERM stops it; SIGHUP reloads the configuration."""
    from kalmq.daemon.process import make_daemon, serve

    raise typer.Exit(serve(config, partial(make_daemon, standby=standby)))
