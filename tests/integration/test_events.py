"""Through a real broker, with late readings and kills, the events are those of a replay."""

import time

import numpy as np
import pytest

from tests.support.clients import Listener, publish
from tests.support.crossings import CONFIG, replayed_events, stream
from tests.support.needs import wait_until


@pytest.mark.slow
def test_after_twenty_kills_the_events_are_the_replays(mosquitto, run_daemon, tmp_path):
    broker, messages = mosquitto("max_queued_messages 100000"), stream(20, 420)
    expected, rng = replayed_events(tmp_path, messages), np.random.default_rng(0)
    daemon = run_daemon(broker, CONFIG)
    with Listener(broker, "events/#") as heard:
        for start in range(0, 8000, 400):
            publish(broker, messages[start : start + 200])
            daemon.kill()
            publish(broker, messages[start + 200 : start + 400])
            daemon.start()
            time.sleep(rng.uniform(0, 0.02))
        publish(broker, messages[8000:])
        wait_until(lambda: {payload for _, payload in heard.messages} >= expected, 60, "every event")
        daemon.stop()
        assert {payload for _, payload in heard.messages} == expected and len(expected) > 1000
