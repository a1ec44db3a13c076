"""`kalmq run`."""

from pathlib import Path
from typing import Annotated

import typer


def run(config: Annotated[Path, typer.Argument(metavar="CONFIG", help="The configuration file.")]) -> None:
    """Fuse live messages from the broker. Ctrl-C or SIGTERM stops it; SIGHUP reloads the configuration."""
    from kalmq.daemon.process import serve

    raise typer.Exit(serve(config))
