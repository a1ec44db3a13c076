"""The HTTP server: /metrics, /healthz and /readyz, and the guard in front of the page and /api."""

import contextlib
import hmac
import json
import logging
import socket
import socketserver
import sys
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
        """For answers in the making, which can take seconds even if their connection has been dropped."""
        self._connections: list[socket.socket] = []
        self._connections_lock = threading.Lock()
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
            self._log_failure(error)
            return _error(500, "The request failed. The log says why.")

    def process_request(self, request: Any, client_address: Any) -> None:
        """The oldest connection makes room for a new one, so that idle ones cannot keep a probe out."""
        with self._connections_lock:
            self._connections.append(request)
            if len(self._connections) > _MOST_CONNECTIONS:
                # Its thread wakes and closes it. This fails only if the client has gone already.
                with contextlib.suppress(OSError):
                    self._connections.pop(0).shutdown(socket.SHUT_RDWR)
        super().process_request(request, client_address)

    def shutdown_request(self, request: Any) -> None:
        with self._connections_lock:
            if request in self._connections:
                self._connections.remove(request)
        super().shutdown_request(request)

    def handle_error(self, request: Any, client_address: Any) -> None:
        """A client that hangs up is no news."""
        if not isinstance(error := sys.exception(), ConnectionError | TimeoutError):
            self._log_failure(error)

    def _log_failure(self, error: BaseException | None) -> None:
        self._throttle.log(type(error).__name__, lambda: f"A request failed: {error!r}", logging.ERROR)

    @cached_property
    def _api(self) -> "Api":
        from kalmq.web.api.routes import Api

        return Api(self._fleet)

    def _route(self, path: str, query: dict[str, str], host: str, authorization: str) -> Response:
        if path in ("/healthz", "/readyz"):
            status = self._fleet.status()
            if status.ready if path == "/readyz" else status.alive:
                return Response(200, _TEXT, b"ok\n")
            return Response(503, _TEXT, "".join(f"{problem}\n" for problem in status.problems).encode())
        if not self._is_open(path, host) and (refusal := self._refusal(host, authorization)):
            return refusal
        if not self._slots.acquire(blocking=False):
            return _error(503, "Too many requests are being answered.")
        try:
            if path == "/metrics":
                return Response(200, CONTENT_TYPE, self._metrics())
            return self._api.get(path, query)
        finally:
            self._slots.release()

    def _is_open(self, path: str, host: str) -> bool:
        if path == "/metrics":
            # To listen beyond loopback is to offer the metrics to the network.
            return not self.private or _is_local(host)
        # The page's own files hold no data, and a browser cannot send a token for them: the page asks for it.
        return path in ("/", "/favicon.ico") or path.startswith("/static/")

    def _refusal(self, host: str, authorization: str) -> Response | None:
        if self.token is not None:
            scheme, _, offered = authorization.partition(" ")
            # http.server reads headers as Latin-1, which gives back the bytes that were sent.
            if scheme.lower() == "bearer" and hmac.compare_digest(
                offered.strip().encode("latin-1"), self.token.encode()
            ):
                return None
            return _error(401, "A token is needed.")._replace(headers={"WWW-Authenticate": "Bearer"})
        if self.private and _is_local(host):
            return None
        where = "Under a name other than localhost" if self.private else "Beyond loopback"
        return _error(403, f"{where}, this needs a token. Set http.token or http.token_file.")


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


def _is_local(host: str) -> bool:
    """Another name in Host is a proxy, or a web page whose domain has been pointed at this machine."""
    name = host[1:].partition("]")[0] if host.startswith("[") else host.partition(":")[0]
    return not host or is_loopback(name)


def _error(status: int, text: str) -> Response:
    return Response(status, "application/json", json.dumps({"error": text}).encode())
