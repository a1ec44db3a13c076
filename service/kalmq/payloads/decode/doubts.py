"""Topics that are valid, but probably not what was meant."""

from collections.abc import Iterator

from kalmq.payloads.decode.sensor import SensorReader
from kalmq.payloads.topics import star_hint


def doubts_about(reader: SensorReader) -> Iterator[str]:
    config, pattern = reader.config, reader.pattern
    if hint := star_hint(pattern.text):
        yield f"{hint} Write {{device}} for the level that names the device."
    used = {lookup.level for lookup in reader.lookups}
    is_open = set(pattern.names) - used or {"+", "#"} & set(pattern.levels)
    if is_open and not (reader.namer.parts or config.device.id):
        yield (
            f'"{pattern.text}" has no {{device}}, so all topics that match it are fused into one device, '
            '"default". Write {device} for the level that names the device. If there is only one, name it: '
            "device: {id: NAME}."
        )
