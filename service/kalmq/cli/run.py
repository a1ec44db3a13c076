"""`kalmq run`."""

from pathlib import Path
from typing import Annotated

import typer


def run(config: Annotated[Path, typer.Argument(metavar="CONFIG", help="The configuration file.")]) -> None:
    """Fuse live messages from the broker. SIGTERM or Ctrl-C stops it, and SIGHUP reloads the configuration."""
    from kalmq.daemon.process import serve

    raise typer.Exit(serve(config))
