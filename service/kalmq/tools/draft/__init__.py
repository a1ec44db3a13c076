"""A first configuration, drafted from what a recording holds."""

import os

from kalmq.files import FileError, FileOptions, MessageFile
from kalmq.files.options import excerpt
from kalmq.tools.draft.grouping import group_topics
from kalmq.tools.draft.inference import infer
from kalmq.tools.draft.survey import survey
from kalmq.tools.draft.writing import write_config

__all__ = ["draft_config"]

_TOPIC_FOR_A_TABLE = "sensors/data"


def draft_config(path: str | os.PathLike[str], options: FileOptions | None = None) -> str:
    """Commented YAML. Raises `FileError`."""
    options = options or FileOptions()
    file = MessageFile(path, options, default_topic=_TOPIC_FOR_A_TABLE)
    seen = survey(file, options.interval_ns)
    sensors = [infer(group) for group in group_topics(seen.values())]
    for sensor in sensors:
        for warning in sensor.warnings:
            file.problems.note(warning)
    if not any(sensor.quantities or sensor.position for sensor in sensors):
        lines = [f"  {excerpt(topic.name)}  {excerpt(topic.example)}" for topic in list(seen.values())[:5]]
        raise FileError(
            "\n".join([f"{file.problems.name}: found no numbers to follow. Seen:", *(lines or ["  nothing"])])
        )
    return write_config(sensors, file.problems.name)
