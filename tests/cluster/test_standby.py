"""`kalmq run --standby` on PostgreSQL, with the first daemon on a host whose cable can be pulled."""

import contextlib
import time

import pytest

from tests.support.carts import carts, difference, drive, newest, uninterrupted
from tests.support.clients import Listener, publish
from tests.support.daemon import DaemonProcess
from tests.support.needs import wait_until

pytestmark = pytest.mark.ray


@pytest.mark.parametrize("fault", ["kill", "cut", "cut from the store alone"])
def test_a_standby_takes_over_and_the_first_never_writes_again(
    hosts, broker, postgres, tmp_path, report, fault
):
    remote = hosts[1]
    settings, messages = carts(store=postgres.new_database()), drive(5, 100)
    expected = uninterrupted(carts(), messages)
    first = DaemonProcess(tmp_path / "first", broker.shared_url, settings)
    second = DaemonProcess(tmp_path / "second", broker.shared_url, settings, flags=["--standby"])
    cut, mend = {
        "kill": ("link show", "link show"),
        "cut": ("link set cable down", "link set cable up"),
    }.get(fault) or [f"rule {verb} ipproto tcp dport {postgres.port} blackhole" for verb in ("add", "del")]
    with contextlib.ExitStack() as stack:
        stack.callback(second.kill)
        with remote.entered():
            stack.enter_context(first)
        second.start(wait=False)
        wait_until(lambda: b"On standby" in second.get("/readyz")[1], 60)
        heard = stack.enter_context(Listener(broker))
        publish(broker, messages[:250])
        heard.wait(100)
        remote.ip(cut)
        if fault == "kill":
            first.kill()
        began = time.monotonic()
        publish(broker, messages[250:400])
        second.wait_ready(120)
        report(f"After a {fault}, the standby was ready in {time.monotonic() - began:.1f} s.")
        wait_until(lambda: fault == "kill" or "Nothing is acknowledged" in first.log(), 60)
        remote.ip(mend)
        assert first.process.wait(90) != 0
        publish(broker, messages[400:])
        wait_until(lambda: len(found := newest(heard.json())) == 5 and difference(found, expected) < 1e-9, 60)
        assert second.metric("kalmq_mqtt_connections_total") == 1
