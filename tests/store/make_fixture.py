"""Write the store that every later release must open, with what it should hold.

Run `python -m tests.store.make_fixture` only when a release brings a new format. Keep the older files.
"""

import json
import shutil
import tempfile

from kalmq.store.opening import open_store
from kalmq.store.schema import FORMAT_VERSION
from tests.support.carts import as_batch, carts, drive
from tests.support.earlier import FIXTURES
from tests.support.shards import Rig


def main() -> None:
    """The store is as a crash leaves it: snapshots, a removed device, and a journal beyond them."""
    settings, messages = carts({"lateness": "15s"}), drive(4, 80)
    with tempfile.TemporaryDirectory() as directory:
        with open_store(f"sqlite:///{directory}/kalmq.db") as store:
            rig = Rig(store, settings)
            rig.feed(messages[:200])
            rig.sweep(delivered=True)
            rig.shard.save(delivered=True)
            rig.feed(messages[200:280])
            store.request_reset("carts", "cart-3")
            rig.shard._next_upkeep = 0.0
            rig.work(1)
            store.database.execute("VACUUM")
            rig.feed_singly([message for message in messages[280:300] if "cart-3" not in message[0]])
        shutil.copy(f"{directory}/kalmq.db", FIXTURES / f"format-{FORMAT_VERSION}.sqlite")
        stored = rig.latest()
        rest = [message for message in messages[270:] if "cart-3" not in message[0]]
        rig.shard.process(rig.setup.intake.decode(as_batch(rest)).readings)
    expected = {
        "configuration": settings,
        "stored": stored,
        "further messages": [[topic, payload.decode()] for topic, payload in rest],
        "final": rig.latest(),
    }
    (FIXTURES / f"format-{FORMAT_VERSION}.json").write_text(json.dumps(expected, indent=1) + "\n")


if __name__ == "__main__":
    main()
