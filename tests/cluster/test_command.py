"""`kalmq cluster` on one machine, with the Ray that it starts itself, and with SQLite."""

import copy
import ipaddress
import json
from types import SimpleNamespace

import psutil
import pytest

from tests.cluster.traffic import CONFIG, DEVICES
from tests.support.carts import fix
from tests.support.clients import Listener, publish
from tests.support.cluster import RayNodes
from tests.support.daemon import COMPILE_TIMEOUT_S, DaemonProcess
from tests.support.needs import wait_until

pytestmark = pytest.mark.ray


def api(process, path):
    status, body = process.get(path)
    assert status == 200, body
    return json.loads(body)


def metric_names(process):
    return {line.split()[2] for line in process.get("/metrics")[1].decode().splitlines() if "# TYPE" in line}


def is_loopback(text):
    address = ipaddress.ip_address(text)
    return (getattr(address, "ipv4_mapped", None) or address).is_loopback


def test_a_local_cluster_looks_like_one_daemon_and_opens_no_port(make_cluster, broker, traffic, tmp_path):
    config = copy.deepcopy(CONFIG) | {"store": "sqlite:///kalmq.db", "log": {"format": "json"}}
    config["filters"]["carts"]["publish"] = {"rejected": "rejected/{device}"}
    cluster = make_cluster(config, shards=2, ingresses=2).start()
    with Listener(broker, "rejected/#") as rejected, Listener(broker, "kalmq/#") as status:
        # Minutes of readings in a burst, which the ingresses must take in step.
        traffic.send(20_000)
        traffic.check()
        publish(broker, [fix("cart-7", 1.5e9), ("carts/cart-8/fix", "{")])

        def refused():
            return {
                (each["topic"], each["outcome"]) for each in rejected.json() if each["outcome"] != "gated"
            }

        wait_until(lambda: len(refused()) == 2, what="the rejections")
        assert refused() == {("carts/cart-7/fix", "too_late"), ("carts/cart-8/fix", "invalid")}
        assert cluster.metric("kalmq_messages_total") == cluster.metric("kalmq_mqtt_received_total") == 20_002
        for name in ("kalmq_ready", "kalmq_mqtt_connected", "kalmq_store_writable"):
            assert cluster.metric(name) == 1
        assert api(cluster, "/api/status")["filters"][0]["devices"] == DEVICES
        assert len(api(cluster, "/api/devices")["devices"]) == DEVICES
        for device in ("cart-0", "cart-4"):
            found = api(cluster, f"/api/device?filter=carts&device={device}")
            assert found["estimate"]["state"] == traffic.consumer.newest[device]["state"]
        assert cluster.get("/")[0] == 200
        names = metric_names(cluster)

        family = psutil.Process(cluster.pid).children(recursive=True)
        listening = [c.laddr for p in family for c in p.net_connections() if c.status == psutil.CONN_LISTEN]
        assert len(listening) > 4 and [address for address in listening if not is_loopback(address.ip)] == []

        assert cluster.stop() == 0
        assert status.wait(2) == [("kalmq/kalmq/status", b"online"), ("kalmq/kalmq/status", b"offline")]
    assert all(json.loads(line)["level"] != "error" for line in cluster.log().splitlines())
    wait_until(lambda: not any(p.is_running() and p.status() != "zombie" for p in family), what="Ray's end")

    config["store"] = f"sqlite:///{cluster.directory}/kalmq.db"
    with DaemonProcess(tmp_path / "daemon", broker.url, config) as daemon:
        assert daemon.metric("kalmq_devices") == DEVICES
        assert {name for name in metric_names(daemon) if name.startswith("kalmq_")} <= names


def test_no_queue_is_stranded_from_a_daemon_to_three_ingresses_and_back(
    make_cluster, broker, traffic, tmp_path
):
    config = CONFIG | {"store": f"sqlite:///{tmp_path}/kalmq.db"}
    daemon = DaemonProcess(tmp_path / "daemon", broker.url, config)

    def leave_a_backlog(process):
        traffic.flow()
        traffic.wait_caught_up()
        assert process.stop() == 0
        traffic.pause()
        traffic.send(10_000)
        traffic.pause()

    with daemon:
        leave_a_backlog(daemon)
    cluster = make_cluster(config, shards=1, ingresses=3).start()
    leave_a_backlog(cluster)
    cluster.options["ingresses"] = 1
    cluster.start()
    for name in ("ingress 1", "ingress 2"):
        cluster.wait_for_line(f"{name} has emptied its queue and left")
    leave_a_backlog(cluster)
    with daemon:
        traffic.check()
    with Listener(broker, "nothing", client_id="kalmq-ingress-1") as former:
        publish(broker, [("nothing", "more")])
        assert former.wait(1) == [("nothing", b"more")]


def test_a_broker_without_shared_subscriptions_gets_one_ingress(make_cluster):
    cluster = make_cluster(url="embedded://127.0.0.1:1884", shards=2, ingresses=2).start()
    assert "One ingress takes all the input, since the broker offers no shared" in cluster.log()
    embedded = SimpleNamespace(host="127.0.0.1", port=1884)
    with Listener(embedded) as heard:
        publish(embedded, [fix(f"cart-{number}", 1.7e9) for number in range(10)])
        assert len({estimate["device"] for estimate in heard.json(10)}) == 10


def test_a_reload_replaces_the_actors_unless_the_file_is_wrong(make_cluster, traffic):
    cluster = make_cluster(shards=2).start()
    traffic.flow()
    traffic.wait_caught_up()
    actors = cluster.actors()
    cluster.configure(CONFIG | {"misspelt": 1})
    cluster.reload()
    cluster.wait_for_line("refused")
    assert (cluster.metric("kalmq_config_valid"), cluster.actors()) == (0, actors)
    counted = cluster.metric("kalmq_messages_total")

    cluster.configure(CONFIG | {"metrics": {"values": True}})
    cluster.reload()
    cluster.wait_for_line("is reloaded")
    assert cluster.metric("kalmq_messages_total") >= counted > 0
    cluster.wait_ready()
    traffic.check()
    assert cluster.metric("kalmq_config_valid") == 1 and cluster.samples("kalmq_device_state")


def test_a_wrong_token_ends_with_advice(make_cluster, nodes):
    cluster = make_cluster(nodes=nodes, shards=1)
    cluster.settings["RAY_AUTH_TOKEN"] = "not-the-one"
    assert cluster.start(wait=False).process.wait(180) == 1
    assert "Cannot join Ray at" in cluster.log() and "Traceback" not in cluster.log()


def test_with_reserved_cores_the_first_node_does_not_get_every_actor(make_cluster, hosts, scratch, postgres):
    nodes = RayNodes(*hosts, scratch)
    nodes.start_head()
    cluster = make_cluster(CONFIG | {"store": postgres.new_database()}, nodes, shards=1)
    cluster.options["reserve-cores"] = True
    cluster.start(wait=False)
    wait_until(lambda: cluster.actors() and b"free CPU" in cluster.get("/readyz")[1], 120, "the first actor")
    nodes.start_worker()
    cluster.wait_ready(COMPILE_TIMEOUT_S)
    assert {node for node, _ in cluster.actors().values()} == {host.address for host in hosts}
