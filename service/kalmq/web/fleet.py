"""What the HTTP side sees of whatever holds the devices: one daemon, or many shards."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple, Protocol, TypeVar

if TYPE_CHECKING:
    from kalmq.shard.shard import Shard

T = TypeVar("T")


@dataclass(frozen=True)
class Status:
    alive: bool
    """The loop turns."""
    problems: list[str]
    """Why messages are not being fused and published, in words for an operator."""
    unread: Sequence[str] = ()
    """The numbers that have arrived and that no filter takes."""

    @property
    def ready(self) -> bool:
        return self.alive and not self.problems


class Response(NamedTuple):
    status: int
    content_type: str
    body: bytes
    headers: Mapping[str, str] = {}


class Fleet(Protocol):
    """Every method may be called from any thread."""

    def ask(self, function: Callable[["Shard"], T], device: str | None = None) -> list[T]:
        """Run a function between two batches on every shard, or on the one that owns a device.

        It must be quick and return copies. Raises `TimeoutError` if a shard does not answer.
        """
        ...

    def status(self) -> Status: ...
