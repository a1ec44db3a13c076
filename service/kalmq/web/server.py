"""The HTTP server: /metrics, /healthz and /readyz, and the guard in front of the page and /api."""

import hmac
import json
import logging
import socket
import socketserver
import threading
from collections.abc import Callable
from functools import cached_property
from http.server import BaseHTTPRequestHandler
from typing import TYPE_CHECKING, Any
from urllib.parse import parse_qsl, urlsplit

from kalmq.config.service import is_loopback
from kalmq.throttle import Throttle
from kalmq.transport.waiter import Waiter
from kalmq.web.fleet import Fleet, Response
from kalmq.web.metrics import CONTENT_TYPE

if TYPE_CHECKING:
    from kalmq.web.api.routes import Api

_MOST_CONNECTIONS = 64
_TEXT = "text/plain; charset=utf-8"
_HEADERS = {
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
    "Referrer-Policy": "no-referrer",
}

log = logging.getLogger(__name__)


class WebServer(socketserver.ThreadingTCPServer):
    """Listens from the moment it is made, and answers on threads of its own."""

    daemon_threads = True
    allow_reuse_address = True
    timeout = 0
    request_queue_size = _MOST_CONNECTIONS

    def __init__(
        self, address: tuple[str, int], token: str | None, fleet: Fleet, metrics: Callable[[], bytes]
    ) -> None:
        self.token = token
        self._fleet = fleet
        self._metrics = metrics
        self._slots = threading.BoundedSemaphore(_MOST_CONNECTIONS)
        self._throttle = Throttle(log)
        self.address_family = socket.AF_INET6 if ":" in address[0] else socket.AF_INET
        try:
            super().__init__(address, _Handler)
        except OSError as error:
            text = f"Cannot listen on {address[0]}:{address[1]}: {error.strerror}. Change http.listen."
            raise OSError(error.errno, text) from None
        host, port = self.socket.getsockname()[:2]
        self.private = is_loopback(host)
        self.url = f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"
        self._waiter, self._closing = Waiter(), False
        self._thread = threading.Thread(target=self._serve, name="kalmq-http", daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._closing = True
        self._waiter.wake()
        self._thread.join()
        self._waiter.close()
        self.server_close()

    def _serve(self) -> None:
        """`serve_forever` would wake several times a second to see whether it should stop."""
        while not self._closing:
            if self._waiter.wait([self.fileno()], [], None):
                self.handle_request()

    def answer(self, target: str, host: str, authorization: str) -> Response:
        try:
            parts = urlsplit(target)
            query = dict(parse_qsl(parts.query, keep_blank_values=True, max_num_fields=100))
        except ValueError:
            return _error(400, "The address cannot be read.")
        try:
            return self._route(parts.path, query, host, authorization)
        except TimeoutError:
            return _error(503, "The daemon is starting, or its loop does not answer.")
        except Exception as error:
            fault = repr(error)
            self._throttle.log(type(error).__name__, lambda: f"A request failed: {fault}", logging.ERROR)
            return _error(500, "The request failed. The log says why.")

    def verify_request(self, request: Any, client_address: Any) -> bool:
        return self._slots.acquire(blocking=False)

    def process_request_thread(self, request: Any, client_address: Any) -> None:
        try:
            super().process_request_thread(request, client_address)
        finally:
            self._slots.release()

    def handle_error(self, request: Any, client_address: Any) -> None:
        """A client that hangs up is no news."""

    @cached_property
    def _api(self) -> "Api":
        from kalmq.web.api.routes import Api

        return Api(self._fleet)

    def _route(self, path: str, query: dict[str, str], host: str, authorization: str) -> Response:
        if path == "/metrics":
            return Response(200, CONTENT_TYPE, self._metrics())
        if path in ("/healthz", "/readyz"):
            status = self._fleet.status()
            if status.ready if path == "/readyz" else status.alive:
                return Response(200, _TEXT, b"ok\n")
            return Response(503, _TEXT, "".join(f"{problem}\n" for problem in status.problems).encode())
        # The page's own files hold no data, and a browser cannot send a token for them: the page asks for it.
        is_open = path in ("/", "/favicon.ico") or path.startswith("/static/")
        if not is_open and (refusal := self._refusal(host, authorization)):
            return refusal
        return self._api.get(path, query)

    def _refusal(self, host: str, authorization: str) -> Response | None:
        if self.token is not None:
            scheme, _, offered = authorization.partition(" ")
            # http.server reads headers as Latin-1, which gives back the bytes that were sent.
            if scheme.lower() == "bearer" and hmac.compare_digest(
                offered.strip().encode("latin-1"), self.token.encode()
            ):
                return None
            return _error(401, "A token is needed.")._replace(headers={"WWW-Authenticate": "Bearer"})
        # Another name in Host is a proxy, or a web page whose domain has been pointed at this machine.
        name = host[1:].partition("]")[0] if host.startswith("[") else host.partition(":")[0]
        if self.private and (not host or is_loopback(name)):
            return None
        return _error(
            403, "Beyond loopback, the page and /api need a token. Set http.token or http.token_file."
        )


class _Handler(BaseHTTPRequestHandler):
    server: WebServer
    timeout = 10
    disable_nagle_algorithm = True

    def do_GET(self) -> None:
        answer = self.server.answer(
            self.path, self.headers.get("Host", ""), self.headers.get("Authorization", "")
        )
        self.send_response_only(answer.status)
        sized = {"Content-Type": answer.content_type, "Content-Length": str(len(answer.body))}
        for name, value in {**_HEADERS, **answer.headers, **sized}.items():
            self.send_header(name, value)
        self.end_headers()
        if self.command == "GET":
            self.wfile.write(answer.body)

    do_HEAD = do_GET

    def log_message(self, format: str, *args: Any) -> None:
        """Addresses hold device ids, and probes would fill the log."""


def _error(status: int, text: str) -> Response:
    return Response(status, "application/json", json.dumps({"error": text}).encode())
