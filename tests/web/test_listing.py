"""Choosing a page of devices."""

import numpy as np
import pytest

from kalmq.diagnostics.condition import Condition
from kalmq.shard.health import Standings
from kalmq.web.api.listing import Wanted, choose


def standings(devices, scores=None, **conditions):
    numbers = np.array([Condition[conditions.get(device, "ok").upper()] for device in devices], np.uint8)
    return Standings(devices, numbers, 0 * numbers, np.array(scores or [0.0] * len(devices)))


def page(filters, search="", condition=None, whole=True, offset=0, limit=100):
    matches, rows = choose(filters, Wanted(search, condition, whole, offset, limit))
    return matches, [row.device for row in rows]


@pytest.mark.parametrize("search", ["kuche", "KÜCHE ", " küche"])
def test_search_overlooks_accents_case_and_spaces_and_puts_an_exact_match_first(search):
    rooms = [("f", "f", standings(["Außenküche", "Küche", "Bad"], Außenküche="stuck"))]
    assert page(rooms, search) == (2, ["Küche", "Außenküche"])


def test_a_condition_ranks_above_any_misfit_and_whole_devices_keep_the_order_of_their_names():
    vans = [("f", "f", standings(["v10", "v2", "dead", "v9"], [9.0, 0.1, 0.0, 0.7], dead="silent"))]
    assert page(vans, whole=False)[1] == ["dead", "v10", "v9", "v2"]
    assert page(vans)[1] == ["dead", "v2", "v9", "v10"]


def test_pages_of_whole_devices_hold_every_quantity_once():
    names = [f"room{number}" for number in range(203)]
    filters = [("g", "g.warmth", standings(names)), ("g", "g.damp", standings(names[::-1], room77="noisy"))]
    pages = [page(filters, offset=offset, limit=50) for offset in range(0, 203, 50)]
    assert {matches for matches, _ in pages} == {203}
    assert sorted(device for _, own in pages for device in own) == sorted(2 * names)
    assert all(own[::2] == own[1::2] for _, own in pages)
    assert page(filters, condition="noisy") == (1, ["room77", "room77"])
