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
from kalmq.transport.queues import Outbox
from kalmq.transport.wire import BufferedClient

_MOST_IN_FLIGHT = 1000
"""For a broker that names no limit, or a larger one."""
_MOST_UNSENT_BYTES = 1 << 20
_PUBLISH_OVERHEAD = 10
_RETRY_S = 3.0
_FAILURE = 0x80
_BAD_LOGIN = (0x86, 0x87, 0x8A, 0x8C)
_UNSUPPORTED_PROTOCOL = 0x84
_TAKEN_OVER = 0x8E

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

    def __init__(self, client: BufferedClient, outbox: Outbox, traffic: Traffic, throttle: Throttle) -> None:
        self.client = client
        self.version5 = client.protocol == MQTTv5
        self.opened = time.monotonic()
        self.accepted = False
        self.session_present = False
        self.can_share = False
        """The broker says that it has shared subscriptions. An older one would take $share for a topic."""
        self.wrong_version = False
        self.fault: Fault | None = None
        """Why it ended, if the broker or paho said."""
        self.granted: set[str] = set()
        self.denied: dict[str, str] = {}
        self.removed: set[str] = set()
        self.last_confirmed = self.opened
        self._outbox = outbox
        self._traffic = traffic
        self._throttle = throttle
        self._requests: dict[int, str] = {}
        self._asked: dict[str, float] = {}
        self._window = _MOST_IN_FLIGHT
        self._most_qos = 1
        self._may_retain = True
        self._most_bytes = 1 << 28
        client.on_connect = self._on_connect
        client.on_disconnect = self._on_disconnect
        client.on_subscribe = self._on_subscribe
        client.on_unsubscribe = self._on_unsubscribe
        client.on_message = self._on_qos2_message

    def reconcile(self, wanted: Sequence[str], obsolete: set[str]) -> None:
        """Ask for the subscriptions that are missing, and end those that are no longer wanted."""
        now = time.monotonic()
        asking = set(self._requests.values())
        for topic in wanted:
            if topic in self.granted or topic in asking or now < self._asked.get(topic, 0.0):
                continue
            self._asked[topic] = now + _RETRY_S
            # QoS 1 at most: paho would confirm a QoS 2 message before it is stored.
            if self.version5:
                own = not topic.startswith("$share/")
                options = SubscribeOptions(
                    1, noLocal=own, retainHandling=SubscribeOptions.RETAIN_SEND_IF_NEW_SUB
                )
                packet_id = self.client.subscribe(topic, options=options)[1]
            else:
                packet_id = self.client.subscribe(topic, 1)[1]
            self._requests[packet_id or 0] = topic
        for topic in obsolete - asking - self.removed:
            self._requests[self.client.unsubscribe(topic)[1] or 0] = topic
            self.granted.discard(topic)

    def publish(self) -> None:
        """Send what is waiting, as far as the broker's window allows."""
        outbox, client = self._outbox, self.client
        waiting, in_flight = outbox.waiting, outbox.in_flight
        if not in_flight:
            self.last_confirmed = time.monotonic()
        room = _MOST_UNSENT_BYTES - client.unsent_bytes
        while waiting and room > 0 and len(in_flight) < self._window:
            message = waiting.popleft()
            topic, payload, qos, retain = message
            outbox.bytes -= len(payload)
            name = topic.encode()
            size = len(name) + len(payload) + _PUBLISH_OVERHEAD
            if size > self._most_bytes or len(name) > 0xFFFF:
                self._drop_oversize(topic, size)
                continue
            room -= size
            packet_id = 0
            if qos := qos and self._most_qos:
                while (packet_id := client.next_packet_id()) in in_flight:
                    pass
                in_flight[packet_id] = message
            else:
                self._traffic.published += 1
                outbox.refused.pop(topic, None)
            client.write_publish(name, payload, qos, retain and self._may_retain, packet_id)

    def settle(self) -> None:
        """Take the PUBACKs that were read."""
        outbox, confirmed = self._outbox, self.client.confirmed
        self.last_confirmed = time.monotonic()
        taken = 0
        for packet_id, code in confirmed:
            if (message := outbox.in_flight.pop(packet_id, None)) is None:
                continue
            if code >= _FAILURE:
                outbox.refuse(message)
                self._report_refusal(message[0], code)
                continue
            taken += 1
            if outbox.refused:
                outbox.refused.pop(message[0], None)
        self._traffic.published += taken
        confirmed.clear()

    def _report_refusal(self, topic: str, code: int) -> None:
        def text() -> str:
            try:
                why = str(ReasonCode(PacketTypes.PUBACK, identifier=code))
            except (KeyError, ValueError):
                why = f"code {code}"
            return f"The broker refused to publish on {quote(topic)}: {why}. Allow it, or change the topic."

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
            self.wrong_version = code.value == _UNSUPPORTED_PROTOCOL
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

    def _on_disconnect(
        self, _: object, __: object, flags: DisconnectFlags, code: ReasonCode, ___: object
    ) -> None:
        if not flags.is_disconnect_packet_from_server:
            self.fault = Fault("timeout", "it has gone silent.")
        elif code.value == _TAKEN_OVER:
            self.fault = Fault("client_id_clash", "another client uses the same id. Change mqtt.client_id.")
        else:
            self.fault = Fault("disconnected", f"it ended the connection: {code}.")

    def _on_subscribe(
        self, _: object, __: object, packet_id: int, codes: list[ReasonCode], ___: object
    ) -> None:
        topic = self._requests.pop(packet_id, "")
        if codes[0].is_failure:
            self.denied[topic] = str(codes[0])
            self._traffic.faults["subscription_refused"] += 1
            text = f"The broker refused the subscription {quote(topic)}: {codes[0]}. Check its ACL."
            self._throttle.log(("subscribe", topic), lambda: text, logging.ERROR)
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
