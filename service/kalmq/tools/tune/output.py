"""What `kalmq tune` writes: progress, the configuration and the report."""

import dataclasses
import json
import logging
import os
import shutil
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from kalmq.config.errors import ConfigError
from kalmq.tools.tune.findings import Tuning
from kalmq.tools.tune.tuner import Progress

_log = logging.getLogger(__name__)


def check_targets(
    config: Path, recording: str, truth: str | None, output: Path | None, others: Sequence[Path | None]
) -> None:
    """Refuse, before the work, a file that cannot be written or that holds something else which is needed."""
    taken = {Path(recording).resolve(): "the recording"} | (
        {Path(truth).resolve(): "the reference"} if truth else {}
    )
    for index, target in enumerate([output, *others]):
        if target is not None:
            if target.is_dir() or not target.parent.is_dir():
                raise ConfigError(f"{target}: cannot be written. Name a file in a folder that exists.")
            if target.resolve() in taken:
                raise ConfigError(f"{target} is also {taken[target.resolve()]}. Choose another name.")
            taken[target.resolve()] = "another output"
        if index == 0:
            taken[config.resolve()] = "the configuration"


def write_config(path: Path, text: str, *, like: Path) -> None:
    """All or nothing, since the path may be the configuration itself, and as private as that was."""
    if path.exists() and not path.is_file():
        path.write_bytes(text.encode())
        return
    path = path.resolve()
    with tempfile.TemporaryDirectory(dir=path.parent, prefix=".kalmq-") as folder:
        draft = Path(folder, path.name)
        draft.write_bytes(text.encode())
        original = path if path.exists() else like
        if original.is_file():
            shutil.copymode(original, draft)
            draft.chmod(draft.stat().st_mode | 0o200)
        if path.exists() and hasattr(os, "geteuid") and os.geteuid() == 0:
            os.chown(draft, path.stat().st_uid, path.stat().st_gid)
        draft.replace(path)


def write_report(path: Path, tuning: Tuning) -> None:
    document = {"filters": [dataclasses.asdict(report) for report in tuning.filters]}
    path.write_text(json.dumps(document, indent=2, allow_nan=False) + "\n", encoding="utf-8")


@contextmanager
def show_progress() -> Iterator[Progress]:
    """A live line on a terminal; elsewhere one log line per stage."""
    if not sys.stderr.isatty():
        stages: set[str] = set()

        def log(stage: str) -> None:
            if stage not in stages:
                stages.add(stage)
                _log.info("%s", stage)

        yield log
        return

    from rich import progress
    from rich.console import Console

    text = progress.TextColumn("{task.description} (pass {task.completed:.0f})", markup=False)
    columns = (progress.SpinnerColumn(), text, progress.TimeElapsedColumn())
    with progress.Progress(*columns, console=Console(stderr=True), transient=True) as live:
        task = live.add_task("sorting the readings", total=None)
        yield lambda stage: live.update(task, description=stage, advance=1)
