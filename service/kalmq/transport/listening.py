"""Listening to a broker for a while, with progress, to draft a configuration from what it carries."""

import sys
import time
from io import BufferedIOBase

from rich.console import Console
from rich.progress import BarColumn, Progress, TimeRemainingColumn

from kalmq.config.service import LimitsConfig, MqttConfig
from kalmq.transport.recorder import Recorder, cannot_listen

_MOST_BYTES = 256 << 20


def listen(
    config: MqttConfig, limits: LimitsConfig, topic: str, output: BufferedIOBase, seconds: float, count: int
) -> bool:
    """Write a recording. Ctrl-C ends it early. Returns false if the broker could not be listened to."""
    recorder, began = Recorder(config, limits, [topic]), time.monotonic()
    recorder.stop_on_signals()
    print(f"Listening to {config.address} for {seconds:g} s.", file=sys.stderr)
    columns = "{task.description}", BarColumn(), TimeRemainingColumn()
    shown = {"transient": True, "redirect_stdout": False, "disable": not sys.stderr.isatty()}
    with Progress(*columns, console=Console(stderr=True), **shown) as bar:  # type: ignore[arg-type]
        task = bar.add_task("", total=seconds)

        def is_over() -> bool:
            bar.update(task, completed=time.monotonic() - began, description=f"{recorder.count} messages")
            return cannot_listen(recorder.link) or output.tell() > _MOST_BYTES

        recorder.run(output, seconds, count, is_over)
    return recorder.link.traffic.connections > 0 and not cannot_listen(recorder.link)
