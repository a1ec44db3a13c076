"""What the long runs share."""

import json
import subprocess
import sys
import time
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from kalmq.payloads.encode.recording import recording_line
from tests.support.carts import Message, difference, newest
from tests.support.clients import Listener

TOLERANCE = 1e-9


class Consumer(Listener):
    """Keeps each device's newest estimate, and counts a `seq` that comes with two different estimates."""

    def __init__(self, broker: Any, *, remember: bool = True) -> None:
        super().__init__(broker, "fused/#", client_id="consumer")
        self.newest: dict[str, dict[str, Any]] = {}
        self.contradictions = 0
        self._seen: dict[tuple[str, int], Any] | None = {} if remember else None

    def hear(self, topic: str, payload: bytes) -> None:
        estimate = json.loads(payload)
        device, seq = estimate["device"], estimate["seq"]
        if self._seen is not None:
            self.contradictions += (
                self._seen.setdefault((device, seq), estimate["state"]) != estimate["state"]
            )
        if seq >= self.newest.get(device, estimate)["seq"]:
            self.newest[device] = estimate

    def settle(self, expected: dict[str, dict[str, Any]], timeout: float = 120.0) -> float:
        """The difference from the expected estimates, once it is within the tolerance or time is up."""
        deadline = time.monotonic() + timeout
        while (found := difference(dict(self.newest), expected)) > TOLERANCE and time.monotonic() < deadline:
            time.sleep(0.1)
        return found


def replayed(config: Path, messages: Iterable[Message]) -> dict[str, dict[str, Any]]:
    """The final estimates of `kalmq replay`."""
    recording = config.with_name("recording.jsonl")
    recording.write_bytes(b"".join(recording_line(topic, payload) for topic, payload in messages))
    command = [sys.executable, "-m", "kalmq", "replay", str(config), str(recording)]
    return newest(
        map(json.loads, subprocess.run(command, check=True, capture_output=True).stdout.splitlines())
    )


def conclude(figures: dict[str, Any], passed: bool) -> None:
    print(json.dumps(figures | {"passed": passed}, indent=2))
    sys.exit(not passed)
