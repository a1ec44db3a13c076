"""Kalman-filter sensor fusion for MQTT devices. These names are the Python API; the modules are private."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from kalmq.config.errors import ConfigError
    from kalmq.config.loader import load_config, parse_config
    from kalmq.replay.frames import fuse
    from kalmq.replay.fuser import Fuser

__all__ = ["ConfigError", "Fuser", "fuse", "load_config", "parse_config"]

_HOMES = {
    "ConfigError": "config.errors",
    "Fuser": "replay.fuser",
    "fuse": "replay.frames",
    "load_config": "config.loader",
    "parse_config": "config.loader",
}


def __getattr__(name: str) -> Any:
    """Import on first use, so that `kalmq --help` does not wait for NumPy."""
    if name not in _HOMES:
        raise AttributeError(f"module 'kalmq' has no attribute {name!r}")
    return getattr(import_module(f"kalmq.{_HOMES[name]}"), name)
