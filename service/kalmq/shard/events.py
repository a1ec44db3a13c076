"""One filter's events of zones, from when they happen until the broker has them.

An estimate that a crash may have lost is simply published again. An event cannot be worked out again once a
snapshot has passed it, so it is in the journal itself for as long as it is unconfirmed.
"""

from collections import Counter
from collections.abc import Collection, Iterable

from kalmq.engine.engine import Engine
from kalmq.payloads.encode.zones import ZoneEncoder
from kalmq.payloads.messages import Publication
from kalmq.shard.ledger import Ledger
from kalmq.shard.report import Report
from kalmq.store.records import Kind, Layout, decode_events, encode_events, partition_of


class Events:
    def __init__(self, engine: Engine, encoder: ZoneEncoder, layout: Layout) -> None:
        self.unconfirmed: dict[bytes, str] = {}
        """The device of each, by its payload and in their order."""
        self._engine, self._encoder, self._layout = engine, encoder, layout
        self._is_published = engine.spec.config.publish.events is not None
        self._counts: Counter[tuple[int, str]] = Counter()

    def stage(self, ledger: Ledger) -> None:
        """Journal and publish what the engine has found since the last call."""
        changes = self._engine.take_changes()
        self._counts.update((change.zone, change.event) for change in changes)
        if changes and self._is_published:
            new = {self._encoder.event(change): change.device for change in changes}
            self.unconfirmed |= new
            ledger.record(self._layout, Kind.EVENTS, encode_events(new))
            ledger.messages += self._messages(new)

    def confirm(self, ledger: Ledger, under_way: Iterable[Publication]) -> None:
        """Forget those that are not among the messages which the broker has yet to confirm."""
        if not self.unconfirmed:
            return
        payloads = {message[1] for message in under_way}
        if not payloads.issuperset(self.unconfirmed):
            self.unconfirmed = {
                event: device for event, device in self.unconfirmed.items() if event in payloads
            }
            self.rewrite(ledger)

    def rewrite(self, ledger: Ledger) -> None:
        """After this, the journal's earlier entries about events count no more."""
        ledger.record(self._layout, Kind.UNCONFIRMED, encode_events(self.unconfirmed))

    def restore(self, kind: int, body: bytes, partitions: Collection[int]) -> None:
        """From a journal entry, as far as it counts for these partitions."""
        if kind == Kind.UNCONFIRMED:
            others = self.unconfirmed.items()
            self.unconfirmed = {
                event: device for event, device in others if partition_of(device) not in partitions
            }
        events = decode_events(body).items() if self._is_published else ()
        self.unconfirmed |= {event: device for event, device in events if partition_of(device) in partitions}

    def resume(self) -> list[Publication]:
        """After a recovery: the messages to send again. What the engine found once more was told before."""
        self._engine.take_changes()
        return self._messages(self.unconfirmed)

    def report(self, report: Report) -> None:
        spec = self._engine.spec
        for index, (zone, inside) in enumerate(zip(spec.config.zones, self._engine.occupants(), strict=True)):
            report.add(("zone_devices", spec.name, zone), inside)
            for event in ("enter", "leave"):
                report.add(("zone_events_total", spec.name, zone, event), self._counts[index, event])

    def _messages(self, events: dict[bytes, str]) -> list[Publication]:
        return [self._encoder.message(device, event) for event, device in events.items()]
