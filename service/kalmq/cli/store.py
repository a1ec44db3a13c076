"""`kalmq store copy`."""

import sys
from typing import Annotated

import typer

from kalmq.config.errors import ConfigError, SettingError

store = typer.Typer(help="Move the state of all devices to another database.", no_args_is_help=True)


@store.command()
def copy(
    source: Annotated[str, typer.Argument(metavar="SOURCE", help="A store, such as sqlite:///kalmq.db.")],
    target: Annotated[
        str, typer.Argument(metavar="TARGET", help="An empty one, such as postgresql://kalmq@host/kalmq.")
    ],
) -> None:
    """Copy a store between SQLite and PostgreSQL. Stop kalmq first. A password can go in PGPASSWORD."""
    from kalmq.store.copying import copy_store
    from kalmq.store.opening import check_store_url

    for name, url in (("SOURCE", source), ("TARGET", target)):
        if url == "memory":
            raise ConfigError(f"{name}: a store in memory ends with its process. Name a file or a database.")
        try:
            check_store_url(url)
        except SettingError as error:
            raise ConfigError(f"{name}: {error.message}") from None
    if source == target:
        raise ConfigError("SOURCE and TARGET are the same store. Name another as TARGET.")
    rows = copy_store(source, target)
    print(f"Copied {rows} records. Set store in the configuration to the new one.", file=sys.stderr)
