from kalmq.cluster.totals import Totals
from kalmq.cluster.worker import Measured
from kalmq.shard.report import TIME_BUCKETS, Histogram, Report

FUSED, DEVICES, COMMITS = ("messages_total", "f", "s", "fused"), ("devices", "f"), ("commit_seconds",)
HOLDS = ("loop_hold_seconds",)


def shard(life, fused, devices=10, connected=1, busy_s=0.0):
    values = {FUSED: fused, DEVICES: devices, ("mqtt_connected",): connected}
    values |= {("mqtt_connections_total",): 1, ("store_writable",): 1}
    histograms = {COMMITS: Histogram([1.0], [fused, 0]), HOLDS: Histogram(TIME_BUCKETS, total=busy_s)}
    return "shard", Measured(life, Report(values, histograms), 2.0, 100)


def test_counters_go_on_through_a_silence_and_a_restart_while_gauges_are_replaced():
    totals = Totals()
    assert totals.add_up({"a": shard("1", 100), "b": shard("1", 50)}).values[FUSED] == 150
    assert totals.add_up({"a": ("shard", None), "b": shard("1", 60)}).values[FUSED] == 160
    for _ in range(2):
        report = totals.add_up({"a": shard("2", 5, devices=11), "b": shard("1", 60)})
        assert (report.values[FUSED], report.histograms[COMMITS].counts) == (165, [165, 0])
        assert (report.values[DEVICES], report.values["cluster_cpu_seconds_total", "shard"]) == (21, 6.0)
    report = totals.add_up({})
    assert report.values[FUSED] == 165 and DEVICES not in report.values


def test_many_links_read_as_one():
    report = Totals().add_up({"a": shard("1", 0), "b": shard("1", 0), "c": shard("1", 0, connected=0)})
    names = ("mqtt_connected", "mqtt_connections_total", "store_writable")
    assert [report.values[name,] for name in names] == [0, 1, 1]


def test_the_loop_is_as_busy_as_the_busiest_actor_of_the_moment():
    totals = Totals()
    assert (
        totals.add_up({"a": shard("1", 0, busy_s=9), "b": shard("1", 0, busy_s=2)}).histograms[HOLDS].total
        == 9
    )
    assert (
        totals.add_up({"a": shard("1", 0, busy_s=10), "b": shard("1", 0, busy_s=7)}).histograms[HOLDS].total
        == 14
    )
