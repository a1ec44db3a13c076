"""A progress bar on standard error, for a terminal."""

import logging
import os
import stat
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import BinaryIO


@contextmanager
def progress_bar(name: str, stream: BinaryIO, wanted: bool) -> Iterator[Callable[[int], object]]:
    """Gives a function that takes the number of bytes read so far."""
    if not wanted or not sys.stderr.isatty():
        yield lambda position: None
        return
    from rich.console import Console
    from rich.markup import escape
    from rich.progress import BarColumn, DownloadColumn, Progress, TimeRemainingColumn

    status = os.fstat(stream.fileno())
    terminal = sys.stderr
    handlers = [
        h for h in logging.root.handlers if isinstance(h, logging.StreamHandler) and h.stream is terminal
    ]
    columns = ("{task.description}", BarColumn(), DownloadColumn(), TimeRemainingColumn())
    with Progress(*columns, console=Console(file=terminal), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(escape(name), total=status.st_size if stat.S_ISREG(status.st_mode) else None)
        # While the bar is up, sys.stderr is a stand-in that prints above it.
        for handler in handlers:
            handler.setStream(sys.stderr)
        try:
            yield lambda position: bar.update(task, completed=position)
        finally:
            for handler in handlers:
                handler.setStream(terminal)
