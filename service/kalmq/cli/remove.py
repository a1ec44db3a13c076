"""`kalmq remove`."""

import sys
from typing import Annotated

import typer

from kalmq.cli.device import ConfigFile
from kalmq.config.errors import ConfigError


def remove(
    config: ConfigFile,
    device: Annotated[str | None, typer.Option(help="This device, which is also forgotten.")] = None,
    filter_name: Annotated[
        str | None, typer.Option("--filter", help="Alone: a filter that you have taken out of the file.")
    ] = None,
) -> None:
    """Clear a device's or a filter's retained messages, and with them its Home Assistant entities."""
    from kalmq.config.loader import load_config
    from kalmq.models.resolve import resolve
    from kalmq.shard.devices import reset_device
    from kalmq.shard.retained import Owner, clear_retained

    specs = resolve(settings := load_config(config))
    configured = any(filter_name in (None, spec.name, spec.group) for spec in specs.values())
    if device is None and filter_name is None:
        raise ConfigError("Say what to remove, with --device, --filter or both.")
    if device is None and configured:
        raise ConfigError(
            f'Take "{filter_name}" out of {config} and reload first, or it would publish again.'
        )
    if device is not None and configured and settings.store != "memory":
        names, _ = reset_device(settings, device, filter_name)
        print(f"Forgotten in: {', '.join(names) or 'no filter knew it'}.", file=sys.stderr)
    if (count := clear_retained(settings, Owner(specs, filter_name, device))) is None:
        print("The retained messages could not be cleared. Check the broker, and its ACL.", file=sys.stderr)
        raise typer.Exit(1)
    print(f"Cleared {count} retained messages.", file=sys.stderr)
