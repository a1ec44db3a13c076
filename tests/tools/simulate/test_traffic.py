"""Simulated messages, read back by the decoder."""

from pathlib import Path

import numpy as np
import pytest

import kalmq
from kalmq.config.loader import load_config, parse_config
from kalmq.models.resolve import resolve
from kalmq.payloads.decode.decoder import Decoder
from kalmq.payloads.messages import Messages
from kalmq.tools.simulate import Plan, simulate
from kalmq.tools.simulate.plan import SimulationError
from kalmq.tools.simulate.request import Request, make_plans
from kalmq.tools.simulate.traffic import Traffic

PRESETS = sorted((Path(kalmq.__file__).parent / "presets").glob("*/*.yaml"))

ROOMS = """
filters:
  heat: &heat
    model: {states: {t: {noise: 0.1}}}
    sensors: {air: {topic: "rooms/{device}", time: ts, fields: {celsius: {measures: t, std: 1}}}}
  heat_again: *heat
  damp:
    model: {states: {h: {noise: 0.1}}}
    sensors:
      wall:
        topic: rooms/{device}
        device: {only: ["0x1", "0x2"], rename: {"0x1": cellar}}
        fields: {humidity: {measures: h, std: 1}}
  outside:
    model: {states: {t: {noise: 0.1}}}
    sensors: {roof: {topic: roof, fields: {celsius: {measures: t, std: 1}}}}
"""


@pytest.mark.parametrize("path", PRESETS, ids=lambda path: path.stem)
def test_every_presets_messages_decode_to_the_readings_that_were_drawn(path):
    config = load_config(path)
    specs = resolve(config)
    for spec, plan in make_plans(specs, Request(devices=2), Plan(late=0.2, duplicates=0.1)):
        duration = 6 * (spec.config.model.step or 1)
        traffic, messages = Traffic([(spec, plan)]), Messages()
        for sent in traffic.advance(duration) + traffic.finish():
            messages.add(sent.topic, sent.payload, sent.received, False)
        decoded = Decoder(config, {spec.name: spec}).decode(messages)
        assert [each for each in decoded.rejections if each.outcome.name == "INVALID"] == []
        found, drawn = decoded.readings[spec.name], simulate(spec, plan, duration).readings
        assert found.devices == drawn.devices
        np.testing.assert_array_equal(found.sensor, drawn.sensor)
        np.testing.assert_allclose(found.values, drawn.values, rtol=1e-9, atol=1e-12)
        assert np.abs(found.time - drawn.time).max() <= 10**9


def test_each_filter_gets_ids_that_it_accepts_and_shared_values_are_drawn_once():
    plans = make_plans(resolve(parse_config(ROOMS)), Request(devices=3), Plan())
    ids = {spec.name: plan.ids for spec, plan in plans}
    assert ids == {"heat": ["sim-0", "sim-1", "sim-2"], "damp": ["cellar", "0x2"], "outside": ["default"]}
    assert len({plan.seed for _, plan in plans}) == 3


def test_options_reach_the_filters_that_have_their_names():
    request = Request(
        2, ["2Hz", "wall=5m"], ["t=-5..-9", "h=50"], ["cellar:wall:bias=-2@1m", "sim-1:air:stuck"]
    )
    heat, damp, _ = (plan for _, plan in make_plans(resolve(parse_config(ROOMS)), request, Plan()))
    assert (heat.rate, heat.rates, heat.values) == (2, {}, {"t": (-9, -5)})
    assert (damp.rates, damp.values) == ({"wall": 1 / 300}, {"h": (50, 50)})
    assert [(fault.devices, fault.stuck) for fault in heat.faults] == [([1], True)]
    assert [(fault.devices, fault.bias, fault.start) for fault in damp.faults] == [([0], -2, 60)]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rates": ["wal=1"]}, '--rate: unknown name "wal". Did you mean "wall"'),
        ({"rates": ["0"]}, "out of range"),
        ({"rates": ["0s"]}, "out of range"),
        ({"rates": ["nan"]}, "not a number"),
        ({"values": ["7"]}, "has no name"),
        ({"values": ["t=1..x"]}, '"x" is not a number'),
        ({"faults": ["sim-0:air:broken"]}, "The kinds are"),
        ({"faults": ["sim-9:air:stuck"]}, 'unknown name "sim-9"'),
        ({"only": "heet"}, 'Did you mean "heat"'),
    ],
)
def test_bad_option_is_named(options, message):
    with pytest.raises(SimulationError, match=message):
        make_plans(resolve(parse_config(ROOMS)), Request(2, **options), Plan())


def test_long_run_comes_in_bounded_pieces_in_arrival_order():
    plans = make_plans(resolve(parse_config(ROOMS)), Request(300, only="heat"), Plan(late=0.3))
    pieces = list(Traffic(plans).instalments(100))
    arrivals = [sent.received for piece in pieces for sent in piece]
    assert len(arrivals) == 30_000
    assert arrivals == sorted(arrivals)
    assert max(map(len, pieces)) <= 20_000
