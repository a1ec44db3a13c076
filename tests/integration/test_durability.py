"""Short seeded versions of the runs in tests/benchmarks/durability."""

import sys

import pytest

from tests.benchmarks.durability import brokers, hostile, kills
from tests.support.daemon import DaemonThread
from tests.support.needs import require_program

pytestmark = pytest.mark.slow


def test_kills_and_a_broker_restart_leave_the_estimates_of_an_uninterrupted_replay(tmp_path):
    require_program("mosquitto")
    figures = kills.run(tmp_path, devices=10, each=300, kills=3, restarts=1, seed=2)
    assert kills.passed(figures), figures


@pytest.mark.skipif(sys.platform != "linux", reason="the memory cap is Linux's")
def test_bad_messages_are_all_counted_and_change_no_good_estimate(tmp_path):
    require_program("mosquitto")
    figures = hostile.run(tmp_path, devices=5, each=100, bad=3000, seed=1)
    assert hostile.passed(figures), figures
    assert figures["outcomes"]["invalid"] > 1000


def test_it_fuses_through_nats_and_gets_what_came_while_it_was_down(tmp_path):
    require_program("nats-server")
    figures = brokers.run(tmp_path, "nats", devices=3, each=40, kind=DaemonThread)
    assert brokers.passed(figures), figures
