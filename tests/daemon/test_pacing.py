"""How long the loop is held, on a clock that the tests set."""

import pytest

from kalmq.daemon.holds import Holds
from kalmq.shard.jobs import Job
from kalmq.shard.report import Report


def longest(holds):
    holds.report(report := Report())
    return report.values["loop_longest_hold_seconds",]


def test_a_hold_leaves_out_the_wait_and_shows_for_a_minute():
    holds = Holds(0.0)
    holds.turned(1.0, waited_s=0.75)
    for second in range(2, 80):
        holds.turned(second, waited_s=0.75 + 0.99 * (second - 1))
        if second == 61:
            assert longest(holds) == 0.25
    assert longest(holds) == pytest.approx(0.01)


def chunk_sizes(job, count, fixed_s, each_s):
    sizes = []
    job.start(sizes.append(len(chunk)) for chunk in job.chunks(list(range(count))))
    while job.step() or job.running:
        job.rest(0.0, fixed_s + each_s * sizes[-1])
    assert sum(sizes) == count
    return sizes


def test_steps_settle_at_five_milliseconds_and_the_next_round_starts_there():
    job = Job(share=0.1)
    assert chunk_sizes(job, 5000, 0.001, 20e-6)[-2] == pytest.approx(200, abs=5)
    assert chunk_sizes(job, 5000, 0.001, 20e-6)[0] == pytest.approx(200, abs=5)


def test_a_slow_machine_does_not_shrink_the_steps_to_single_devices():
    assert min(chunk_sizes(Job(share=0.1), 320, 0.02, 1e-4)) == 16
