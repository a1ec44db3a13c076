import pytest

from kalmq.shard import recent
from kalmq.store.opening import open_store
from kalmq.web.api.device import capture_device
from tests.support.carts import carts, fix
from tests.support.shards import Rig


@pytest.mark.slow
def test_history_is_bounded_and_goes_to_the_devices_that_are_looked_at(monkeypatch):
    monkeypatch.setattr(recent, "BYTES", 70_000)
    with open_store("memory") as store:
        rig = Rig(store, carts({"lateness": 1}))

        def feed(start, end):
            rig.feed([fix(device, 100 * i, x=i) for i in range(start, end) for device in "abc"])

        def seen(device):
            return capture_device(rig.shard, "carts", device).history.values[:, 0].tolist()

        feed(0, 700)
        assert seen("a") == list(range(700 - recent.READINGS, 700))
        assert len(seen("c")) < 5
        feed(700, 720)
        assert seen("c") == list(range(700, 720))
        assert len(seen("a")) == recent.READINGS
        assert len(seen("b")) < 5
