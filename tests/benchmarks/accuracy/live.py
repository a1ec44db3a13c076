"""uwb-outdoor through Mosquitto and the daemon, in the order that a mobile network would deliver it."""

import itertools
import json
import tempfile
from collections.abc import Iterator
from pathlib import Path

from tests.benchmarks.accuracy import recordings
from tests.benchmarks.accuracy.recordings import Message
from tests.benchmarks.accuracy.scoring import CONFIGS, Figure, replay
from tests.support.brokers import Mosquitto
from tests.support.clients import Listener, publish
from tests.support.daemon import DaemonProcess
from tests.support.needs import wait_until

_END = "fused/end"


def delayed(messages: list[Message], delays: list[list[float]]) -> list[Message]:
    """In arrival order, if each topic is sent by another phone. A phone's delays repeat when they run out."""
    topics = sorted({message.topic for message in messages})
    phones = dict(zip(topics, map(itertools.cycle, delays), strict=False))
    arrivals = [message.time + next(phones[message.topic]) for message in messages]
    return [messages[index] for index in sorted(range(len(messages)), key=arrivals.__getitem__)]


def through_mosquitto(data: Path) -> Iterator[Figure]:
    delays = recordings.mobile_delays(data)
    runs = {run: recordings.uwb_outdoor(data, run)[0] for run in recordings.UWB_RUNS}
    stream = [message for messages in runs.values() for message in delayed(messages, delays)]
    heard, outcomes = _fuse_live(stream)
    yield Figure("messages", len(stream), "")
    yield Figure("fused late", outcomes["late"], "")
    yield Figure("too late", outcomes["too_late"], "", limit=0)
    for run, messages in runs.items():
        live = max((item for item in heard if item["device"] == run), key=lambda item: item["seq"])
        ordered = replay("uwb-outdoor", messages)[-1]
        gaps = [
            abs(live[part][name] - value)
            for part in ("state", "std")
            for name, value in ordered[part].items()
        ]
        gaps.append(abs(live["time"] - ordered["time"]))
        yield Figure(f"{run}, last estimate against the sorted replay's", max(gaps), "", limit=1e-9)


def _fuse_live(stream: list[Message]) -> tuple[list[dict], dict[str, float]]:
    config = (CONFIGS / "uwb-outdoor.yaml").read_text()
    with (
        tempfile.TemporaryDirectory() as folder,
        Mosquitto(Path(folder)) as broker,
        Listener(broker) as listener,
        DaemonProcess(Path(folder) / "daemon", broker.url, config) as daemon,
    ):
        publish(broker, [(message.topic, message.payload) for message in stream])
        wait_until(lambda: daemon.metric("kalmq_messages_total") >= len(stream), 600, "every message")
        outcomes = {
            name: daemon.metric("kalmq_messages_total", outcome=name) for name in ("late", "too_late")
        }
        if daemon.stop():
            raise RuntimeError(f"the daemon failed:\n{daemon.log()}")
        publish(broker, [(_END, "{}")])
        wait_until(lambda: listener.messages[-1][0] == _END, 120, "the last estimate")
        return [json.loads(payload) for _, payload in listener.messages[:-1]], outcomes
