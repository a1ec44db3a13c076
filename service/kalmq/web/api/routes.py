"""From a request's path and query to a response. The HTTP server has checked the token."""

from collections import Counter
from collections.abc import Mapping
from functools import partial
from http import HTTPStatus
from typing import Any

import msgspec

from kalmq.web import page
from kalmq.web.api.device import capture_device, describe_device
from kalmq.web.api.listing import Document, list_devices, list_filters
from kalmq.web.fleet import Fleet, Response

MOST_DEVICES = 1000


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
        filters: dict[str, Document] = {}
        for shard in self._fleet.ask(list_filters):
            for found in shard:
                known = filters.setdefault(found["filter"], found | {"devices": 0, "verdicts": Counter()})
                known["devices"] += found["devices"]
                known["verdicts"].update(found["verdicts"])
        status = self._fleet.status()
        return {"ready": status.ready, "problems": status.problems, "filters": list(filters.values())}

    def _devices(self, query: Mapping[str, str]) -> Document:
        text = query.get("limit", "100")
        limit = int(text) if text.isascii() and text.isdigit() and len(text) < 9 else 0
        if not 1 <= limit <= MOST_DEVICES:
            raise _RefusedError(HTTPStatus.BAD_REQUEST, f"limit must be a number from 1 to {MOST_DEVICES}.")
        ask = partial(list_devices, only=query.get("filter"), search=query.get("search", ""), limit=limit)
        parts = [part for shard in self._fleet.ask(ask) for part in shard]
        if not parts:
            raise _RefusedError(HTTPStatus.NOT_FOUND, "No such filter. /api/status lists them.")
        devices = [device for _, found in parts for device in found]
        devices.sort(key=lambda device: (-device["score"], device["filter"], device["device"]))
        return {"matches": sum(matches for matches, _ in parts), "devices": devices[:limit]}

    def _device(self, query: Mapping[str, str]) -> Document:
        if "filter" not in query or "device" not in query:
            raise _RefusedError(HTTPStatus.BAD_REQUEST, "Name both: /api/device?filter=NAME&device=ID.")
        ask = partial(capture_device, name=query["filter"], device=query["device"])
        for capture in self._fleet.ask(ask, query["device"]):
            if capture is not None:
                return describe_device(capture)
        raise _RefusedError(HTTPStatus.NOT_FOUND, "No such device in that filter. /api/devices lists them.")


def _json(status: HTTPStatus, document: Any) -> Response:
    """A number that is not finite becomes null."""
    return Response(status, "application/json", msgspec.json.encode(document), {})
