import pytest

from kalmq.config.loader import validate_config
from kalmq.models.resolve import resolve
from kalmq.payloads.encode.compose import Composer
from tests.support.decoding import Row, S, T, read, settings


@pytest.mark.parametrize(
    "sensor",
    [
        {"time": "meta.ts"},
        {"time": {"field": "ts", "unit": "ms"}, "latency": 2, "each": "samples", "format": "cbor"},
        {"time": {"field": ["d", "t"], "zone": "Asia/Tokyo"}, "format": "msgpack"},
        {"time": {"field": "ts", "format": "%d/%m/%Y %H:%M:%S.%f"}, "where": {"kind": "a", "n": {"min": 2}}},
        {"format": "senml", "topic": "t/#", "device": "bn"},
        {"format": "influx", "topic": "t/+", "device": "host", "where": {"measurement": "m"}},
        {"format": "sparkplug", "topic": "spBv1.0/g/+/{device#}"},
    ],
)
def test_a_composed_message_decodes_to_its_reading(sensor):
    data = settings(fields={"air.temp": {"unit": "degF", "to": "degC", "scale": 0.1}, "absent": {}}, **sensor)
    time = T * S + 250_000_000
    message = Composer(resolve(validate_config(data))["f"]).message(0, "r7", time, [21.5, float("nan")])
    assert read(data, message) == [Row("r7", time, [pytest.approx(21.5), None])]
