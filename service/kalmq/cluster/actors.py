"""The workers as Ray's actors. Ray places them, carries their calls, and starts again those that die."""

from collections.abc import Callable
from concurrent.futures import Future
from importlib.metadata import version
from typing import Any, TypeVar

import ray
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from kalmq.cluster.dispatch import Refusals
from kalmq.cluster.ingress import Ingress
from kalmq.cluster.plan import Seat
from kalmq.cluster.shard import ShardWorker
from kalmq.cluster.worker import Answer, Measured, Orders, Worker
from kalmq.config.schema import Config
from kalmq.daemon.shard import Shard

T = TypeVar("T")

Handle = Any
"""Ray's handle of an actor."""

_CPUS = 0.01
"""Enough to stay off a head node that offers none. A whole core each would leave a lost node's actors
nowhere to go."""
_QUESTIONS = 4


class _Actor:
    def __init__(self, release: str, worker: Worker) -> None:
        if (own := version("kalmq")) != release:
            raise RuntimeError(f"this node has kalmq {own}, and the coordinator has {release}")
        self._worker = worker
        self._node = ray.util.get_node_ip_address()  # type: ignore[no-untyped-call]
        worker.start()

    @ray.method(concurrency_group="poll")
    def poll(self, orders: Orders) -> Answer:
        answer = self._worker.poll(orders)
        return answer._replace(place=f"{self._node}, {answer.place}")

    @ray.method(concurrency_group="ask", max_task_retries=0)
    def measure(self) -> Measured:
        return self._worker.measure()


class ShardActor(_Actor):
    def __init__(self, release: str, config: Config, index: int, shards: int) -> None:
        self._shard = ShardWorker(config, index, shards)
        super().__init__(release, self._shard)

    def fuse(self, body: bytes) -> Refusals:
        return self._shard.fuse(body)

    @ray.method(concurrency_group="ask", max_task_retries=0)
    def ask(self, function: Callable[[Shard], T]) -> T:
        return self._shard.ask(lambda worker: function(worker.shard))


class IngressActor(_Actor):
    def __init__(self, release: str, config: Config, seat: Seat, shards: list[Handle]) -> None:
        def send(shard: int, body: bytes) -> Future[Refusals]:
            call: Future[Refusals] = shards[shard].fuse.remote(body).future()
            return call

        super().__init__(release, Ingress(config, seat, len(shards), send))


def launch(kind: type[_Actor], *arguments: object, callers: int = 1, here: bool = False) -> Handle:
    """With `here`, it stays on this node. It lives as long as this process at most."""
    node = ray.get_runtime_context().get_node_id()
    remote = ray.remote(concurrency_groups={"poll": 1, "ask": _QUESTIONS})(kind)  # type: ignore[call-overload]
    options = remote.options(
        num_cpus=0 if here else _CPUS,
        scheduling_strategy=NodeAffinitySchedulingStrategy(node, soft=False) if here else "SPREAD",
        max_restarts=-1,
        max_task_retries=-1,
        max_concurrency=callers + 1,
        enable_task_events=False,
    )
    return options.remote(version("kalmq"), *arguments)
