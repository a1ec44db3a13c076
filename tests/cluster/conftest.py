"""Each test with Ray has two fresh hosts. The test itself, the broker and the database are on the first."""

import contextlib
from pathlib import Path

import pytest

from tests.cluster.traffic import CONFIG, Traffic
from tests.support.brokers import Mosquitto
from tests.support.cluster import ClusterProcess, RayNodes, scratch_folder
from tests.support.hosts import Host, can_make_hosts
from tests.support.needs import require, require_program
from tests.support.postgres import Postgres, find_postgres


@pytest.fixture
def hosts():
    require(can_make_hosts(), "root and iproute2, to make network namespaces")
    with Host() as head, Host() as worker:
        head.connect(worker)
        with head.entered():
            yield head, worker


@pytest.fixture
def scratch():
    """For Ray's files. A failing test shows what its processes said as they died."""
    with scratch_folder() as folder:
        yield Path(folder)
        for pattern in ("worker-*.err", "raylet*.err"):
            for log in Path(folder).glob(f"ray/session_2*/logs/{pattern}"):
                print(log.read_text(errors="replace")[-3000:], end="")


@pytest.fixture
def nodes(scratch, hosts):
    nodes = RayNodes(*hosts, scratch)
    nodes.start_head()
    nodes.start_worker()
    return nodes


@pytest.fixture
def broker(scratch, hosts, tmp_path):
    """The actors reach it by `shared_url`."""
    require_program("mosquitto")
    broker = Mosquitto(tmp_path / "broker", persistent=True)
    broker.configure(f"listener 1883 {hosts[0].address}")
    broker.shared_url = f"mqtt://{hosts[0].address}:1883"
    with broker:
        yield broker


@pytest.fixture
def postgres(hosts):
    require(find_postgres(), "PostgreSQL's server")
    with Postgres(hosts[0].address) as server:
        yield server


@pytest.fixture
def traffic(broker, tmp_path):
    with Traffic(broker, tmp_path) as traffic:
        yield traffic


@pytest.fixture
def make_cluster(broker, scratch, tmp_path):
    """Makes a cluster that is not yet started. A failing test shows its log."""
    with contextlib.ExitStack() as stack:

        def make(config=CONFIG, nodes=None, *, url=None, **options):
            url = url or broker.shared_url
            cluster = ClusterProcess(tmp_path / "cluster", url, config, scratch, nodes, **options)
            stack.callback(lambda: print(cluster.log()))
            stack.callback(cluster.kill)
            return cluster

        yield make


@pytest.fixture
def cluster(make_cluster, nodes, postgres):
    """Two shards and two ingresses on two nodes, with PostgreSQL."""
    return make_cluster(CONFIG | {"store": postgres.new_database()}, nodes, shards=2, ingresses=2).start()


@pytest.fixture
def report(capsys):
    """Shows a figure. No test asserts one that depends on the machine."""

    def show(text):
        with capsys.disabled():
            print(f"\n    {text}")

    return show
