import json
import shutil

import pytest

from kalmq.store.opening import open_store
from kalmq.store.schema import FORMAT_VERSION
from tests.store.make_fixture import FIXTURES
from tests.support.carts import difference
from tests.support.shards import Rig


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_a_store_of_every_released_format_opens_and_goes_on(tmp_path, version):
    expected = json.loads((FIXTURES / f"format-{version}.json").read_text())
    for file in FIXTURES.glob(f"format-{version}.sqlite*"):
        shutil.copy(file, tmp_path / file.suffix.replace(".sqlite", "kalmq.db"))
    with open_store(f"sqlite:///{tmp_path}/kalmq.db") as store:
        rig = Rig(store, expected["configuration"])
        assert sorted(rig.engine.devices) == sorted(expected["stored"])
        assert difference(rig.latest(), expected["stored"]) < 1e-9
        rig.feed([(topic, payload.encode()) for topic, payload in expected["further messages"]])
        final = rig.latest()
    assert difference(final, expected["final"]) < 1e-9
    assert {device: final[device]["seq"] for device in final} == {
        d: e["seq"] for d, e in expected["final"].items()
    }
