"""From a request's path and query to a response. The HTTP server has checked the token."""

import time
from collections import ChainMap, Counter
from collections.abc import Mapping
from functools import partial
from http import HTTPStatus
from itertools import chain
from typing import Any

import msgspec

from kalmq.diagnostics.condition import CONDITIONS
from kalmq.web import page
from kalmq.web.api.device import capture_device, describe_device
from kalmq.web.api.listing import (
    Document,
    Wanted,
    choose,
    copy_standings,
    describe_row,
    list_filters,
    newest_values,
)
from kalmq.web.fleet import Fleet, Response

MOST_DEVICES = 1000
_MOST_OFFSET = 99_999_999


class _RefusedError(Exception):
    def __init__(self, status: HTTPStatus, message: str) -> None:
        super().__init__(message)
        self.status = status


class Api:
    def __init__(self, fleet: Fleet) -> None:
        self._fleet = fleet
        self._routes = {
            "/api/status": self._status,
            "/api/devices": self._devices,
            "/api/device": self._device,
        }

    def get(self, path: str, query: Mapping[str, str]) -> Response:
        """Raises `TimeoutError` if the fleet does not answer."""
        if asset := page.find(path):
            return asset
        try:
            if path not in self._routes:
                raise _RefusedError(HTTPStatus.NOT_FOUND, f"No such route. Try {', '.join(self._routes)}.")
            return _json(HTTPStatus.OK, self._routes[path](query))
        except _RefusedError as refusal:
            return _json(refusal.status, {"error": str(refusal)})

    def _status(self, query: Mapping[str, str]) -> Document:
        _refuse_others(query)
        filters: dict[str, Document] = {}
        for shard in self._fleet.ask(list_filters):
            for found in shard:
                nothing = {"devices": 0, "conditions": Counter(), "verdicts": Counter()}
                known = filters.setdefault(found["filter"], found | nothing)
                known["devices"] += found["devices"]
                known["conditions"].update(found["conditions"])
                known["verdicts"].update(found["verdicts"])
        status = self._fleet.status()
        head = {
            "ready": status.ready,
            "problems": status.problems,
            "unread": status.unread,
            "time": time.time(),
        }
        return head | {"filters": list(filters.values())}

    def _devices(self, query: Mapping[str, str]) -> Document:
        _refuse_others(query, "filter", "search", "condition", "whole", "offset", "limit")
        wanted = Wanted(
            search=query.get("search", ""),
            condition=_one_of(query, "condition", CONDITIONS),
            whole=_one_of(query, "whole", ("true", "false")) == "true",
            offset=_number(query, "offset", 0, range(_MOST_OFFSET + 1)),
            limit=_number(query, "limit", 100, range(1, MOST_DEVICES + 1)),
        )
        shards = self._fleet.ask(partial(copy_standings, only=query.get("filter")))
        if not any(shards):
            raise _RefusedError(HTTPStatus.NOT_FOUND, "No such filter. /api/status lists them.")
        matches, rows = choose(chain.from_iterable(shards), wanted)
        values = ChainMap(*self._fleet.ask(partial(newest_values, rows=rows)))
        # A device may have been forgotten between the two questions.
        present = [row for row in rows if (row.filter, row.device) in values]
        return {
            "matches": matches,
            "devices": [describe_row(row) | values[row.filter, row.device] for row in present],
        }

    def _device(self, query: Mapping[str, str]) -> Document:
        _refuse_others(query, "filter", "device")
        if "filter" not in query or "device" not in query:
            raise _RefusedError(HTTPStatus.BAD_REQUEST, "Name both: /api/device?filter=NAME&device=ID.")
        ask = partial(capture_device, name=query["filter"], device=query["device"])
        for capture in self._fleet.ask(ask, query["device"]):
            if capture is not None:
                return describe_device(capture)
        raise _RefusedError(HTTPStatus.NOT_FOUND, "No such device in that filter. /api/devices lists them.")


def _refuse_others(query: Mapping[str, str], *known: str) -> None:
    if unknown := sorted(query.keys() - set(known)):
        takes = ", ".join(known) or "none"
        raise _RefusedError(
            HTTPStatus.BAD_REQUEST, f'There is no parameter "{unknown[0]}". This route takes {takes}.'
        )


def _one_of(query: Mapping[str, str], name: str, choices: tuple[str, ...]) -> str | None:
    if name in query and query[name] not in choices:
        raise _RefusedError(HTTPStatus.BAD_REQUEST, f"{name} must be one of {', '.join(choices)}.")
    return query.get(name)


def _number(query: Mapping[str, str], name: str, default: int, allowed: range) -> int:
    text = query.get(name, str(default))
    if not (text.isascii() and text.isdigit() and len(text) < 9 and int(text) in allowed):
        raise _RefusedError(
            HTTPStatus.BAD_REQUEST, f"{name} must be a number from {allowed[0]} to {allowed[-1]}."
        )
    return int(text)


def _json(status: HTTPStatus, document: Any) -> Response:
    """A number that is not finite becomes null."""
    return Response(status, "application/json", msgspec.json.encode(document), {})
