"""The daemon's log on standard error: one line per event, as text or JSON."""

import json
import logging
import sys
from datetime import UTC, datetime

from kalmq.config.service import LogConfig


class _Formatter(logging.Formatter):
    def __init__(self, as_json: bool) -> None:
        super().__init__()
        self._as_json = as_json

    def format(self, record: logging.LogRecord) -> str:
        moment = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")[:-6] + "Z"
        level, message = record.levelname.lower(), super().format(record)
        if self._as_json:
            return json.dumps({"time": moment, "level": level, "logger": record.name, "message": message})
        # Only an event's first line starts at the margin, so no text can pose as another event.
        return f"{moment} {level:<7} " + "\n    ".join(message.splitlines())


def configure_logging(config: LogConfig) -> None:
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(_Formatter(config.format == "json"))
    logging.basicConfig(handlers=[handler], force=True)
    logging.captureWarnings(True)
    logging.getLogger("kalmq").setLevel(config.level.upper())
