import contextlib
import http.client
import json
import socket
import threading

import pytest

from kalmq.web.fleet import Status
from kalmq.web.server import WebServer
from tests.support.needs import wait_until


class NoDevices:
    def __init__(self):
        self.state = Status(True, [])

    def ask(self, function, device=None):
        raise TimeoutError

    def status(self):
        return self.state


@pytest.fixture
def server():
    server = WebServer(("127.0.0.1", 0), None, NoDevices(), lambda: b"metrics\n")
    yield server
    server.close()


def get(server, path, **headers):
    connection = http.client.HTTPConnection(*server.server_address)
    connection.request("GET", path, headers=headers)
    response = connection.getresponse()
    return response.status, response.read()


PASSED_THE_GUARD = 503
"""The fleet above never answers."""


def test_probes_tell_liveness_from_readiness(server):
    assert [get(server, path)[0] for path in ("/healthz", "/readyz")] == [200, 200]
    server._fleet.state = Status(True, ["Broker down."])
    assert (get(server, "/healthz")[0], get(server, "/readyz")) == (200, (503, b"Broker down.\n"))
    server._fleet.state = Status(False, ["Stuck."])
    assert [get(server, path)[0] for path in ("/healthz", "/readyz")] == [503, 503]


def test_on_loopback_the_api_is_open_but_not_under_another_name(server):
    assert get(server, "/api/devices")[0] == PASSED_THE_GUARD
    assert get(server, "/api/devices", Host="[::1]:9464")[0] == PASSED_THE_GUARD
    assert get(server, "/api/devices", Host="rebound.invalid:9464")[0] == 403


def test_beyond_loopback_the_api_is_closed_until_a_token_is_set(server):
    server.private = False
    status, body = get(server, "/api/devices")
    assert status == 403
    assert "http.token" in json.loads(body)["error"]
    assert [get(server, path)[0] for path in ("/metrics", "/healthz", "/readyz")] == [200] * 3


@pytest.mark.parametrize(
    "offered", ["", "Bearer", "Bearer wrong", "Basic sesame", "Bearer sésame", "Bearer sesame2"]
)
def test_only_the_token_opens_the_api(server, offered):
    server.token = "sesame"
    assert get(server, "/api/devices?token=sesame", Authorization=offered)[0] == 401
    assert get(server, "/api/devices", Authorization="Bearer sesame")[0] == PASSED_THE_GUARD


@pytest.mark.parametrize(
    "path", ["//api/devices", "/static/../api/devices", "/API/devices", "/%61pi/devices"]
)
def test_other_spellings_do_not_get_around_the_token(server, path):
    server.token = "sesame"
    assert get(server, path)[0] in (401, 404)


def test_a_port_that_is_taken_is_named(server):
    with pytest.raises(OSError, match=r"Change http\.listen"):
        WebServer(server.server_address, None, NoDevices(), bytes)


def test_on_loopback_the_metrics_are_not_given_under_another_name_without_the_token(server):
    assert get(server, "/metrics", Host="localhost:9464")[0] == 200
    assert get(server, "/metrics", Host="rebound.invalid:9464")[0] == 403
    server.token = "sesame"
    assert get(server, "/metrics")[0] == 200
    assert get(server, "/metrics", Host="proxy.invalid")[0] == 401
    assert get(server, "/metrics", Host="proxy.invalid", Authorization="Bearer sesame")[0] == 200


@pytest.mark.parametrize("sent", [b"", b"GET /healthz HTTP/1.1\r\n"], ids=["idle", "half a request"])
def test_connections_that_say_nothing_keep_no_probe_out(server, sent):
    with contextlib.ExitStack() as stack:
        for _ in range(150):
            stack.enter_context(socket.create_connection(server.server_address)).sendall(sent)
        assert [get(server, path)[0] for path in ("/healthz", "/metrics")] == [200, 200]


def test_slow_answers_keep_no_probe_out(server):
    began, release = [], threading.Event()
    server._metrics = lambda: (began.append(None), release.wait(30), b"")[-1]
    with contextlib.ExitStack() as stack:
        stack.callback(release.set)
        for _ in range(64):
            stack.enter_context(socket.create_connection(server.server_address)).sendall(
                b"GET /metrics\r\n\r\n"
            )
        wait_until(lambda: len(began) == 64)
        assert [get(server, path)[0] for path in ("/healthz", "/metrics")] == [200, 503]
