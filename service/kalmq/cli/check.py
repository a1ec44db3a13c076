"""`kalmq check`."""

import logging
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    from kalmq.shard.lane import Lane

log = logging.getLogger(__name__)


def check(config: Annotated[Path, typer.Argument(help="The configuration file.")]) -> None:
    """Validate a configuration and compile its models. A fault gives its file, line and remedy.

    If the store exists, it also says what a start with this file would keep of its devices.
    """
    from kalmq.config.loader import load_config
    from kalmq.daemon.setup import Setup
    from kalmq.tools.analyze.observability import observability_warnings

    setup = Setup(settings := load_config(config))
    setup.warn()
    lanes = setup.lanes({})
    for spec in setup.specs.values():
        for location, text in observability_warnings(spec):
            log.warning("%s", settings.source.describe(location, f"warning: {text}"))
    print(f"{config}: ok")
    for spec in setup.specs.values():
        sensors = ", ".join(sensor.name for sensor in spec.sensors)
        print(f"  {spec.name}: estimates {', '.join(spec.names)} from {sensors}")
        print(f"    publishes {spec.config.publish.topic.replace('{filter}', spec.name)}")
    print(f"  subscribes to {', '.join(setup.intake.subscriptions)}")
    if settings.store != "memory":
        _tell_costs(settings.store, lanes)


def _tell_costs(url: str, lanes: dict[str, "Lane"]) -> None:
    from kalmq.shard.holdings import costs
    from kalmq.store.errors import NoStore
    from kalmq.store.opening import open_store

    try:
        with open_store(url, "read") as store, store.database.transaction(write=False):
            lines = list(costs(store, lanes))
    except NoStore:
        return
    except OSError as error:
        # A file is often checked on another machine than the daemon's.
        log.warning("What this does to stored devices is unknown. %s", error)
        return
    print(f"In {store.name}:", *(lines or ["no devices yet"]), sep="\n  ")
