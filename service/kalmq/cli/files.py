"""The options of every command that reads a recording, a log or a table."""

from typing import Annotated

import typer

_PANEL = "Reading the file"

Topic = Annotated[
    str | None,
    typer.Option(
        "--topic",
        help="The topic for a file that has none. {name} in it is filled from that column or payload field.",
        rich_help_panel=_PANEL,
    ),
]
FileFormat = Annotated[
    str | None,
    typer.Option(
        "--format",
        help="recording, mosquitto, payloads or csv. By default the content tells.",
        rich_help_panel=_PANEL,
    ),
]
Encoding = Annotated[
    str | None,
    typer.Option(
        "--encoding",
        help="For text that is not Unicode or Windows-1252, like cp1250.",
        rich_help_panel=_PANEL,
    ),
]
Decimal = Annotated[
    str | None,
    typer.Option("--decimal", help='A table\'s decimal mark: "." or ",".', rich_help_panel=_PANEL),
]
Columns = Annotated[
    str | None,
    typer.Option(
        "--columns", help="Names for a table that has no header, like time,x,y.", rich_help_panel=_PANEL
    ),
]
Interval = Annotated[
    str | None,
    typer.Option(
        "--interval",
        help="The time between messages in a file that has no times at all. By default 1s.",
        rich_help_panel=_PANEL,
    ),
]
