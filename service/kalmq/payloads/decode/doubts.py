"""Topics that are valid, but probably not what was meant."""

from collections.abc import Iterator, Sequence

from kalmq.payloads.decode.selection import DEFAULT_DEVICE
from kalmq.payloads.decode.sensor import SensorReader
from kalmq.payloads.topics import star_hint


def doubts_about(reader: SensorReader, readers: Sequence[SensorReader]) -> Iterator[str]:
    """`readers` are all of the configuration's."""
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
    elif strangers := _never_met(reader, [other for other in readers if other.filter == reader.filter]):
        device = config.device.id or DEFAULT_DEVICE
        yield (
            f'the sensor {reader.name} reports only for the device "{device}", so it never meets the other '
            f"devices of {', '.join(strangers)}. A reading is not shared between devices: publish it for "
            "each, on a topic with {device}."
        )


def _never_met(reader: SensorReader, siblings: Sequence[SensorReader]) -> list[str]:
    """For a sensor of one fixed device: the sensors of its filter that report for other devices."""
    own_id = reader.config.device.id
    measures = any(field.sets is None for field in reader.config.fields.values())
    # A further measurement of one device, named on purpose, is no mistake. An input that the rest lack is.
    if reader.namer.parts or (own_id and measures):
        return []
    return [other.name for other in siblings if _has_other_devices(other, own_id or DEFAULT_DEVICE)]


def _has_other_devices(reader: SensorReader, device: str) -> bool:
    options = reader.config.device
    if not reader.namer.parts:
        return device == DEFAULT_DEVICE and options.id not in (None, device)
    return options.only is None or {options.rename.get(name, name) for name in options.only} != {device}
