import logging

from kalmq.throttle import Throttle, quote


def test_one_line_of_a_kind_passes_per_interval_and_counts_the_rest(caplog):
    now = [0.0]
    throttle = Throttle(logging.getLogger("test"), 60, lambda: now[0])
    for _ in range(1000):
        throttle.log("a", lambda: "first")
    throttle.log("b", lambda: "other")
    now[0] = 61
    throttle.log("a", lambda: "again")
    assert caplog.messages == ["first", "other", "again (999 more like this)"]


def test_endless_kinds_share_one_allowance(caplog):
    throttle = Throttle(logging.getLogger("test"))
    for kind in range(5000):
        throttle.log(kind, lambda: "line")
    assert len(caplog.messages) == 1001


def test_quoted_text_cannot_break_a_line_or_steer_a_terminal():
    assert quote('a"\n\x1b[2J\u2028\u202e') == r'"a\"\n\u001b[2J\u2028\u202e"'
    assert quote("kjøkken") == '"kjøkken"'
    assert quote(b"x" * 1000, 5) == '"xxxxx..."'
