"""`kalmq init`."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from kalmq.cli.files import Columns, Decimal, Encoding, FileFormat, Interval, Topic
from kalmq.config.errors import ConfigError, SettingError

if TYPE_CHECKING:
    from kalmq.config.service import MqttConfig
    from kalmq.tools.draft import Existing

_PASSWORD = "KALMQ_MQTT_PASSWORD"
_OR_DRAFT = "Or draft one from your broker: kalmq init --from mqtt://HOST > kalmq.yaml"


def _broker(flag: str, text: str) -> Any:
    return typer.Option(flag, help=text, rich_help_panel="Listening to a broker")


def init(
    name: Annotated[
        str | None, typer.Argument(metavar="[PRESET]", help="Leave it out to list the presets.")
    ] = None,
    source: Annotated[
        str | None,
        typer.Option(
            "--from", metavar="URL|FILE", help="Draft it from a broker, mqtt://host, or from a file."
        ),
    ] = None,
    update: Annotated[
        Path | None,
        typer.Option(metavar="CONFIG", help="Print this configuration, with what is new in --from added."),
    ] = None,
    topic: Topic = None,
    file_format: FileFormat = None,
    encoding: Encoding = None,
    decimal: Decimal = None,
    columns: Columns = None,
    interval: Interval = None,
    duration: Annotated[str, _broker("--duration", "How long to listen. --topic narrows to what.")] = "60s",
    username: Annotated[str | None, _broker("--username", f"The password may be in ${_PASSWORD}.")] = None,
    password_file: Annotated[Path | None, _broker("--password-file", "A file with the password.")] = None,
    ca_file: Annotated[Path | None, _broker("--ca-file", "The authorities to trust.")] = None,
    cert_file: Annotated[Path | None, _broker("--cert-file", "A client certificate.")] = None,
    key_file: Annotated[Path | None, _broker("--key-file", "Its key.")] = None,
    strict: Annotated[bool | None, _broker("--strict/--no-strict", "As mqtt.tls.strict.")] = None,
    verify: Annotated[bool | None, _broker("--verify/--no-verify", "As mqtt.tls.verify.")] = None,
) -> None:
    """Print a working, commented configuration."""
    from kalmq.config.presets import preset
    from kalmq.config.service import names_a_broker

    tls = {
        "ca_file": ca_file,
        "cert_file": cert_file,
        "key_file": key_file,
        "strict": strict,
        "verify": verify,
    }
    login = _given({"username": username, "password_file": password_file, "tls": _given(tls) or None})
    is_live = source is not None and names_a_broker(source)
    if login and not is_live:
        raise typer.BadParameter("the options for a broker need --from mqtt://HOST.")
    if update and source is None:
        raise typer.BadParameter("--update needs --from, a broker or a file.")
    existing = _existing(update) if update else None
    if source is None:
        if any((topic, file_format, encoding, decimal, columns, interval)):
            raise typer.BadParameter("the options for reading a file need --from FILE.")
        text = _listing() if name is None else preset(name).text
    elif name is not None:
        raise typer.BadParameter("give a preset or --from, not both.")
    elif is_live:
        if any((file_format, encoding, decimal, columns, interval)):
            raise typer.BadParameter("the options for reading a file need --from FILE.")
        text = _from_broker(source, login, topic or "#", duration, existing)
    else:
        from kalmq.files import FileOptions
        from kalmq.tools.draft import draft_config, update_config

        options = FileOptions(topic, file_format, encoding, decimal, columns, interval)
        if existing:
            text = update_config(existing, source, options, tell=_tell)
        else:
            text = draft_config(source, options, tell=_tell)
    sys.stdout.buffer.write(text.encode())


def _existing(path: Path) -> "Existing":
    from kalmq.config.loader import read_config_text
    from kalmq.tools.draft import Existing

    return Existing(read_config_text(path), str(path))


def _given(settings: dict[str, Any]) -> dict[str, Any]:
    return {
        key: str(v.absolute()) if isinstance(v, Path) else v for key, v in settings.items() if v is not None
    }


def _tell(line: str) -> None:
    print(line, file=sys.stderr)


def _from_broker(
    url: str, login: dict[str, Any], topic: str, duration: str, existing: "Existing | None"
) -> str:
    import tempfile

    from kalmq.cli.record import check_topics, seconds_of
    from kalmq.files import FileOptions
    from kalmq.tools.draft import draft_config, update_config
    from kalmq.tools.draft.survey import LIMITS, MAX_MESSAGES
    from kalmq.tools.draft.writing import Variable
    from kalmq.transport.listening import listen

    check_topics([topic])
    mqtt = _settings(url, login)
    if existing and not login and str(existing.config.mqtt.address) == str(mqtt.address):
        mqtt = existing.config.mqtt
    written = _given({"url": str(mqtt.address), "username": mqtt.address.username}) | login
    has_password = mqtt.read_password() and not mqtt.password_file
    written |= {"password": Variable(_PASSWORD)} if has_password else {}
    with tempfile.TemporaryDirectory() as folder:
        recording = Path(folder, "broker")
        with recording.open("wb") as file:
            if not listen(mqtt, LIMITS, topic, file, seconds_of(duration), MAX_MESSAGES):
                _tell(f"Could not listen to {mqtt.address}. kalmq init --help has the options for a broker.")
                raise typer.Exit(1)
        if not recording.stat().st_size:
            raise ConfigError(
                f"Nothing came from {mqtt.address}. Try a longer --duration, and check its ACL."
            )
        options = FileOptions(format="recording")
        if existing:
            return update_config(existing, recording, options, source=str(mqtt.address), tell=_tell)
        text = draft_config(recording, options, mqtt=written, source=str(mqtt.address), tell=_tell)
    if has_password:
        _tell(f"The draft holds no password. Set {_PASSWORD} for kalmq run.")
    return text


def _settings(url: str, login: dict[str, Any]) -> "MqttConfig":
    from kalmq.config.service import mqtt_from_url
    from kalmq.transport.dial import check_files

    try:
        check_files(mqtt := mqtt_from_url(url, **login))
    except ValueError as error:
        raise ConfigError(f"The broker's settings cannot be used: {error}.") from None
    except SettingError as error:
        raise ConfigError(error.message) from None
    return mqtt


def _listing() -> str:
    from kalmq.config.presets import FAMILIES, presets

    known = presets().values()
    width = max(len(preset.name) for preset in known)
    lines = []
    for family in FAMILIES:
        lines.append(f"{family.capitalize()}:")
        lines += [f"  {p.name:{width}}  {p.description}" for p in known if p.family == family]
        lines.append("")
    return "\n".join([*lines, "Save one with: kalmq init PRESET > kalmq.yaml", _OR_DRAFT, ""])
