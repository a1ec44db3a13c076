"""A replay from and to pandas."""

import os
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from kalmq.config.schema import Config
from kalmq.files import FileOptions, ReadingFile
from kalmq.files.history.rows import Row
from kalmq.files.options import FileError, missing_extra
from kalmq.models.resolve import resolve
from kalmq.replay.columns import Columns
from kalmq.replay.replay import ReplayOptions, replay

if TYPE_CHECKING:
    import pandas


def fuse(
    config: Config,
    data: "pandas.DataFrame | str | os.PathLike[str]",
    *,
    topic: str | None = None,
    smooth: bool = False,
) -> "pandas.DataFrame":
    """The estimates that a table or a file yields, one to a row. Raises `ConfigError`.

    Each row of a DataFrame is a payload. An index of times or with a name counts as a column, by default
    `time`. `topic` and `smooth` are as for `kalmq replay`.
    """
    try:
        import pandas
    except ImportError:
        raise missing_extra("pandas", "kalmq.fuse") from None
    specs = resolve(config)
    source = _rows(data) if isinstance(data, pandas.DataFrame) else data
    columns = Columns(list(specs.values()))
    parts = [columns.empty()]
    file = ReadingFile(source, config, specs, FileOptions(topic), progress=False)
    try:
        replay(config, specs, file, lambda *given: parts.append(columns.of(*given)), ReplayOptions(smooth))
    except FileError as error:
        raise FileError(str(error).replace("--topic", "the argument topic")) from None
    frame = pandas.DataFrame({key: np.concatenate([part[key] for part in parts]) for key in parts[0]})
    return frame.assign(time=frame["time"].dt.tz_localize("UTC"))


def _rows(frame: Any) -> Iterator[Row]:
    if frame.index.names == [None] and frame.index.dtype.kind == "M":
        frame = frame.rename_axis("time")
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    frame = frame.reset_index(levels) if levels else frame
    names = list(map(str, frame.columns))
    rows = frame.astype(object).where(frame.notna(), None).itertuples(index=False, name=None)
    return enumerate((dict(zip(names, row, strict=True)) for row in rows), 1)
