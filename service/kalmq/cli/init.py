"""`kalmq init`."""

import sys
from typing import Annotated

import typer

from kalmq.cli.files import Columns, Decimal, Encoding, FileFormat, Interval, Topic


def init(
    name: Annotated[
        str | None, typer.Argument(metavar="[PRESET]", help="Leave it out to list the presets.")
    ] = None,
    source: Annotated[
        str | None,
        typer.Option("--from", metavar="FILE", help="Draft it from a recording, a log or a table instead."),
    ] = None,
    topic: Topic = None,
    file_format: FileFormat = None,
    encoding: Encoding = None,
    decimal: Decimal = None,
    columns: Columns = None,
    interval: Interval = None,
) -> None:
    """Print a working, commented configuration."""
    from kalmq.config.presets import preset

    if source is None:
        if any((topic, file_format, encoding, decimal, columns, interval)):
            raise typer.BadParameter("the options for reading a file need --from FILE.")
        text = _listing() if name is None else preset(name).text
    elif name is not None:
        raise typer.BadParameter("give a preset or --from, not both.")
    else:
        from kalmq.files import FileOptions
        from kalmq.tools.draft import draft_config

        text = draft_config(source, FileOptions(topic, file_format, encoding, decimal, columns, interval))
    sys.stdout.buffer.write(text.encode())


def _listing() -> str:
    from kalmq.config.presets import FAMILIES, presets

    known = presets().values()
    width = max(len(preset.name) for preset in known)
    lines = []
    for family in FAMILIES:
        lines.append(f"{family.capitalize()}:")
        lines += [f"  {p.name:{width}}  {p.description}" for p in known if p.family == family]
        lines.append("")
    return "\n".join([*lines, "Save one with: kalmq init PRESET > kalmq.yaml", ""])
