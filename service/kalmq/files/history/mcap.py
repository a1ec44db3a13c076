"""The messages of an MCAP file, in the order in which they were logged. Those of ROS 2 become JSON."""

from collections.abc import Iterator
from typing import Any, BinaryIO

from kalmq.files.history.rows import Row, reading
from kalmq.files.options import Problems, excerpt, missing_extra

_AS_THEY_ARE = ("json", "cbor", "msgpack", "")


def read_mcap(file: BinaryIO, problems: Problems) -> Iterator[Row]:
    try:
        from mcap.reader import make_reader
        from mcap_ros2.decoder import DecoderFactory
    except ImportError:
        raise missing_extra("mcap", f"{problems.name}: reading MCAP") from None
    ros = DecoderFactory()
    with reading("MCAP", "Try: mcap recover FILE -o OUT", problems):
        messages = make_reader(file, validate_crcs=True).iter_messages()
        for number, (schema, channel, message) in enumerate(messages, 1):
            if channel.message_encoding in _AS_THEY_ARE:
                payload = message.data
            elif decode := ros.decoder_for(channel.message_encoding, schema):
                payload = _plain(decode(message.data))
            else:
                encoding = excerpt(channel.message_encoding)
                problems.note(
                    f"{excerpt(channel.topic)} is left out: kalmq does not read {encoding} messages."
                )
                continue
            seconds = message.log_time / 1e9
            yield number, {"topic": channel.topic, "payload": payload, "received": seconds}


def _plain(value: Any) -> Any:
    """A stamp becomes seconds. Bytes, as of an image, hold no readings."""
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if (names := getattr(value, "__slots__", None)) is None:
        return None if isinstance(value, bytes) else value
    if list(names) == ["sec", "nanosec"]:
        return value.sec + value.nanosec / 1e9
    return {name: _plain(getattr(value, name)) for name in names}
