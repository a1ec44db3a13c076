"""The actors that run one configuration, and what the coordinator last heard from each."""

import contextlib
import logging
import math
import time
from collections import Counter
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass, field
from functools import partial
from typing import TypeVar

import ray
from ray.exceptions import RayActorError, RayError

from kalmq.cluster.actors import Handle, IngressActor, ShardActor, launch
from kalmq.cluster.pacing import Progress, limit_from
from kalmq.cluster.plan import Seat, Wishes, for_actors, shard_of
from kalmq.cluster.worker import Answer, Measured, Orders, State
from kalmq.config.schema import Config
from kalmq.daemon.questions import ANSWER_S
from kalmq.shard.shard import Shard
from kalmq.web.fleet import Status

T = TypeVar("T")

STALLED_AFTER_S = 30.0
_POLL_S = 0.25
_HURRIED_POLL_S = 0.02
_SILENT_AFTER_S = 2.0

log = logging.getLogger(__name__)


@dataclass(eq=False)
class Member:
    role: str
    name: str
    handle: Handle
    settings: tuple[object, ...]
    seat: Seat | None = None
    state: State = field(default_factory=State)
    life: str | None = None
    call: Future[Answer | None] | None = None
    asked: float = -math.inf
    stopping: bool = False

    @property
    def silent(self) -> bool:
        call = self.call
        return call is not None and not call.done() and time.monotonic() > self.asked + _SILENT_AFTER_S

    @property
    def up(self) -> bool:
        return self.state.started and not self.silent


class Crew:
    """`ask`, `measure` and `status` may be called from any thread."""

    def __init__(
        self, config: Config, wishes: Wishes, seats: list[Seat], wake: Callable[[], None], *, here: bool
    ) -> None:
        self.restarts: Counter[str] = Counter()
        self._wake = wake
        self._listening_since_ns: int | None = None
        config, shards = for_actors(config), wishes.shards
        start = partial(launch, here=here, reserve_core=wishes.reserve_cores)
        handles = [start(ShardActor, callers=len(seats)) for _ in range(shards)]
        self.shards = [
            Member("shard", f"shard {index}", handle, (config, index, shards))
            for index, handle in enumerate(handles)
        ]
        self.ingresses = [
            Member(
                "ingress", f"ingress {index}", start(IngressActor, callers=0), (config, seat, handles), seat
            )
            for index, seat in enumerate(seats)
        ]

    @property
    def members(self) -> list[Member]:
        return self.shards + self.ingresses

    def turn(self) -> float:
        """Take the answers, and poll again. Returns the seconds until the next poll. Raises `OSError`."""
        members = self.members
        for member in members:
            if member.call is not None and member.call.done():
                self._hear(member, member.call)
        flowing = all(member.up and member.state.flowing for member in members)
        self._listening_since_ns = (self._listening_since_ns or time.time_ns()) if flowing else None
        hurried = flowing and any(member.state.held for member in self.ingresses)
        now, wait = time.monotonic(), _POLL_S
        for member in members:
            period = _HURRIED_POLL_S if hurried and member.seat else _POLL_S
            if member.call is None and now >= member.asked + period:
                self._call(member, member.handle.poll.remote(self._orders(member)).future())
            elif member.call is None:
                wait = min(wait, member.asked + period - now)
        return wait

    def dismiss_leavers(self) -> bool:
        """End the ingresses that have emptied their queues and left the group. Returns whether any had."""
        left = [member for member in self.ingresses if member.state.done and not member.stopping]
        for member in left:
            log.info("%s has emptied its queue and left.", member.name)
            ray.kill(member.handle)
        self.ingresses = [member for member in self.ingresses if member not in left]
        return bool(left)

    def kill(self) -> None:
        for member in self.members:
            ray.kill(member.handle)

    def status(self) -> Status:
        """Ray looks after an actor that is gone, so only one that is stuck counts against being alive."""
        alive, problems = True, []
        for member in self.members:
            found = member.state.problems
            if member.silent:
                found = (
                    "It does not answer."
                    if member.life
                    else "It has not started. Does a node have a free CPU?",
                )
            elif member.state.stalled_s > STALLED_AFTER_S:
                alive, found = False, (f"Its loop has not turned for {member.state.stalled_s:.0f} s.",)
            problems += [f"{member.name}: {problem}" for problem in found]
        return Status(alive, problems)

    def ask(self, function: Callable[[Shard], T], device: str | None) -> list[T]:
        shards = self.shards if device is None else [self.shards[shard_of(device, len(self.shards))]]
        if not all(member.up for member in shards):
            raise TimeoutError
        try:
            found: list[T] = ray.get(
                [member.handle.ask.remote(function) for member in shards], timeout=ANSWER_S
            )
        except RayActorError:
            raise TimeoutError from None
        return found

    def measure(self) -> list[tuple[Member, Measured | None]]:
        """None for an actor that does not answer."""
        calls = [(member, member.handle.measure.remote() if member.up else None) for member in self.members]
        deadline = time.monotonic() + ANSWER_S
        found = []
        for member, call in calls:
            measured = None
            if call is not None:
                with contextlib.suppress(RayError):
                    measured = ray.get(call, timeout=max(deadline - time.monotonic(), 0.0))
            found.append((member, measured))
        return found

    def _orders(self, member: Member) -> Orders:
        others = [
            Progress(other.state.progress.frontier, other.state.progress.caught_up and other.up)
            for other in self.ingresses
            if member.seat and other is not member and not other.state.done
        ]
        behind = any(other.state.behind for other in self.ingresses)
        return Orders(limit_from(others), self._listening_since_ns, behind, member.stopping)

    def _call(self, member: Member, call: Future[Answer | None]) -> None:
        member.asked, member.call = time.monotonic(), call
        call.add_done_callback(lambda _: self._wake())

    def _hear(self, member: Member, call: Future[Answer | None]) -> None:
        member.call = None
        try:
            answer = call.result()
        except RayError as error:
            advice = "Every node needs the same release of kalmq, with the same extras."
            raise OSError(f"Ray cannot run {member.name}. {advice} {error}") from None
        if answer is None:
            member.state = State(progress=member.state.progress)
            self._call(member, member.handle.begin.remote(*member.settings).future())
            return
        if answer.life != member.life:
            again = member.life is not None
            self.restarts[member.role] += again
            level, verb = (logging.WARNING, "was lost, and now runs") if again else (logging.INFO, "runs")
            log.log(level, "%s %s on %s.", member.name, verb, answer.place)
        member.life, member.state = answer.life, answer.state
        for logger, level, text in answer.lines:
            logging.getLogger(logger).log(level, "%s: %s", member.name, text)
        if answer.state.fatal:
            raise OSError(f"{member.name}: {answer.state.fatal}")
