"""Reading a small file, and replaying one."""

import io
import json
from pathlib import Path
from typing import Any, NamedTuple

from kalmq.config.loader import parse_config, validate_config
from kalmq.config.schema import Config
from kalmq.engine.batch import Readings
from kalmq.files import FileOptions, load_readings
from kalmq.models.resolve import resolve
from tests.support.decoding import S, settings


def save(directory: Path, content: str | bytes, name: str = "data") -> Path:
    path = directory / name
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def json_lines(*entries: Any) -> str:
    return "".join(json.dumps(entry) + "\n" for entry in entries)


def entry(payload: Any, received: float | None = None, topic: str = "t/a", **more: Any) -> dict:
    """A line of a recording."""
    return {"topic": topic, "payload": payload} | ({} if received is None else {"received": received}) | more


def _config(data: dict | str) -> Config:
    return parse_config(data) if isinstance(data, str) else validate_config(data)


def load(path: Path | str, data: dict | str | None = None, **options: Any) -> Readings:
    """The first filter's readings. By default it reads `v` and `ts` from t/{device}."""
    config = _config(data or settings(time="ts"))
    return next(iter(load_readings(path, config, resolve(config), FileOptions(**options)).values()))


def table(readings: Readings) -> list[tuple]:
    """Device, seconds and values of each reading."""
    columns = (readings.devices, readings.time.tolist(), readings.values.tolist())
    return [(device, time / S, *values) for device, time, values in zip(*columns, strict=True)]


class Replayed(NamedTuple):
    estimates: list[dict]
    report: dict

    @property
    def outcomes(self) -> dict[str, int]:
        return {name: count for name, count in self.report["outcomes"].items() if count}

    @property
    def last(self) -> dict[str, dict]:
        """By device."""
        return {estimate["device"]: estimate for estimate in self.estimates}


def replay(directory: Path, data: dict | str, content: str | list[dict], **options: Any) -> Replayed:
    from kalmq.replay.replay import ReplayOptions, replay_file

    path = save(directory, content if isinstance(content, str) else json_lines(*content))
    output, report = io.BytesIO(), directory / "report.json"
    replay_file(_config(data), path, output, ReplayOptions(report=report, **options))
    return Replayed(list(map(json.loads, output.getvalue().splitlines())), json.loads(report.read_text()))
