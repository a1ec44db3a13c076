"""`kalmq cluster`."""

from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from kalmq.config.errors import ConfigError

if TYPE_CHECKING:
    from kalmq.config.schema import Config
    from kalmq.daemon.service import Service


def cluster(
    config: Annotated[Path, typer.Argument(metavar="CONFIG", help="The configuration file.")],
    shards: Annotated[
        int,
        typer.Option(
            min=1, max=256, metavar="N", help="Processes that fuse, each for a part of the devices."
        ),
    ],
    address: Annotated[
        str | None,
        typer.Option(
            metavar="RAY", help="A running Ray's head, as HOST:PORT or auto. By default one is started here."
        ),
    ] = None,
    ingresses: Annotated[
        int | None,
        typer.Option(
            min=1, max=256, metavar="N", help="Processes that receive. By default one for two shards."
        ),
    ] = None,
    reserve_cores: Annotated[
        bool, typer.Option("--reserve-cores", help="Have each process wait for a free CPU of its own in Ray.")
    ] = False,
) -> None:
    """Like run, but spread over processes or machines by Ray."""
    from kalmq.daemon.process import serve

    if not (find_spec("ray") and find_spec("psutil")):
        raise ConfigError('kalmq cluster needs Ray. Install the extra "cluster".')
    if address is not None and "://" in address:
        raise ConfigError("--address takes HOST:PORT or auto. Run the command on one of the cluster's nodes.")

    def make(settings: "Config") -> "Service":
        from kalmq.cluster.coordinator import Coordinator
        from kalmq.cluster.plan import Wishes

        return Coordinator(
            settings, Wishes(shards, ingresses or (shards + 1) // 2, address or None, reserve_cores)
        )

    raise typer.Exit(serve(config, make))
