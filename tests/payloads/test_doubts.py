import pytest

from tests.payloads.test_lone import decoder_of
from tests.support.carts import carts


def warnings(**changes):
    settings = carts()
    for name, change in changes.items():
        settings["filters"]["carts"]["sensors"][name] |= change
    return decoder_of(settings).warnings


@pytest.mark.parametrize(
    "changes",
    [
        {"motor": {"topic": "motor"}},
        {"motor": {"topic": "motor", "device": {"id": "yard"}}},
        {"motor": {"topic": "motor"}, "fix": {"topic": "fix", "device": {"id": "a"}}},
        {"motor": {"topic": "motor"}, "fix": {"topic": "fix", "device": "name"}},
    ],
)
def test_a_sensor_that_never_meets_the_other_sensors_devices_draws_a_warning(changes):
    [warning] = warnings(**changes)
    assert "the sensor motor" in warning
    assert "never meets the other devices of fix" in warning


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"motor": {"topic": "motor"}, "fix": {"topic": "fix"}},
        {"fix": {"topic": "fix", "device": {"id": "a"}}},
        {"motor": {"topic": "motor", "device": {"id": "a"}}, "fix": {"device": {"only": ["a"]}}},
    ],
)
def test_sensors_that_meet_draw_none(changes):
    assert warnings(**changes) == []
