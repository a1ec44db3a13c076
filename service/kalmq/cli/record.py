"""`kalmq record`."""

import sys
from contextlib import AbstractContextManager, nullcontext
from io import BufferedIOBase
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, cast

import typer

from kalmq.config.errors import ConfigError, SettingError

if TYPE_CHECKING:
    from kalmq.transport.recorder import Recorder


def record(
    source: Annotated[
        str, typer.Argument(metavar="CONFIG|URL", help="A configuration file, or a broker: mqtt://host:1883.")
    ],
    topics: Annotated[
        list[str] | None,
        typer.Argument(metavar="[TOPIC]...", help="Topic filters. By default the configuration's, or all."),
    ] = None,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", help="The file; .gz compresses. By default standard output."),
    ] = None,
    topic: Annotated[list[str] | None, typer.Option("--topic", "-t", help="The same as TOPIC.")] = None,
    duration: Annotated[str | None, typer.Option(help="Stop after this long, such as 90s or 2h.")] = None,
    count: Annotated[int | None, typer.Option(min=1, help="Stop after this many messages.")] = None,
    append: Annotated[bool, typer.Option("--append", help="Add to a file that exists.")] = False,
    force: Annotated[bool, typer.Option("--force", help="Replace a file that exists.")] = False,
) -> None:
    """Save live messages as a recording, for replay, tune and init --from. It can run beside the daemon."""
    seconds = None if duration is None else seconds_of(duration)
    recorder = _recorder(source, [*(topics or []), *(topic or [])])
    with _open(output, append=append, force=force) as file:
        recorder.stop_on_signals()
        recorder.run(file, seconds, count)
    if not recorder.link.traffic.connections:
        print(f"Nothing was recorded: no connection to {recorder.link.config.address}.", file=sys.stderr)
        raise typer.Exit(1)
    advice = "" if recorder.count else " Check the topics, and the broker's ACL."
    print(f"Recorded {recorder.count} messages.{advice}", file=sys.stderr)


def seconds_of(duration: str) -> float:
    from kalmq.config.base import parse_duration

    try:
        seconds = float(parse_duration(duration))
    except ValueError as error:
        raise ConfigError(f"--duration: {error}.") from None
    if not seconds > 0:
        raise ConfigError("--duration must be more than 0.")
    return seconds


def check_topics(topics: list[str]) -> None:
    from kalmq.payloads.topics import star_hint
    from kalmq.transport.recorder import is_topic_filter

    for topic in topics:
        if not is_topic_filter(topic):
            raise ConfigError(
                f'"{topic}" is not a topic filter: + stands for a whole level, and # for the last.'
            )
        if hint := star_hint(topic):
            print(f"Warning: {hint}", file=sys.stderr)


def _recorder(source: str, topics: list[str]) -> "Recorder":
    from kalmq.config.loader import load_config
    from kalmq.config.service import LimitsConfig, mqtt_from_url, names_a_broker
    from kalmq.transport.dial import check_files
    from kalmq.transport.recorder import Recorder

    check_topics(topics)
    if names_a_broker(source):
        try:
            return Recorder(mqtt_from_url(source), LimitsConfig(), topics or ["#"])
        except ValueError as error:
            raise ConfigError(f"The broker's URL cannot be used: {error}.") from None
    if not Path(source).exists():
        raise ConfigError(f"{source}: there is no such file. For a broker, write mqtt://{source}.")
    config = load_config(source)
    try:
        check_files(config.mqtt)
    except SettingError as error:
        raise config.source.error(error.location, error.message) from None
    if not topics:
        from kalmq.models.resolve import resolve
        from kalmq.payloads.decode.decoder import Decoder

        topics = Decoder(config, resolve(config)).subscriptions
    return Recorder(config.mqtt, config.limits, topics)


def _open(path: Path | None, *, append: bool, force: bool) -> AbstractContextManager[BufferedIOBase]:
    import gzip

    if path is None or str(path) == "-":
        return nullcontext(cast(BufferedIOBase, sys.stdout.buffer))
    if path.is_file() and path.stat().st_size and not (append or force):
        raise ConfigError(f"{path} exists, and a recording cannot be made again. Give --append or --force.")
    if path.suffix == ".gz":
        return gzip.GzipFile(path, "ab" if append else "wb")
    return path.open("ab") if append else path.open("wb")
