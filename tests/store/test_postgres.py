"""What only a database across a network can do wrong."""

import threading
import time

import pytest

from kalmq.config.errors import SettingError
from kalmq.store.errors import Fenced, StoreError, StoreInUse, StoreUnavailable
from kalmq.store.opening import open_store
from kalmq.store.records import ALL_PARTITIONS, Change
from tests.store.test_store import HIGH, LOW, entry, saving, states
from tests.support.carts import carts, difference, drive, newest, uninterrupted
from tests.support.clients import Listener, publish
from tests.support.needs import free_port, wait_until
from tests.support.postgres import PASSWORD


@pytest.fixture
def url(postgres):
    return postgres.new_database()


def cut_connections(postgres):
    sql = "SELECT pg_terminate_backend(pid, 5000) FROM pg_stat_activity WHERE usename = 'kalmq'"
    assert postgres.sql(sql)


def test_a_commit_can_be_made_again_after_the_server_has_crashed(postgres, url):
    with open_store(url) as store:
        store.claim()
        store.commit(saving(store, 1, a=b"before"))
        size = store.database.size()
        postgres.stop()
        try:
            for _ in range(2):
                with pytest.raises(StoreUnavailable) as caught:
                    store.append(entry(2))
            assert PASSWORD not in str(caught.value)
            assert store.database.size() == size > 0
        finally:
            postgres.start()
        store.append(entry(2))
        assert (states(store), list(store.journal(1))) == ({"a": b"before"}, [entry(2)])
        with pytest.raises(StoreInUse):
            open_store(url)


def test_the_rest_of_a_broken_transaction_is_not_committed(postgres, url):
    with open_store(url) as store:
        with pytest.raises(StoreUnavailable), store.database.transaction():
            store.write_notes({"first": 1})
            cut_connections(postgres)
            with pytest.raises(StoreUnavailable):
                store.write_notes({"second": 2})
            store.write_notes({"third": 3})
        assert [store.note(name) for name in ("first", "second", "third")] == [None] * 3


def test_a_daemon_that_was_replaced_while_cut_off_stays_out(postgres, url):
    with open_store(url) as old:
        old.claim()
        cut_connections(postgres)
        with open_store(url) as new:
            new.claim()
            with pytest.raises(StoreUnavailable):
                old.append(entry(2))
            with pytest.raises(StoreInUse):
                old.append(entry(2))
        with pytest.raises(Fenced):
            old.append(entry(2))


def test_a_claim_waits_for_a_commit_that_is_under_way_and_then_sees_it(postgres, url):
    with open_store(url) as old, open_store(url, "share") as new:
        old.claim()
        claiming = threading.Thread(target=new.claim)
        with old.database.transaction():
            old.append(entry(2))
            claiming.start()
            wait_until(lambda: postgres.sql("SELECT 1 FROM pg_locks WHERE NOT granted"), what="the claim")
        claiming.join()
        assert list(new.journal(old.epoch)) == [entry(2)]
        with pytest.raises(Fenced):
            old.append(entry(3))


def test_a_journal_is_removed_although_its_heirs_trimmed_at_the_same_moment(url):
    with open_store(url) as first, open_store(url, "share") as low, open_store(url, "share") as high:
        first.claim()
        first.append(entry(2))
        low.claim(LOW)
        high.claim(HIGH)
        with low.database.transaction():
            low._trim(1)
            high.commit(Change(trim=1))
        high.commit(Change(trim=2))
        assert list(high.journal(first.epoch)) == []


def test_schemas_hold_separate_stores_beside_other_programs_tables(postgres, url):
    database = url.rpartition("/")[2]
    postgres.sql('CREATE TABLE recipes (name TEXT); CREATE SCHEMA "North" AUTHORIZATION kalmq', database)
    with open_store(url) as one, open_store(f"{url}?options=-csearch_path%3D%22North%22") as other:
        one.claim()
        one.commit(saving(one, 1, a=b"state"))
        assert (states(other), other.writers(ALL_PARTITIONS)) == ({}, [])


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda url: url.replace(PASSWORD, "hunter2"), "password authentication failed"),
        (lambda url: f"{url}_missing", "does not exist"),
        (lambda url: f"{url}?options=-csearch_path%3Dmissing", "no schema"),
        (lambda url: f"{url}?options=-csearch_path%3Dinformation_schema", "permission denied"),
        (lambda url: f"postgresql://kalmq:hunter2@127.0.0.1:{free_port()}/kalmq", "refused"),
    ],
)
def test_a_database_that_cannot_be_used_is_named_with_the_cause_and_no_password(url, change, words):
    with pytest.raises(StoreError, match=rf"^postgresql://127\.0\.0\.1:\d+/\w+: .*{words}") as caught:
        open_store(change(url))
    assert "hunter2" not in str(caught.value) and PASSWORD not in str(caught.value)


@pytest.mark.parametrize("password", ["a@hunter2", "a/hunter2", "hunter2/a", "%hunter2", "hunter2@a/b?c"])
def test_a_password_that_needs_escaping_is_not_quoted(password):
    with pytest.raises(SettingError, match="percent-encode") as caught:
        open_store(f"postgresql://kalmq:{password}@127.0.0.1:{free_port()}/kalmq")
    assert "hunter2" not in caught.value.message


@pytest.mark.slow
def test_a_daemon_waits_out_an_outage_of_the_server_and_loses_nothing(
    postgres, url, broker, run_daemon, caplog
):
    caplog.set_level("INFO", "kalmq")
    settings, messages = carts(store=url), drive(5, 20)
    daemon = run_daemon(broker, settings, thread=True)
    with Listener(broker) as heard:
        publish(broker, messages[:50])
        wait_until(lambda: daemon.metric("kalmq_messages_total") == 50)
        postgres.stop()
        try:
            wait_until(lambda: not daemon.ready)
            time.sleep(2.5)
            assert "The store works again" not in caplog.text
            publish(broker, messages[50:])
            assert daemon.metric("kalmq_store_writable") == 0
        finally:
            postgres.start()
        expected = uninterrupted(settings, messages)
        wait_until(lambda: difference(newest(heard.json()), expected) < 1e-9, what="the final estimates")
    daemon.stop()
    assert run_daemon(broker, settings, thread=True).metric("kalmq_devices") == 5
