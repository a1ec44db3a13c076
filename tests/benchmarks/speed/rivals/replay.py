"""A recording through FilterPy, to the lines that `kalmq replay` prints: python -m … FILE."""

import json
import sys
from pathlib import Path

from tests.benchmarks.speed.rivals.filters import Tracker


def main(path):
    trackers = {}
    with Path(path).open() as lines:
        for line in lines:
            message = json.loads(line)
            device, reading = message["topic"].split("/")[1], message["payload"]
            if (tracker := trackers.get(device)) is None:
                tracker = trackers[device] = Tracker(reading["ts"])
            tracker.fuse(reading["ts"], reading["x"], reading["y"])
            sys.stdout.write(json.dumps(tracker.estimate(device)) + "\n")


if __name__ == "__main__":
    main(sys.argv[1])
