"""Tanks that keep crossing a limit, with late readings, and the events that a replay gives for them."""

import json
import subprocess
import sys

import numpy as np

EPOCH = 1_772_600_000
CONFIG = {
    "filters": {
        "tanks": {
            "model": {"use": "random_walk", "noise": 0.5},
            "sensors": {"gauge": {"topic": "tanks/{device}", "time": "ts", "use": "direct", "std": 0.4}},
            "zones": {"low": {"when": "level < 5"}, "mid": {"when": "4 < level < 7", "for": "2s"}},
        }
    }
}


def stream(devices, each):
    """In the order of arrival. A fifth of the readings are up to 8 s late."""
    rng = np.random.default_rng(0)
    device, time = np.divmod(np.arange(devices * each), each)
    level = 5 + 3 * np.sin(time / 6 + device) + rng.normal(0, 0.4, len(time))
    order = np.argsort(time + (rng.random(len(time)) < 0.2) * rng.uniform(0, 8, len(time)), kind="stable")
    rows = zip(device[order].tolist(), time[order].tolist(), level[order].tolist(), strict=True)
    return [(f"tanks/t{own}", {"ts": EPOCH + at, "level": value}) for own, at, value in rows]


def replayed_events(folder, messages):
    config, recording, events = (folder / name for name in ("zones.yaml", "zones.jsonl", "events.jsonl"))
    config.write_text(json.dumps(CONFIG))
    recording.write_text("".join(json.dumps({"topic": t, "payload": p}) + "\n" for t, p in messages))
    command = [sys.executable, "-m", "kalmq", "replay", config, recording, "--events", events]
    subprocess.run(command, capture_output=True, check=True)
    return set(events.read_bytes().splitlines())
