"""The whole daemon against a real broker."""

import json
import subprocess
import sys
import threading
import time

import pytest
from typer.testing import CliRunner

from kalmq.cli.main import app
from kalmq.daemon import daemon as daemon_module
from tests.benchmarks.durability.common import Consumer
from tests.support.brokers import Address
from tests.support.carts import carts, drive, fix, uninterrupted
from tests.support.clients import Listener, publish
from tests.support.daemon import COMPILE_TIMEOUT_S
from tests.support.needs import free_port, require_program, wait_until


def counted(daemon, count, **labels):
    wait_until(lambda: daemon.metric("kalmq_messages_total", **labels) >= count, what=f"{count} readings")


def test_a_reordered_stream_ends_on_the_sorted_streams_estimates(broker, run_daemon):
    messages = drive(5, 100)
    daemon = run_daemon(broker, carts(), thread=True)
    with Consumer(broker) as consumer:
        publish(broker, messages + messages[-7:])
        in_order = sorted(messages, key=lambda message: json.loads(message[1])["ts"])
        assert consumer.settle(uninterrupted(carts(), in_order)) < 1e-9
    counted(daemon, 507)
    assert daemon.metric("kalmq_messages_total", outcome="duplicate") == 7
    assert daemon.metric("kalmq_messages_total", outcome="late") > 50
    assert daemon.metric("kalmq_rewind_depth_count") > 0
    assert daemon.metric("kalmq_latency_seconds_count") == 507
    assert daemon.metric("kalmq_nis_count", sensor="fix") > 350
    assert len(daemon.samples("kalmq_device_whiteness_pvalue", sensor="fix")) == 5
    lint = [require_program("promtool"), "check", "metrics"]
    done = subprocess.run(lint, input=daemon.get("/metrics")[1], capture_output=True)
    assert done.returncode == 0, done.stdout + done.stderr


def test_the_delay_from_stamp_to_arrival_is_measured(broker, run_daemon):
    daemon = run_daemon(broker, carts(), thread=True)
    now = time.time()
    publish(broker, [fix("a", now - 400), fix("b", now - 1000), fix("own-clock", 12.0)])
    counted(daemon, 3)
    buckets = {s.labels["le"]: s.value for s in daemon.samples("kalmq_delay_seconds_bucket", sensor="fix")}
    assert [buckets[bound] for bound in ("300.0", "900.0", "3600.0", "+Inf")] == [0, 1, 2, 2]


def test_bad_messages_are_counted_acknowledged_and_logged_once_without_their_payload(
    mosquitto, run_daemon, caplog
):
    broker = mosquitto()
    daemon = run_daemon(
        broker, carts({"publish": {"rejected": True}}, mqtt={"receive_maximum": 5}), thread=True
    )
    with Listener(broker, "rejected/#") as rejected:
        publish(broker, [("carts/a/fix", "{secret")] * 100)
        assert {notice["reason"] for notice in rejected.json(100)} == {"malformed"}
    assert daemon.metric("kalmq_messages_total", outcome="invalid") == 100
    assert daemon.metric("kalmq_devices") == 0
    assert caplog.text.count("invalid message on") == 1
    assert "secret" not in caplog.text
    daemon.stop()
    daemon.start()
    publish(broker, [fix("a", time.time())])
    counted(daemon, 1, outcome="fused")
    assert daemon.metric("kalmq_mqtt_received_total") == 1


def test_a_device_id_stays_text_in_topics_labels_and_the_store(broker, run_daemon):
    device = "a/+/#\"}\\ '; DROP--"
    config = carts()
    config["filters"]["carts"]["sensors"]["fix"] |= {"topic": "fixes", "device": "id"}
    daemon = run_daemon(broker, config, thread=True)
    with Listener(broker, "fused/carts/+") as heard:
        publish(broker, [("fixes", {"id": device, "ts": time.time(), "x": 1, "y": 2})])
        assert heard.json(1)[0]["device"] == device
    daemon.stop()
    daemon.start()
    assert [sample.labels["device"] for sample in daemon.samples("kalmq_device_health_score")] == [device]


def test_equal_readings_without_a_stamp_all_count(broker, run_daemon):
    config = carts()
    del config["filters"]["carts"]["sensors"]["fix"]["time"]
    daemon = run_daemon(broker, config, thread=True)
    publish(broker, [fix("a", 0)] * 50)
    counted(daemon, 50)
    assert daemon.metric("kalmq_messages_total", outcome="fused") == 50


def test_timed_and_smoothed_estimates_and_discovery_are_published(broker, run_daemon):
    outputs = {"every": "100ms", "horizon": "5s", "smoothed": {"lag": "2s"}, "home_assistant": True}
    run_daemon(broker, carts({"publish": outputs}), thread=True)
    with Listener(broker) as timed, Listener(broker, "smoothed/#") as smoothed:
        publish(broker, drive(1, 20, late=0))
        wait_until(lambda: smoothed.messages)
        timed.messages.clear()
        *_, earlier, later = timed.json(4)
    assert later["seq"] > earlier["seq"]
    assert later["forecast"]["time"] == pytest.approx(later["time"] + 5)
    assert later["forecast"]["std"]["x"] > later["std"]["x"] > earlier["std"]["x"]
    assert smoothed.json()[-1]["time"] < later["time"] - 2
    with Listener(broker, "homeassistant/#") as discovery:
        assert discovery.json(4)[0]["state_topic"] == "fused/carts/cart-0"


def test_a_full_disk_stops_acknowledgements_until_there_is_room(mosquitto, run_daemon, caplog):
    broker, messages = mosquitto(), drive(5, 400)
    daemon = run_daemon(broker, carts(), thread=True)

    def allow_pages(count):
        daemon.daemon.ask(
            lambda shard: shard.ledger.store.database.execute(f"PRAGMA max_page_count = {count}")
        )

    with Consumer(broker) as consumer:
        allow_pages(1)
        publish(broker, messages[:1000])
        wait_until(lambda: not daemon.ready)
        assert b"disk is full" in daemon.get("/readyz")[1]
        assert (daemon.metric("kalmq_store_writable"), daemon.get("/healthz")[0]) == (0, 200)
        allow_pages(100_000)
        assert consumer.settle(uninterrupted(carts(), messages[:1000])) < 1e-9
        daemon.wait_ready()

        allow_pages(1)
        publish(broker, messages[1000:])
        wait_until(lambda: not daemon.ready)
        daemon.stop()
        daemon.start()
        assert consumer.settle(uninterrupted(carts(), messages)) < 1e-9
    assert "Nothing is acknowledged" in caplog.text


def test_a_loop_that_is_stuck_does_not_look_healthy(broker, run_daemon, monkeypatch):
    monkeypatch.setattr(daemon_module, "STALLED_AFTER_S", 0.3)
    daemon, release = run_daemon(broker, carts(), thread=True), threading.Event()
    asker = threading.Thread(target=daemon.daemon.ask, args=[lambda shard: release.wait(30)])
    asker.start()
    wait_until(lambda: daemon.get("/healthz")[0] == 503)
    assert not daemon.ready
    assert [sample.value for sample in daemon.samples("kalmq_ready")] == [0]
    release.set()
    asker.join()
    wait_until(lambda: daemon.ready)


def test_a_wrong_password_shows_everywhere_but_is_never_shown_and_heals(
    mosquitto, run_daemon, tmp_path, caplog
):
    users, secret = tmp_path / "users", tmp_path / "secret"
    subprocess.run(
        [require_program("mosquitto_passwd"), "-c", "-b", users, "kalmq", "right-word"], check=True
    )
    secret.write_text("wrong-word\n")
    broker = mosquitto(f"allow_anonymous false\npassword_file {users}")
    login = {"username": "kalmq", "password_file": str(secret)}
    daemon = run_daemon(broker, carts(mqtt=login), thread=True, wait=False)
    wait_until(lambda: b"Check mqtt.username and the password" in daemon.get("/readyz")[1], COMPILE_TIMEOUT_S)
    assert daemon.metric("kalmq_mqtt_faults_total", reason="credentials") >= 1
    assert (daemon.metric("kalmq_ready"), daemon.get("/healthz")[0]) == (0, 200)
    shown = b"".join(daemon.get(path)[1] for path in ("/readyz", "/metrics", "/api/status")).decode()
    secret.write_bytes(b"\xef\xbb\xbfright-word\r\n")
    daemon.wait_ready()
    assert "Cannot connect" in caplog.text
    assert "-word" not in shown + caplog.text


@pytest.mark.slow
def test_a_backlog_beyond_the_inbox_is_fused_whole(mosquitto, run_daemon):
    broker, messages = mosquitto(), drive(20, 300)
    daemon = run_daemon(broker, carts(limits={"queue_messages": 600}), thread=True)
    daemon.stop()
    publish(broker, messages)
    with Consumer(broker) as consumer:
        daemon.start()
        assert consumer.settle(uninterrupted(carts(), messages)) < 1e-9
        assert consumer.contradictions == 0


def test_a_restart_ends_the_subscriptions_of_the_old_configuration(mosquitto, run_daemon):
    broker, config = mosquitto(), carts()
    daemon = run_daemon(broker, config, thread=True)
    daemon.stop()
    config["filters"]["carts"]["sensors"]["motor"]["topic"] = "motors/{device}"
    daemon.configure(config)
    daemon.start()
    publish(broker, [("carts/a/motor", "{}"), ("motors/a", {"ts": time.time(), "push": 1})])
    counted(daemon, 1, sensor="motor")
    assert daemon.metric("kalmq_mqtt_unmatched_total") == 0
    assert daemon.metric("kalmq_mqtt_received_total", subscription="motors/+") == 1


def test_a_session_that_was_lost_while_the_daemon_was_down_is_reported(mosquitto, run_daemon):
    broker = mosquitto()
    daemon = run_daemon(broker, carts(), thread=True)
    for loses_it in (False, True):
        daemon.stop()
        if loses_it:
            broker.restart()
        daemon.start()
        assert daemon.metric("kalmq_mqtt_faults_total", reason="session_lost") == loses_it


def test_the_longest_hold_of_the_loop_is_measured(broker, run_daemon):
    daemon = run_daemon(broker, carts(), thread=True)
    daemon.daemon.ask(lambda shard: time.sleep(0.3))
    wait_until(lambda: daemon.metric("kalmq_loop_longest_hold_seconds") >= 0.3)
    assert daemon.metric("kalmq_loop_hold_seconds_sum") >= 0.3


def test_a_device_is_shown_and_reset_while_the_daemon_runs(broker, run_daemon):
    daemon, now = run_daemon(broker, carts(), thread=True), time.time()
    publish(broker, [fix("007", now, 3.0), fix("other", now)])
    counted(daemon, 2)

    def command(verb):
        return CliRunner().invoke(app, ["device", verb, str(daemon.config_path), "007"])

    [shown] = json.loads(command("show").stdout)
    assert shown["estimate"]["state"]["x"] == pytest.approx(3.0)
    assert shown["sensors"]["fix"]["verdict"] == "warming_up"
    assert "is reset" in command("reset").stderr
    assert daemon.metric("kalmq_devices") == 1
    assert command("show").exit_code == 1


def test_the_embedded_broker_serves_the_daemon_and_its_sensors(run_daemon):
    broker = Address("127.0.0.1", free_port())
    run_daemon(f"embedded://{broker.host}:{broker.port}", carts(), thread=True)
    with Listener(broker) as heard:
        publish(broker, [fix("a", time.time(), 4.0)])
        assert heard.json(1)[0]["state"]["x"] == pytest.approx(4.0)


@pytest.mark.slow
def test_the_process_reloads_on_sighup_refuses_a_twin_and_exits_cleanly_on_sigterm(broker, run_daemon):
    config, now = carts(log={"format": "json"}), time.time()
    daemon = run_daemon(broker, config)
    with (
        Listener(broker) as before,
        Listener(broker, "moved/#") as after,
        Listener(broker, "kalmq/+/status") as status,
    ):
        publish(broker, [fix("a", now - 2)])
        daemon.config_path.write_text("filters: [")
        daemon.reload()
        wait_until(lambda: daemon.metric("kalmq_config_reloads_total", result="failed"))
        publish(broker, [fix("a", now - 1)])
        last = before.json(2)[-1]
        assert (daemon.ready, daemon.metric("kalmq_config_valid")) == (True, 0)

        config["filters"]["carts"]["publish"] = {"topic": "moved/{device}"}
        config["filters"]["carts"]["sensors"]["fix"]["fields"]["x"]["std"] = 0.01
        daemon.configure(config)
        daemon.reload()
        wait_until(lambda: daemon.metric("kalmq_config_reloads_total", result="ok"))
        publish(broker, [fix("a", now)])
        moved, *again = wait_until(lambda: [one for one in after.json() if one["seq"] > last["seq"]])
        # A reload repeats the newest estimate, which may by then be this one.
        assert all(one == moved for one in again)
        assert moved["seq"] == last["seq"] + 1
        assert moved["std"]["x"] < 0.011

        twin = subprocess.run([sys.executable, "-m", "kalmq", "run", daemon.config_path], capture_output=True)
        assert (twin.returncode, b"in use by another kalmq" in twin.stderr) == (1, True)
        assert daemon.stop() == 0
        assert status.wait(2)[-1][1] == b"offline"
    lines = [json.loads(line) for line in daemon.log().splitlines()]
    assert any(
        "kalmq.yaml:1: not valid YAML" in line["message"] for line in lines if line["level"] == "error"
    )


@pytest.mark.slow
def test_it_never_holds_the_compilers_or_the_scientific_libraries(broker, run_daemon, tmp_path):
    """Not even in a first start, with kernels and a model to compile and a unit to look up."""
    settings = carts()
    settings["filters"]["carts"]["sensors"]["fix"]["fields"]["x"] |= {"unit": "furlong", "to": "m"}
    daemon = run_daemon(
        broker, settings, wrapper=["env", "PYTHONPROFILEIMPORTTIME=1", f"KALMQ_CACHE={tmp_path}/cache"]
    )
    publish(broker, drive(2, 50))
    counted(daemon, 100)
    assert "Compiling the model" in daemon.log()
    imported = {line.rpartition("|")[2].strip() for line in daemon.log().splitlines()}
    assert imported & {"numpy", "scipy", "sympy", "pint", "llvmlite.binding", "llvmlite.ir"} == {"numpy"}
