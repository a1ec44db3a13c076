"""In a cluster too, with late readings and killed shards, the events are those of a replay."""

import os
import signal

import pytest

from tests.support.clients import Listener, publish
from tests.support.crossings import CONFIG, replayed_events, stream
from tests.support.needs import wait_until

pytestmark = pytest.mark.ray

KILLS = 4
"""Each costs a quarter of a minute."""


def test_after_kills_the_events_are_the_replays(make_cluster, nodes, postgres, broker, tmp_path):
    messages = stream(20, 210)
    expected = replayed_events(tmp_path, messages)
    cluster = make_cluster(CONFIG | {"store": postgres.new_database()}, nodes, shards=2, ingresses=1).start()
    with Listener(broker, "events/#") as heard:
        for kill in range(KILLS):
            publish(broker, messages[4000 * kill // KILLS : 4000 * (kill + 1) // KILLS])
            name = f"shard {kill % 2}"
            before = cluster.actors()[name]
            os.kill(before[1], signal.SIGKILL)
            wait_until(
                lambda name=name, before=before: cluster.actors()[name] != before, 120, f"a new {name}"
            )
            cluster.wait_ready(120)
        publish(broker, messages[4000:])
        wait_until(lambda: {payload for _, payload in heard.messages} >= expected, 120, "every event")
        assert cluster.stop() == 0
        assert {payload for _, payload in heard.messages} == expected
