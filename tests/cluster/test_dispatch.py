import math
from concurrent.futures import Future

import numpy as np

from kalmq.cluster.dispatch import MOST_MESSAGES, Dispatcher, unpack
from kalmq.cluster.plan import partitions_of
from kalmq.payloads.decode.decoder import Decoded
from kalmq.payloads.messages import Messages
from kalmq.store.records import partition_of
from kalmq.transport.queues import Batch
from tests.cluster.test_pacing import NOW, readings

EVEN, ODD = "d", "a"


class Shards:
    """Keeps the calls until a test answers them."""

    def __init__(self, count=2):
        self.calls = [[] for _ in range(count)]
        self.dispatcher = Dispatcher(count, self.send)

    def send(self, shard, body):
        self.calls[shard].append((unpack(body), call := Future()))
        return call

    def add(self, devices, stamps=None, horizon=math.inf):
        count = len(devices)
        batch = Batch(Messages(devices, [b"{}"] * count, [0] * count, [False] * count), [1] * count, 0)
        decoded = Decoded({"f": readings(stamps or [NOW] * count, devices)}, {"f": np.arange(count)})
        self.dispatcher.add(batch, decoded, None)
        self.dispatcher.release(horizon)
        return batch

    def answer(self, shard, horizon=math.inf):
        parts, call = self.calls[shard][-1]
        call.set_result([[] for _ in parts])
        done = self.dispatcher.collect()
        self.dispatcher.release(horizon)
        return [ticket.batch for ticket in done]


def test_each_device_goes_to_the_shard_that_claims_its_partition():
    shards, devices = Shards(3), [f"device-{number}" for number in range(200)]
    shards.add(devices)
    for index, [([part], _)] in enumerate(shards.calls):
        assert part.readings.devices == [d for d in devices if partition_of(d) in partitions_of(index, 3)]
        assert part.readings.devices == [devices[origin] for origin in part.origins]
        assert part.readings.values.flags.writeable


def test_a_batch_is_finished_only_after_all_its_shards_and_all_earlier_batches():
    shards = Shards()
    first, second = shards.add([EVEN, ODD]), shards.add([EVEN])
    assert shards.answer(0) == shards.answer(0) == []
    assert shards.answer(1) == [first, second]


def test_a_shard_that_does_not_answer_gets_one_call_and_intake_stops():
    shards = Shards()
    while shards.dispatcher.has_room:
        shards.add([ODD] * 100)
    assert (len(shards.calls[1]), shards.dispatcher.messages) == (1, MOST_MESSAGES)
    shards.answer(1)
    assert shards.dispatcher.has_room and len(shards.calls[1][-1][0]) > 1


def test_a_batch_passes_only_up_to_the_horizon_and_the_frontier_follows_the_commits():
    shards, start = Shards(), NOW - 1000
    batch = shards.add([ODD] * 100, list(range(start, start + 100)), horizon=start + 49)
    assert len(shards.calls[1][0][0][0].readings) == 50
    assert shards.dispatcher.frontier < start + 10 and not shards.dispatcher.has_room
    assert shards.answer(1, horizon=start + 49) == []
    assert shards.dispatcher.frontier == start + 50
    shards.dispatcher.release(math.inf)
    assert shards.calls[1][1][0][0].origins.tolist() == list(range(50, 100))
    assert shards.answer(1) == [batch]
