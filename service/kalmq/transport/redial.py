"""When to connect again and with which protocol, and what a run of failures means."""

import logging
import random
import time

from kalmq.config.service import MqttConfig
from kalmq.throttle import Throttle
from kalmq.transport.connection import Connection, Traffic
from kalmq.transport.dial import Fault, Will, describe

SHORT_LIFE_S = 30.0
_PROBE_S = 2.0
_CONNACK_S = 10.0
_FIRST_DELAY_S = 0.1
_LONGEST_DELAY_S = 10.0
_UNSUPPORTED_PROTOCOL, _NO_RETAIN, _NO_QOS = 0x84, 0x9A, 0x9B


class Redial:
    """Every attempt starts with MQTT 5 and the full will again, so that one bad moment pins nothing less."""

    def __init__(self, config: MqttConfig, traffic: Traffic, throttle: Throttle) -> None:
        self._first_choice = config.protocol != "3.1.1" and config.address.scheme != "embedded"
        self.version5 = self._first_choice
        self.will = Will()
        self.due = 0.0
        """The monotonic time of the next attempt."""
        self.trusted_from = 0.0
        """Until then, being connected does not count as ready."""
        self.problem = "not connected yet."
        self.short_lives = 0
        self._config = config
        self._traffic = traffic
        self._throttle = throttle
        self._delay = _FIRST_DELAY_S
        self._failures = self._hang_ups = 0

    @property
    def patience_s(self) -> float:
        """How long to wait for a CONNACK. An older broker may misread MQTT 5, and wait for more bytes."""
        probing = self.version5 and self._config.protocol == "auto" and not self._failures
        return _PROBE_S if probing else min(_CONNACK_S, 2 * self._config.keepalive)

    def unreachable(self, error: BaseException) -> None:
        """No socket could be opened."""
        if not self._failures:
            # The broker itself went away, which explains the connections that it closed.
            self.short_lives, self.trusted_from, self._delay = 0, 0.0, _FIRST_DELAY_S
        self._failures += 1
        self._fail(describe(error, self._config), "Cannot connect to")

    def rejected(self, connection: Connection, error: OSError | None) -> None:
        """The socket was open, but the broker did not accept the session."""
        plainer = Will(
            0 if connection.code == _NO_QOS else self.will.qos,
            self.will.retain and connection.code != _NO_RETAIN,
        )
        if plainer != self.will:
            self.will = plainer
            return
        may_step_down = connection.version5 and self._config.protocol == "auto"
        if may_step_down and (
            connection.code == _UNSUPPORTED_PROTOCOL
            or (isinstance(error, TimeoutError) and not self._failures)
        ):
            self.version5 = False
            return
        if may_step_down and connection.fault is None and isinstance(error, ConnectionError):
            # Some brokers answer an MQTT 5 CONNECT by closing the socket, as does one that is stopping.
            self._hang_ups += 1
            self.version5 = self._hang_ups < 2
            self.due = time.monotonic() + _FIRST_DELAY_S
            return
        self._failures += 1
        self._fail(connection.fault or describe(error or TimeoutError(), self._config), "Cannot connect to")
        if may_step_down and connection.fault is None and self._failures > 1:
            self.version5 = False

    def lost(self, connection: Connection, error: OSError | None) -> None:
        """An accepted connection ended."""
        self._failures = 0
        now = time.monotonic()
        lifetime = now - connection.opened
        fault = connection.fault or Fault("disconnected", f"{getattr(error, 'strerror', None) or error}.")
        if lifetime >= SHORT_LIFE_S or fault.reason == "timeout":
            self.short_lives, self._delay = 0, _FIRST_DELAY_S
        else:
            self.short_lives += 1
        if self.short_lives > 1 and fault.reason == "disconnected" and connection.unexplained:
            guess = "Another client may use the same mqtt.client_id, or its ACL may forbid a topic."
            fault = Fault("client_id_clash", f"it keeps closing the connection. {guess}")
        self._fail(fault, "Lost")
        if fault.reason == "client_id_clash":
            # Two clients with one id evict each other in turn, so the next connection must outlive this one.
            self.trusted_from = self.due + min(2 * lifetime, 2 * SHORT_LIFE_S) + 2.0

    def _fail(self, fault: Fault, verb: str) -> None:
        self._traffic.faults[fault.reason] += 1
        self.problem = fault.text
        text = f"{verb} {self._config.address}: {fault.text}"
        self._throttle.log((verb, fault.reason), lambda: text, logging.ERROR)
        self.version5, self.will, self._hang_ups = self._first_choice, Will(), 0
        self.due = time.monotonic() + self._delay * random.uniform(0.75, 1.0)
        self._delay = min(2 * self._delay, _LONGEST_DELAY_S)
