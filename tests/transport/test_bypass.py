import pytest

from kalmq.transport import bypass as bypass_module
from kalmq.transport.bypass import Bypass
from tests.support.clients import Listener, publish
from tests.support.links import become_ready, numbered, open_link, payloads_of, pump


@pytest.mark.slow
@pytest.mark.parametrize("allowed", [True, False])
def test_a_backlog_beyond_the_inbox_is_echoed_whole_whether_or_not_the_bypass_may_publish(
    mosquitto, tmp_path, monkeypatch, caplog, allowed
):
    """Past the window, as at QoS 0 or from Mosquitto before 2.0.13, the inbox fills up."""
    monkeypatch.setattr(bypass_module, "_LINGER_S", 0.3)
    caplog.set_level("INFO", "kalmq")
    own = "#" if allowed else "out/%c"
    (tmp_path / "acl").write_text(f"topic in/#\ntopic read out/#\npattern write {own}\n")
    broker = mosquitto(f"max_inflight_messages 20\nacl_file {tmp_path / 'acl'}")
    sent = [(topic, payload.ljust(400)) for topic, payload in numbered(3000)]
    with (
        open_link(broker.url, limits={"queue_messages": 200}, status_topic=False) as link,
        Listener(broker, "out/#") as heard,
    ):
        become_ready(link)
        publish(broker, sent, qos=0 if allowed else 1)
        pump(link, lambda: link.inbox)
        bypass = Bypass(link)
        link.outbox.extend([("out/kalmq", b"first", 1, False)])
        link.flush()

        def echo():
            if link.inbox and not bypass.outbox.full and (bypass.outbox is not link.outbox or not allowed):
                batch = link.inbox.take(50, 1 << 20)
                bypass.complete(batch, [("out/kalmq", body, 1, False) for body in batch.messages.payloads])
            return len(set(heard.messages)) > len(sent) and bypass.outbox is link.outbox

        pump(link, echo, 60, through=bypass)
        assert list(dict.fromkeys(payloads_of(heard.messages))) == [b"first", *payloads_of(sent)]
        if allowed:
            assert "Publishing as kalmq-out" in caplog.text
            assert link.traffic.connections == 1
        bypass.close()
        pump(link, lambda: link.delivered and not link.problems())
