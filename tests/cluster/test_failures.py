"""On two Ray nodes, whatever is lost in mid-stream, the final estimates are those of a replay."""

import os
import re
import signal
import time

import psutil
import pytest

from kalmq.store.opening import open_store
from kalmq.store.records import ALL_PARTITIONS
from tests.benchmarks.durability.common import TOLERANCE
from tests.cluster.traffic import CONFIG, DEVICES
from tests.support.carts import difference
from tests.support.needs import wait_until

pytestmark = pytest.mark.ray


def on_node(cluster, host):
    return sorted(name for name, (node, _) in cluster.actors().items() if node == host.address)


def recovery_s(cluster, traffic, names, fault):
    """From the fault until the named actors run again and every device's estimate is fresh."""
    traffic.wait_caught_up()
    before, began = cluster.actors(), time.monotonic()
    fault()
    wait_until(lambda: all(cluster.actors()[name] != before[name] for name in names), 120, f"new {names}")
    cluster.wait_ready(120)
    traffic.wait_caught_up()
    return time.monotonic() - began


def recovery_after(cluster, traffic, repair):
    began = time.monotonic()
    repair()
    cluster.wait_ready()
    traffic.wait_caught_up()
    return time.monotonic() - began


def test_a_killed_shard_ingress_and_node_cost_no_reading(cluster, nodes, traffic, report):
    traffic.flow()
    traffic.wait_caught_up()
    for name in ("shard 0", "ingress 1"):
        fused = cluster.metric("kalmq_messages_total")
        _, pid = cluster.actors()[name]
        seconds = recovery_s(cluster, traffic, [name], lambda pid=pid: os.kill(pid, signal.SIGKILL))
        report(f"{name} killed: recovered in {seconds:.1f} s")
        assert cluster.metric("kalmq_messages_total") > fused > 0
        assert cluster.metric("kalmq_cluster_restarts_total", role=name.split()[0]) == 1
    lost = on_node(cluster, nodes.worker)
    assert lost, "no actor was placed on the worker node"
    seconds = recovery_s(cluster, traffic, lost, nodes.worker.kill)
    report(f"node killed, with {', '.join(lost)}: recovered in {seconds:.1f} s")
    report(f"difference from the replay after {traffic.sent} messages: {traffic.check():.1e}")
    assert difference(traffic.consumer.newest, traffic.expected(without=100)) > 1000 * TOLERANCE
    assert cluster.stop() == 0


def test_a_node_that_was_cut_off_and_comes_back_changes_nothing(cluster, nodes, traffic, report):
    traffic.flow()
    lost = on_node(cluster, nodes.worker)
    assert any(name.startswith("shard") for name in lost)
    pids = [cluster.actors()[name][1] for name in lost]
    seconds = recovery_s(cluster, traffic, lost, lambda: nodes.worker.ip("link set cable down"))
    report(f"node cut off, with {', '.join(lost)}: recovered in {seconds:.1f} s")
    assert set(pids) <= set(nodes.worker.processes())
    nodes.worker.ip("link set cable up")
    wait_until(lambda: not set(pids) & set(nodes.worker.processes()), 120, "the replaced actors to end")
    traffic.wait_caught_up()
    traffic.check()


def test_a_shard_that_the_store_has_fenced_off_starts_again(make_cluster, nodes, postgres, traffic):
    url = postgres.new_database()
    cluster = make_cluster(CONFIG | {"store": url}, nodes, shards=2).start()
    traffic.flow()
    with open_store(url, "share") as intruder:
        recovery_s(cluster, traffic, ["shard 1"], lambda: intruder.claim({1}))
    assert "shard 1: postgresql://" in cluster.log() and "taken over" in cluster.log()
    assert cluster.metric("kalmq_cluster_restarts_total") == 1
    traffic.check()


def test_an_outage_of_the_database_only_delays(cluster, postgres, traffic, report):
    traffic.flow()
    traffic.wait_caught_up()
    postgres.stop()
    wait_until(lambda: b"shard 0: Store" in cluster.get("/readyz")[1], what="the outage to show")
    assert (cluster.metric("kalmq_store_writable"), cluster.get("/healthz")[0]) == (0, 200)
    report(f"database back: recovered in {recovery_after(cluster, traffic, postgres.start):.1f} s")
    assert cluster.metric("kalmq_cluster_restarts_total") == 0
    traffic.check()


def test_a_restart_of_the_broker_only_delays_one_ingress(make_cluster, broker, traffic, report):
    cluster = make_cluster(shards=2).start()
    traffic.flow()
    traffic.wait_caught_up()
    report(f"broker restarted: recovered in {recovery_after(cluster, traffic, broker.restart):.1f} s")
    traffic.check()
    assert cluster.metric("kalmq_mqtt_connections_total") == 2


def test_several_ingresses_subscribe_again_after_a_restart_of_the_broker(make_cluster, broker, traffic):
    """Mosquitto saves no shared subscription, so the sensors wait here until the ingresses are back."""
    cluster = make_cluster(shards=2, ingresses=2).start()
    traffic.send(2000)
    traffic.pause()
    broker.restart()
    wait_until(lambda: len(re.findall(r"ingress \d: Connected", cluster.log())) == 4, what="new connections")
    cluster.wait_ready()
    traffic.send(2000)
    traffic.check()


def test_two_shards_become_three_and_keep_every_device(make_cluster, nodes, postgres, traffic, report):
    url = postgres.new_database()
    cluster = make_cluster(CONFIG | {"store": url}, nodes, shards=2, ingresses=2).start()
    traffic.flow()
    traffic.wait_caught_up()
    cluster.options["shards"] = 3

    def restart():
        assert cluster.stop() == 0
        cluster.start()

    report(f"from 2 shards to 3: recovered in {recovery_after(cluster, traffic, restart):.1f} s")
    assert cluster.metric("kalmq_cluster_actors_up", role="shard") == 3
    assert cluster.metric("kalmq_devices") == DEVICES

    # Without a clean stop, the new shards must divide the old ones' journals among themselves.
    cluster.kill()
    cluster.options["shards"] = 2
    recovery_after(cluster, traffic, cluster.start)
    traffic.check()
    assert cluster.stop() == 0
    with open_store(url) as store:
        assert [len(writer.partitions) for writer in store.writers(ALL_PARTITIONS)] == [128, 128]


def test_without_the_head_node_the_cluster_ends_and_a_new_one_goes_on(cluster, nodes, traffic, report):
    traffic.flow()
    traffic.wait_caught_up()
    began = time.monotonic()
    for process in map(psutil.Process, nodes.head.processes()):
        if process.name() in ("gcs_server", "raylet"):
            process.kill()
    assert cluster.process.wait(180) != 0
    report(f"head lost: kalmq cluster ended after {time.monotonic() - began:.1f} s")
    traffic.pause()
    nodes.worker.kill()
    nodes.start_head()
    nodes.start_worker()
    cluster.start()
    traffic.check()
