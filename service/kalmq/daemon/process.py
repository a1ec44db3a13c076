"""The daemon as a process: its log and its signals."""

import logging
import signal
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from kalmq.config.loader import load_config
from kalmq.config.schema import Config
from kalmq.daemon.logs import configure_logging
from kalmq.kernels.apart import keep_process_light

if TYPE_CHECKING:
    from kalmq.daemon.service import Service

log = logging.getLogger(__name__)


def make_daemon(config: Config, *, standby: bool = False) -> "Service":
    # Importing takes a second, during which a signal must already be handled.
    from kalmq.daemon.daemon import Daemon

    return Daemon(config, standby=standby)


def serve(path: Path, make: Callable[[Config], "Service"] = make_daemon) -> int:
    """Run until SIGTERM or SIGINT, reloading on SIGHUP. Returns the exit code. Raises `ConfigError`."""
    load = partial(load_config, path)
    daemon: Service | None = None
    reload_at_start = False

    def stop(number: int, frame: object) -> None:
        if daemon is not None:
            daemon.stop()
        if daemon is None or not daemon.running:
            # Nothing is acknowledged yet, and a compile could take long.
            raise SystemExit(0)

    def reload(number: int = 0, frame: object = None) -> None:
        nonlocal reload_at_start
        reload_at_start = daemon is None
        if daemon is not None:
            daemon.reload(load, lambda config: configure_logging(config.log))

    signal.signal(signal.SIGTERM, stop)
    signal.signal(signal.SIGINT, stop)
    if hasattr(signal, "SIGHUP"):
        signal.signal(signal.SIGHUP, reload)
    keep_process_light()
    config = load()
    configure_logging(config.log)
    try:
        daemon = make(config)
        if reload_at_start:
            reload()
        daemon.run()
    except OSError as error:
        log.error("%s%s", f"{error.filename}: " if error.filename else "", error.strerror or error)
        return 1
    return 0
