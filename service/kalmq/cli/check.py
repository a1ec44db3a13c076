"""`kalmq check`."""

from pathlib import Path
from typing import Annotated

import typer


def check(config: Annotated[Path, typer.Argument(help="The configuration file.")]) -> None:
    """Validate a configuration and compile its models. A fault gives its file, line and remedy."""
    from kalmq.config.loader import load_config

    load_config(config)
    print(f"{config}: ok")
