"""What the name of a field says about it."""

import keyword
import re
import unicodedata
from collections.abc import Container
from typing import NamedTuple

from kalmq.models.operations import FUNCTIONS
from kalmq.payloads.paths import Path

TIME = re.compile(r"(.*_)?(t|ts|tst|(date)?time(stamp)?|stamp|date|millis|epoch|uptime|at|seen)(_?[mun]?s)?")
DEVICE = re.compile(r"(.*_)?id|(dev(ice)?|sensor|node|mote|tag|station)_?(id|name|eui)?|mac|serial|bn|host")
PASSING = re.compile(
    r"(.*_)?(session|key|dedup\w*|correlation|trace|request|msg|message|packet|frame|seq|boot|run|event"
    r"|transaction|gateway|token)(_.*)?"
)
"""Ids of something other than the device."""
QUANTITY = re.compile(
    r"temp|humid|press|volt|current|power|energy|batter|level|speed|dist|rssi|lux|illum|co2|moist|flow|weight",
    re.IGNORECASE,
)
ANY_VALUE = re.compile(r"v|val|value|reading|data|measurement|result")
"""Says nothing of what was measured."""
LABEL = re.compile(
    r"(.*_)?(n|name|path|key|type|kind|metric|measure(ment)?|quantity|param(eter)?|variable|field|topic)"
)
"""May hold the name of what was measured."""

_NO_MEASUREMENT = {
    "counters": r"seq|bdseq|f?cnt|count(er)?|f?port|version|index|channel|label|type|table|addr(ess)?|code"
    r"|pgn|src",
    "radio and battery": r"batt(ery)?|v?bat|rssi|snr|link_?quality|lqi|signal|wi_?fi|dr|sf|margin|freq[12]?",
    "housekeeping": r"up_?time|heap|load_?avg|free_?mem(ory)?|ram|loop_time|boot|restarts?|reset|firmware"
    r"|update|sys|device_temperature|internal_temperature|esp32|errors?",
    "settings": r"set_?point|target|calibration|brightness|colou?r|timeout|interval|sensitivity|delay",
    "meter totals": r"total(?!(_[a-z]+)?_(power|current|voltage))|today|yesterday|period|aenergy|yield\w*",
}
_WORDS = {why: re.compile(rf"(?:^|_)(?:{words})(?:_|$)") for why, words in _NO_MEASUREMENT.items()}
LAST_RESORT = ("radio and battery", "meter totals")
"""Taken if there is nothing else."""
_RESERVED = {"true", "false", "null", "pi", "msg", "row", "value", "noise", *FUNCTIONS, *keyword.kwlist}


class Kind(NamedTuple):
    device_class: str
    unit: str
    """The usual one in home automation."""


_KINDS = {
    r"(.*_)?(temp(erature)?|dew_?point)(_c)?|t_c": Kind("temperature", "°C"),
    r"temperature_f": Kind("temperature", "°F"),
    r"(.*_)?humidity|rh": Kind("humidity", "%"),
    r"(.*_)?moisture": Kind("moisture", "%"),
    r"(.*_)?pressure(_h_pa)?": Kind("pressure", "hPa"),
    r"(.*_)?(apparent|aprt)_?power": Kind("apparent_power", "VA"),
    r"(.*_)?reactive_?power": Kind("reactive_power", "var"),
    r"(.*_)?a?power": Kind("power", "W"),
    r"(.*_)?voltage": Kind("voltage", "V"),
    r"(.*_)?current": Kind("current", "A"),
    r"(.*_)?freq(uency)?": Kind("frequency", "Hz"),
    r"(.*_)?illuminance(_lux)?": Kind("illuminance", "lx"),
    r"(.*_)?(e?_?co2|carbon_dioxide)": Kind("carbon_dioxide", "ppm"),
    r"(.*_)?pm2_?5": Kind("pm25", "μg/m³"),
    r".*_km_h": Kind("speed", "km/h"),
    r".*_m_s": Kind("speed", "m/s"),
}


def words(text: str) -> str:
    """In lower case, with underscores between the words."""
    return re.sub(r"[\s\-.:/]+", "_", re.sub(r"(?<=[a-z])(?=[A-Z])", "_", text).strip()).lower()


def last_key(path: str) -> str:
    return words(Path(path).steps[-1].rpartition(".")[2])


def kind_of(name: str) -> Kind | None:
    return next((kind for pattern, kind in _KINDS.items() if re.fullmatch(pattern, words(name))), None)


def why_not_measured(name: str) -> str | None:
    """For a field's whole path, or the name of a bare value."""
    return next((why for why, pattern in _WORDS.items() if pattern.search(words(name))), None)


def identifier(text: str, length: int | None = 40) -> str:
    plain = unicodedata.normalize("NFKD", text).encode("ascii", "ignore").decode()
    name = re.sub(r"[^a-z0-9]+", "_", words(plain)).strip("_")[:length] or "level"
    return f"reading_{name}" if name in _RESERVED or name[0].isdigit() else name


def unique(name: str, taken: Container[str]) -> str:
    count = 1
    while (candidate := name if count == 1 else f"{name}_{count}") in taken:
        count += 1
    return candidate
