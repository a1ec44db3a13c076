"""The demo's table: errors against the simulation's truth, beside what the daemon says of itself."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

import msgspec
from rich import box
from rich.console import Group
from rich.table import Table
from rich.text import Text

from kalmq.demo.scenario import FAULTS, FILTER
from kalmq.tools.simulate.traffic import Sent
from kalmq.web.api.routes import Api

_TRUTHS_KEPT = 200
"""Per device. Estimates come back long before this many more readings are sent."""

_WELL = {"ok": "green", "learning": "dim", "warming_up": "dim"}
"""Conditions and verdicts that are no finding, with their colours."""


class _RootMeanSquare:
    def __init__(self) -> None:
        self.total = 0.0
        self.count = 0

    def add(self, found: dict[str, float], true: dict[str, float]) -> None:
        self.total += (found["x"] - true["x"]) ** 2 + (found["y"] - true["y"]) ** 2
        self.count += 1

    def __str__(self) -> str:
        return f"{math.sqrt(self.total / self.count):.2f} m" if self.count else "-"


class Scoreboard:
    def __init__(self, devices: Sequence[str], api: Api) -> None:
        self._devices = devices
        self._api = api
        self._planted = {position: text for text, fault in FAULTS.items() for position in fault.devices}
        self._truths = defaultdict[str, dict[int, dict[str, float]]](dict)
        self._raw = defaultdict[str, _RootMeanSquare](_RootMeanSquare)
        self._fused = defaultdict[str, _RootMeanSquare](_RootMeanSquare)
        self._counts = Counter[str]()

    def sent(self, messages: Iterable[Sent]) -> None:
        for message in messages:
            truth = message.truth
            known, moment = self._truths[truth["device"]], round(truth["time"] * 1e6)
            self._counts["sent"] += 1
            if moment in known:
                self._counts["repeated"] += 1
                continue
            known[moment] = truth["state"]
            if len(known) > _TRUTHS_KEPT:
                del known[next(iter(known))]
            if truth["sensor"] == "gps":
                self._raw[truth["device"]].add(msgspec.json.decode(message.payload), truth["state"])

    def heard(self, payloads: Iterable[bytes]) -> None:
        for estimate in map(msgspec.json.decode, payloads):
            self._counts[estimate["outcome"]] += 1
            if truth := self._truths[estimate["device"]].get(round(estimate["time"] * 1e6)):
                self._fused[estimate["device"]].add(estimate["state"], truth)

    def render(self, elapsed: float) -> Group:
        table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
        table.add_column("device", no_wrap=True)
        for title in ("raw\nerror", "fused\nerror"):
            table.add_column(title, justify="right", no_wrap=True)
        table.add_column("condition", no_wrap=True)
        table.add_column("fit", no_wrap=True)
        table.add_column("planted fault")
        for position, device in enumerate(self._devices):
            errors = str(self._raw[device]), str(self._fused[device])
            table.add_row(device, *errors, *self._health(device), self._planted.get(position, ""))
        counts = self._counts
        summary = (
            f"\n{elapsed:.0f} s, {counts['sent']} messages: {counts['late']} late, "
            f"{counts['repeated']} repeated, {counts['gated']} rejected by the gate."
        )
        return Group(table, Text(summary))

    def _health(self, device: str) -> tuple[Text, Text]:
        response = self._api.get("/api/device", {"filter": FILTER, "device": device})
        found: dict[str, Any] = msgspec.json.decode(response.body)
        return _worst(found, "condition", "learning"), _worst(found, "verdict", "warming_up")


def _worst(device: dict[str, Any], key: str, at_first: str) -> Text:
    """The device's condition or verdict, with the sensor that has it."""
    word = device.get(key, at_first)
    if word in _WELL:
        return Text(word, _WELL[word])
    sensor = next(each["sensor"] for each in device["sensors"] if each[key] == word)
    return Text(f"{sensor} {word}", "yellow")
