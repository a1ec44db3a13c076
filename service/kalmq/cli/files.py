"""The options of every command that reads a recording, a log or a table."""

from typing import Annotated, Any

import typer


def _option(flag: str, text: str) -> Any:
    return typer.Option(flag, help=text, rich_help_panel="Reading the file")


_TOPIC = "The topic for a file that has none. {name} in it is filled from that column or payload field."
_FORMAT = "recording, mosquitto, payloads, csv, gpx, nmea, parquet or mcap. By default the content tells."
_ENCODING = "For text that is not Unicode or Windows-1252, like cp1250."
_INTERVAL = "The time between messages in a file that has no times at all. By default 1s."

Topic = Annotated[str | None, _option("--topic", _TOPIC)]
FileFormat = Annotated[str | None, _option("--format", _FORMAT)]
Encoding = Annotated[str | None, _option("--encoding", _ENCODING)]
Decimal = Annotated[str | None, _option("--decimal", 'A table\'s decimal mark: "." or ",".')]
Columns = Annotated[str | None, _option("--columns", "Names for a table that has no header, like time,x,y.")]
Interval = Annotated[str | None, _option("--interval", _INTERVAL)]
