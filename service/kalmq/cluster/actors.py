"""The workers as Ray's actors. Ray places them, carries their calls, and starts again those that die."""

from collections.abc import Callable
from concurrent.futures import Future
from importlib.metadata import version
from typing import Any, TypeVar

import ray
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from kalmq.cluster.dispatch import Refusals
from kalmq.cluster.ingress import Ingress
from kalmq.cluster.shard import ShardWorker
from kalmq.cluster.worker import Answer, Measured, Orders, Worker
from kalmq.shard.shard import Shard

T = TypeVar("T")

Handle = Any
"""Ray's handle of an actor."""

_TOKEN_CPUS = 0.01
"""Fits on any node, but keeps an actor off a head that offers no CPU."""
_QUESTIONS = 4


class _Actor:
    """It gets its settings by `begin`, after each start. Ray would keep a constructor's arguments, passwords
    included, in its head, and could not restart an actor whose arguments were large."""

    def __init__(self, release: str) -> None:
        if (own := version("kalmq")) != release:
            raise RuntimeError(f"this node has kalmq {own}, and the coordinator has {release}")
        self._node = ray.util.get_node_ip_address()  # type: ignore[no-untyped-call]
        self._worker: Future[Any] = Future()

    @ray.method(concurrency_group="poll")
    def begin(self, *settings: Any) -> Answer | None:
        if not self._worker.done():
            worker = self._make(*settings)
            worker.start()
            self._worker.set_result(worker)
        return self._answer(Orders())

    @ray.method(concurrency_group="poll")
    def poll(self, orders: Orders) -> Answer | None:
        """None until `begin`."""
        return self._answer(orders) if self._worker.done() else None

    @ray.method(concurrency_group="ask", max_task_retries=0)
    def measure(self) -> Measured:
        worker: Worker = self._worker.result(0)
        return worker.measure()

    def _make(self, *settings: Any) -> Worker:
        raise NotImplementedError

    def _answer(self, orders: Orders) -> Answer:
        answer: Answer = self._worker.result().poll(orders)
        return answer._replace(place=f"{self._node}, {answer.place}")


class ShardActor(_Actor):
    def fuse(self, body: bytes) -> Refusals:
        worker: ShardWorker = self._worker.result()
        return worker.fuse(body)

    @ray.method(concurrency_group="ask", max_task_retries=0)
    def ask(self, function: Callable[[Shard], T]) -> T:
        worker: ShardWorker = self._worker.result(0)
        return worker.ask(lambda worker: function(worker.shard))

    def _make(self, *settings: Any) -> Worker:
        return ShardWorker(*settings)


class IngressActor(_Actor):
    def _make(self, *settings: Any) -> Worker:
        config, seat, shards = settings

        def send(shard: int, body: bytes) -> Future[Refusals]:
            call: Future[Refusals] = shards[shard].fuse.remote(body).future()
            return call

        return Ingress(config, seat, len(shards), send)


def launch(kind: type[_Actor], *, callers: int, here: bool, reserve_core: bool) -> Handle:
    """With `here`, it stays on this node. It lives as long as this process at most."""
    node = ray.get_runtime_context().get_node_id()
    remote = ray.remote(concurrency_groups={"poll": 1, "ask": _QUESTIONS})(kind)  # type: ignore[call-overload]
    options = remote.options(
        num_cpus=1 if reserve_core else 0 if here else _TOKEN_CPUS,
        scheduling_strategy=NodeAffinitySchedulingStrategy(node, soft=False) if here else "SPREAD",
        max_restarts=-1,
        max_task_retries=-1,
        max_concurrency=callers + 1,
        enable_task_events=False,
    )
    return options.remote(version("kalmq"))
