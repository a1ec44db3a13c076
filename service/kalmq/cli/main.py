"""The `kalmq` command: the list of subcommands, logging, and how each way of ending looks."""

import logging
import os
import signal
import sys
from typing import Annotated

import typer

from kalmq.cli.analyze import analyze
from kalmq.cli.check import check
from kalmq.cli.cluster import cluster
from kalmq.cli.demo import demo
from kalmq.cli.device import device
from kalmq.cli.init import init
from kalmq.cli.library import library
from kalmq.cli.record import record
from kalmq.cli.remove import remove
from kalmq.cli.replay import replay
from kalmq.cli.run import run
from kalmq.cli.simulate import simulate
from kalmq.cli.store import store
from kalmq.cli.tune import tune
from kalmq.config.errors import ConfigError

app = typer.Typer(
    help="Kalman-filter sensor fusion for MQTT devices. New here? Try: kalmq demo",
    no_args_is_help=True,
    add_completion=False,
    # Local variables in a traceback could hold a password.
    pretty_exceptions_enable=False,
)

app.command()(demo)
app.command()(run)
app.command()(cluster)
app.command()(record)
app.add_typer(device, name="device")
app.command()(remove)
app.add_typer(store, name="store")
app.command()(init)
app.command()(library)
app.command()(check)
app.command()(replay)
app.command()(tune)
app.command()(analyze)
app.command()(simulate)


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"kalmq {version('kalmq')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    pass


def main() -> None:
    """Run a command. Exit 2 for a fault in its settings, 1 for one outside, 128 + N for signal N."""
    logging.basicConfig(stream=sys.stderr, format="%(message)s")
    logging.getLogger("kalmq").setLevel(logging.INFO)
    try:
        try:
            app(prog_name="kalmq")
        finally:
            sys.stdout.flush()
    except ConfigError as error:
        print(error, file=sys.stderr)
        sys.exit(2)
    except KeyboardInterrupt:
        sys.exit(128 + signal.SIGINT)
    except BrokenPipeError:
        _discard_output()
        sys.exit(1)
    except OSError as error:
        place = f"{error.filename}: " if error.filename else ""
        print(f"{place}{error.strerror or error}", file=sys.stderr)
        _discard_output()
        sys.exit(1)


def _discard_output() -> None:
    """The interpreter flushes standard output once more as it exits, which would fail again."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
