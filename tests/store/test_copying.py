import pytest
from typer.testing import CliRunner

from kalmq.cli.main import app
from kalmq.config.errors import ConfigError
from kalmq.store.copying import copy_store
from kalmq.store.errors import StoreError, StoreInUse
from kalmq.store.opening import open_store
from kalmq.store.records import Change
from kalmq.store.schema import TABLES
from tests.store.test_store import entry, saving, states


def fill(url):
    with open_store(url) as store:
        store.claim()
        devices = {f"d\0{number}é": bytes([number % 256]) * 3000 for number in range(1200)}
        store.commit(saving(store, 1, removed=None, **devices))
        store.commit(Change(entries=[entry(2), entry(3)], notes={"births": {"é": 1}}, delivered=2))
        store.request_reset("rooms", "d1")


def content(url):
    with open_store(url, "read") as store:
        return {table: sorted(store.database.query(f"SELECT * FROM {table}")) for table in TABLES}


def copy(*arguments):
    return CliRunner().invoke(app, ["store", "copy", *arguments], catch_exceptions=False)


@pytest.mark.slow
def test_every_row_survives_the_way_to_postgresql_and_back(postgres, tmp_path):
    first, second, third = f"sqlite:///{tmp_path}/a.db", postgres.new_database(), f"sqlite:///{tmp_path}/b.db"
    fill(first)
    expected = content(first)
    assert all(expected.values())
    assert copy(first, second).exit_code == copy(second, third).exit_code == 0
    assert content(first) == content(second) == content(third) == expected


def test_a_store_is_not_copied_while_a_daemon_runs_on_it(store_url, tmp_path):
    with open_store(store_url), pytest.raises(StoreInUse):
        copy_store(store_url, f"sqlite:///{tmp_path}/target.db")


def test_a_target_that_holds_anything_is_left_alone(store_url, tmp_path):
    fill(source := f"sqlite:///{tmp_path}/source.db")
    with open_store(store_url) as store:
        store.claim()
        store.commit(saving(store, 1, own=b"state"))
    with pytest.raises(StoreError, match="holds a store already"):
        copy_store(source, store_url)
    with open_store(store_url) as store:
        assert states(store) == {"own": b"state"}


def test_a_mistyped_source_creates_nothing(tmp_path):
    with pytest.raises(StoreError, match="no store yet"):
        copy_store(f"sqlite:///{tmp_path}/missing.db", f"sqlite:///{tmp_path}/target.db")
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize(("target", "words"), [("memory", "in memory"), ("b.db", "must be sqlite:///")])
def test_a_wrong_argument_is_named(tmp_path, target, words):
    with pytest.raises(ConfigError, match=f"TARGET: .*{words}"):
        copy(f"sqlite:///{tmp_path}/a.db", target)
