"""One connection, from CONNECT to its end: subscriptions, and publishing within the broker's limits."""

import logging
import time
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

from paho.mqtt.client import ConnectFlags, DisconnectFlags, MQTTMessage, MQTTv5
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode
from paho.mqtt.subscribeoptions import SubscribeOptions

from kalmq.throttle import Throttle, quote
from kalmq.transport.dial import Fault
from kalmq.transport.queues import Outbox, subject
from kalmq.transport.wire import BufferedClient

_MOST_IN_FLIGHT = 1000
"""For a broker that names no limit, or a larger one."""
_MOST_UNSENT_BYTES = 1 << 20
_PUBLISH_OVERHEAD = 10
"""At most."""
_RETRY_S = 3.0
_FAILURE = 0x80
_BAD_LOGIN = (0x86, 0x87, 0x8A, 0x8C)
_TAKEN_OVER = 0x8E
_TOO_FAST = (0x96, 0x97)
"""Message rate too high, and quota exceeded."""
_VAGUE = (0x00, 0x80)
_ABOUT_A_MESSAGE = (0x83, 0x87, 0x90, 0x95, 0x99)
_SLOWING_DOWN = "Slowing down, to each device's newest estimate. Raise its limit, or set publish.every."

log = logging.getLogger(__name__)


@dataclass
class Traffic:
    """Counts over all connections."""

    connections: int = 0
    published: int = 0
    faults: Counter[str] = field(default_factory=Counter)
    dropped: Counter[str] = field(default_factory=Counter)


class Connection:
    """paho's callbacks only take notes here. `Link` acts on them."""

    def __init__(
        self, client: BufferedClient, outbox: Outbox, traffic: Traffic, throttle: Throttle, session_s: float
    ) -> None:
        """`session_s` is how long the broker was asked to keep the session."""
        self.client = client
        self.sockets: list[int] = [client.tcp_socket().fileno()]
        self.encrypted = client.encrypted
        self.version5 = client.protocol == MQTTv5
        self.opened = time.monotonic()
        self.accepted = False
        self.session_present = False
        self.can_share = False
        """The broker says that it has shared subscriptions. An older one would take $share for a topic."""
        self.code = 0
        """The broker's reason for refusing or ending it, if it gave one."""
        self.fault: Fault | None = None
        """Why it ended, if the broker or paho said."""
        self.granted: set[str] = set()
        self.denied: dict[str, str] = {}
        self.removed: set[str] = set()
        self.last_confirmed = self.opened
        self._session_s = session_s
        self._outbox = outbox
        self._traffic = traffic
        self._throttle = throttle
        self._requests: dict[int, str] = {}
        self._asked: dict[str, float] = {}
        self._window = _MOST_IN_FLIGHT
        self._most_qos = 1
        self._may_retain = True
        self._most_bytes = 1 << 28
        self._has_wildcards = True
        self._echo = False
        self._answers: dict[int, int] = {}
        client.on_connect = self._on_connect
        client.on_disconnect = self._on_disconnect
        client.on_subscribe = self._on_subscribe
        client.on_unsubscribe = self._on_unsubscribe
        client.on_message = self._on_qos2_message

    @property
    def unexplained(self) -> bool:
        """It ended with no reason from the broker, or with one that says nothing."""
        return self.code in _VAGUE

    @property
    def may_blame_a_message(self) -> bool:
        return self.unexplained or self.code in _ABOUT_A_MESSAGE

    def reconcile(self, wanted: Sequence[str], obsolete: set[str], *, echo: bool) -> None:
        """Ask for the subscriptions that are missing, and end those that are no longer wanted.

        With `echo`, they are to bring this client's own messages too.
        """
        now = time.monotonic()
        if echo != self._echo:
            self._echo = echo
            self.granted.clear()
        asking = set(self._requests.values())
        for topic in wanted:
            if topic in self.granted or topic in asking or now < self._asked.get(topic, 0.0):
                continue
            self._asked[topic] = now + _RETRY_S
            if lack := self._lack(topic):
                self._deny(topic, *lack)
                continue
            # QoS 1 at most: paho would confirm a QoS 2 message before it is stored.
            if self.version5:
                own = not echo and not topic.startswith("$share/")
                options = SubscribeOptions(
                    1, noLocal=own, retainHandling=SubscribeOptions.RETAIN_SEND_IF_NEW_SUB
                )
                packet_id = self.client.subscribe(topic, options=options)[1]
            else:
                packet_id = self.client.subscribe(topic, 1)[1]
            self._requests[packet_id or 0] = topic
        for topic in obsolete - asking - self.removed:
            if self._lack(topic):
                self.removed.add(topic)
                continue
            self._requests[self.client.unsubscribe(topic)[1] or 0] = topic
            self.granted.discard(topic)

    def _lack(self, topic: str) -> tuple[str, str] | None:
        """Why the broker would hang up on a request for this subscription, and the remedy."""
        if not self._has_wildcards and ("+" in topic or "#" in topic):
            return "it has no wildcard subscriptions", "Allow them, or write each topic out."
        if self.version5 and not self.can_share and topic.startswith("$share/"):
            return "it has no shared subscriptions", "Allow them, or run one ingress."
        return None

    def _deny(self, topic: str, why: str, remedy: str) -> None:
        self.denied[topic] = why
        self._traffic.faults["subscription_refused"] += 1
        text = f"The broker refused the subscription {quote(topic)}: {why}. {remedy}"
        self._throttle.log(("subscribe", topic), lambda: text, logging.ERROR)

    def publish(self) -> None:
        """Send what is waiting, as far as the broker's window and its limit on the rate allow."""
        outbox, client, pace = self._outbox, self.client, self._outbox.pace
        waiting, in_flight = outbox.waiting, outbox.in_flight
        if not in_flight:
            self.last_confirmed = time.monotonic()
        room = _MOST_UNSENT_BYTES - len(client.unsent)
        while waiting and room > 0 and len(in_flight) < self._window and pace.left > 0:
            message = waiting.popleft()
            topic, payload, qos, retain = message
            outbox.bytes -= len(payload)
            name = topic.encode()
            size = len(name) + len(payload) + _PUBLISH_OVERHEAD
            if size > self._most_bytes or len(name) > 0xFFFF:
                self._drop_oversize(topic, size)
                continue
            room -= size
            pace.left -= 1
            packet_id = 0
            if qos := qos and self._most_qos:
                while (packet_id := client.next_packet_id()) in in_flight:
                    pass
                in_flight[packet_id] = message
            else:
                self._traffic.published += 1
                pace.taken += 1
                if outbox.refused:
                    outbox.refused.pop(subject(message), None)
            client.write_publish(name, payload, qos, retain and self._may_retain, packet_id)

    def settle(self) -> None:
        """Take the PUBACKs that were read, in the order of their messages.

        A rate limiter's refusal can overtake the confirmation of an older message with the same subject.
        """
        outbox, answers, in_flight = self._outbox, self._answers, self._outbox.in_flight
        self.last_confirmed = time.monotonic()
        for packet_id, code in self.client.confirmed:
            if packet_id in in_flight:
                answers[packet_id] = code
        self.client.confirmed.clear()
        taken = 0
        for packet_id in list(in_flight):
            if packet_id not in answers:
                break
            message, code = in_flight.pop(packet_id), answers.pop(packet_id)
            if code >= _FAILURE:
                outbox.refuse(message)
                self._report_refusal(message[0], code)
                continue
            taken += 1
            if outbox.refused:
                outbox.refused.pop(subject(message), None)
        if not in_flight:
            answers.clear()
        self._traffic.published += taken
        outbox.pace.taken += taken

    def _report_refusal(self, topic: str, code: int) -> None:
        def text() -> str:
            try:
                why = str(ReasonCode(PacketTypes.PUBACK, identifier=code))
            except (KeyError, ValueError):
                why = f"code {code}"
            remedy = _SLOWING_DOWN if code in _TOO_FAST else "Allow it, or change the topic."
            return f"The broker refused to publish on {quote(topic)}: {why}. {remedy}"

        if code in _TOO_FAST:
            self._outbox.pace.refused(self.last_confirmed)
        self._traffic.faults["publish_refused"] += 1
        self._throttle.log(("publish", topic.partition("/")[0]), text, logging.ERROR)

    def _drop_oversize(self, topic: str, size: int) -> None:
        """Sent, it would end this connection and every later one."""
        self._traffic.dropped["too_large"] += 1
        text = (
            f"A message of {size} bytes for {quote(topic)} is larger than the broker takes, and was dropped."
        )
        self._throttle.log("too_large", lambda: text, logging.ERROR)

    def _on_connect(
        self, _: object, __: object, flags: ConnectFlags, code: ReasonCode, properties: Properties | None
    ) -> None:
        if code.is_failure:
            self.code = code.value
            if code.value in _BAD_LOGIN:
                self.fault = Fault("credentials", f"{code}. Check mqtt.username and the password.")
            else:
                self.fault = Fault("refused", f"it refused the connection: {code}.")
            return
        self.accepted = True
        self.session_present = flags.session_present
        self.can_share = self.version5 and bool(getattr(properties, "SharedSubscriptionAvailable", True))
        self._window = min(getattr(properties, "ReceiveMaximum", _MOST_IN_FLIGHT), _MOST_IN_FLIGHT)
        self._most_qos = min(getattr(properties, "MaximumQoS", 1), 1)
        self._may_retain = bool(getattr(properties, "RetainAvailable", True))
        self._most_bytes = getattr(properties, "MaximumPacketSize", self._most_bytes)
        self._has_wildcards = bool(getattr(properties, "WildcardSubscriptionAvailable", True))
        asked_s = round(self._session_s)
        if (granted_s := getattr(properties, "SessionExpiryInterval", asked_s)) < asked_s:
            self._warn(
                f"The broker keeps kalmq's session for {granted_s} s, not the {asked_s} s of "
                "mqtt.session_expiry. If kalmq is away for longer, the messages of that time are lost. "
                "Raise the broker's limit, or lower that setting."
            )
        if not self._most_qos:
            self._warn("The broker has only QoS 0, so an estimate can be lost on its way.")
        if not self._may_retain:
            self._warn("The broker retains nothing, so a new subscriber misses the status and the verdicts.")

    def _warn(self, text: str) -> None:
        self._throttle.log(text, lambda: text)

    def _on_disconnect(
        self, _: object, __: object, flags: DisconnectFlags, code: ReasonCode, ___: object
    ) -> None:
        if not flags.is_disconnect_packet_from_server:
            self.fault = Fault("timeout", "it has gone silent.")
            return
        self.code = code.value
        if code.value in _TOO_FAST:
            self._outbox.pace.hung_up(time.monotonic())
            self.fault = Fault("rate_limited", f"it ended the connection: {code}. {_SLOWING_DOWN}")
        elif code.value == _TAKEN_OVER:
            self.fault = Fault("client_id_clash", "another client uses the same id. Change mqtt.client_id.")
        else:
            self.fault = Fault("disconnected", f"it ended the connection: {code}.")

    def _on_subscribe(
        self, _: object, __: object, packet_id: int, codes: list[ReasonCode], ___: object
    ) -> None:
        topic = self._requests.pop(packet_id, "")
        if codes[0].is_failure:
            self._deny(topic, str(codes[0]), "Check its ACL.")
            return
        self.granted.add(topic)
        self.removed.discard(topic)
        self.denied.pop(topic, None)
        self._asked.pop(topic, None)
        if codes[0].value == 0:
            log.warning(
                "The broker grants only QoS 0 for %s: messages can be lost in an outage.", quote(topic)
            )

    def _on_unsubscribe(self, _: object, __: object, packet_id: int, ___: object, ____: object) -> None:
        self.removed.add(self._requests.pop(packet_id, ""))

    def _on_qos2_message(self, _: object, __: object, message: MQTTMessage) -> None:
        """Only a session that another program left under our id can bring one."""
        inbox = self.client.inbox
        inbox.topics.append(message.topic)
        inbox.payloads.append(bytes(message.payload))
        inbox.retained.append(message.retain)
        inbox.packet_ids.append(0)
        self.client.ack(message.mid, message.qos)
