"""Every released format opens, whole, and what is missing from one is said."""

import copy

import pytest

from kalmq.config.loader import validate_config
from kalmq.daemon.setup import Setup
from kalmq.shard.devices import describe_device, reset_device
from kalmq.shard.holdings import costs
from kalmq.store.copying import copy_store
from kalmq.store.opening import open_store
from kalmq.store.schema import FORMAT_VERSION, format_of
from kalmq.store.sqlite_file import PAGE_BYTES
from tests.support.carts import difference
from tests.support.earlier import expectations, in_sqlite
from tests.support.shards import Rig

every_format = pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))


def go_on(url, expected):
    with open_store(url) as store:
        rig = Rig(store, expected["configuration"])
        assert sorted(rig.engine.devices) == sorted(expected["stored"])
        assert difference(rig.latest(), expected["stored"]) < 1e-9
        rig.feed([(topic, payload.encode()) for topic, payload in expected["further messages"]])
        final = rig.latest()
        assert list(store.database.query("PRAGMA page_size")) == [(PAGE_BYTES,)]
    assert difference(final, expected["final"]) < 1e-9
    assert {device: final[device]["seq"] for device in final} == {
        d: e["seq"] for d, e in expected["final"].items()
    }


@every_format
def test_a_store_of_every_released_format_opens_and_goes_on(tmp_path, version, caplog):
    go_on(in_sqlite(version, tmp_path), expectations(version))
    assert not (tmp_path / "kalmq.db-tail").exists()
    assert not [record for record in caplog.records if record.levelname != "INFO"]


@every_format
def test_looking_at_a_store_or_copying_it_sees_all_and_leaves_its_format(tmp_path, version):
    url, expected = in_sqlite(version, tmp_path), expectations(version)
    config = validate_config(expected["configuration"] | {"store": url})
    for device, estimate in expected["stored"].items():
        assert describe_device(config, device)[0]["estimate"]["seq"] == estimate["seq"]
    copy_store(url, f"{url}.copy")
    go_on(f"{url}.copy", expected)
    with open_store(url, "read") as store:
        assert format_of(store.database) == version


@every_format
def test_a_store_of_every_format_keeps_its_states_when_one_is_added(tmp_path, version):
    url, expected = in_sqlite(version, tmp_path), expectations(version)
    settings = copy.deepcopy(expected["configuration"])
    settings["filters"]["carts"]["model"]["states"]["wear"] = {"initial": 0, "initial_std": 1}
    with open_store(url, "read") as store:
        [cost] = costs(store, Setup(validate_config(settings)).lanes({}))
    assert cost == "carts: seq and state of 3 stored devices are kept. These start afresh: wear."
    with open_store(url) as store:
        # It was left by a crash, and before format 4 it lacks the settings that wrote its journal.
        Rig(store, expected["configuration"]).shard.save(delivered=True)
        latest = Rig(store, settings).latest()
    for device, estimate in expected["stored"].items():
        assert latest[device]["seq"] == estimate["seq"]
        assert latest[device]["state"] == pytest.approx(estimate["state"] | {"wear": 0})


def test_a_reset_that_is_asked_before_the_upgrade_is_done_after_it(tmp_path, monkeypatch):
    monkeypatch.setattr("kalmq.shard.devices._DAEMON_ANSWERS_S", 0)
    url, settings = in_sqlite(3, tmp_path), expectations(3)["configuration"]
    assert reset_device(validate_config(settings | {"store": url}), "cart-1") == (["carts"], False)
    with open_store(url) as store:
        assert sorted(Rig(store, settings).engine.devices) == ["cart-0", "cart-2"]


HARMS = {
    "deleted": (lambda path: path.unlink(), "is missing, empty or cut short"),
    "emptied": (lambda path: path.write_bytes(b""), "is missing, empty or cut short"),
    "zeroed": (lambda path: path.write_bytes(bytes(path.stat().st_size)), "is missing, empty or cut short"),
    "cut": (lambda path: path.write_bytes(path.read_bytes()[:500]), "is missing, empty or cut short"),
    "damaged": (lambda path: path.write_bytes(path.read_bytes().replace(b"cart-1", b"c4rt-1")), "has a gap"),
}


@pytest.mark.parametrize("harm", HARMS)
def test_a_tail_of_format_3_that_has_lost_readings_is_named_once(tmp_path, harm, caplog):
    url, expected, (spoil, words) = in_sqlite(3, tmp_path), expectations(3), HARMS[harm]
    spoil(tmp_path / "kalmq.db-tail")
    for _ in range(2):
        with open_store(url) as store:
            latest = Rig(store, expected["configuration"]).latest()
    assert latest.keys() == expected["stored"].keys()
    assert difference(latest, expected["stored"]) > 0
    assert caplog.text.count(f"kalmq.db-tail {words}") == 1


def test_a_journal_without_settings_whose_filter_is_gone_is_not_dropped_in_silence(tmp_path, caplog):
    renamed = {"filters": {"wagons": expectations(3)["configuration"]["filters"]["carts"]}}
    with open_store(in_sqlite(3, tmp_path)) as store:
        Rig(store, renamed)
    assert "carts: the readings since its last snapshots are lost" in caplog.text
