"""`kalmq device show` and `kalmq device reset`."""

import sys
from pathlib import Path
from typing import Annotated, NoReturn

import typer

device = typer.Typer(
    help="Inspect or reset one device, with the daemon running or not.", no_args_is_help=True
)

ConfigFile = Annotated[Path, typer.Argument(metavar="CONFIG", help="The daemon's configuration file.")]
DeviceId = Annotated[str, typer.Argument(metavar="DEVICE", help="The device's id.")]
FilterName = Annotated[str | None, typer.Option("--filter", help="Only in this filter. By default in all.")]


@device.command()
def show(config: ConfigFile, device_id: DeviceId, filter_name: FilterName = None) -> None:
    """Print a device's newest estimate and its sensors' conditions and verdicts, as JSON."""
    import msgspec

    from kalmq.config.loader import load_config
    from kalmq.shard.devices import describe_device

    if not (found := describe_device(load_config(config), device_id, filter_name)):
        _unknown(device_id)
    sys.stdout.buffer.write(msgspec.json.format(msgspec.json.encode(found)) + b"\n")


@device.command()
def reset(config: ConfigFile, device_id: DeviceId, filter_name: FilterName = None) -> None:
    """Forget a device, so that its filter starts afresh from its next reading."""
    from kalmq.config.loader import load_config
    from kalmq.shard.devices import reset_device

    names, done = reset_device(load_config(config), device_id, filter_name)
    if not names:
        _unknown(device_id)
    when = "is reset" if done else "will be reset as soon as the daemon runs"
    print(f"Device {device_id!r} of {', '.join(names)} {when}.", file=sys.stderr)


def _unknown(device_id: str) -> NoReturn:
    print(f"The store holds no device {device_id!r}. The live page lists the devices.", file=sys.stderr)
    raise typer.Exit(1)
