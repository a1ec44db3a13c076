"""The messages of an MCAP file, in the order in which they were logged. Those of ROS 2 become JSON."""

import io
from collections.abc import Callable, Iterator
from contextlib import redirect_stderr, redirect_stdout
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
    decoders: dict[int, Callable[[bytes], Any] | None] = {}
    with reading("MCAP", "Try: mcap recover FILE -o OUT", problems):
        messages = make_reader(file, validate_crcs=True).iter_messages()
        for number, (schema, channel, message) in enumerate(messages, 1):
            if channel.id not in decoders:
                decoders[channel.id] = _decoder(ros, schema, channel, problems)
            if decode := decoders[channel.id]:
                seconds = message.log_time / 1e9
                yield number, {"topic": channel.topic, "payload": decode(message.data), "received": seconds}


def _decoder(ros: Any, schema: Any, channel: Any, problems: Problems) -> Callable[[bytes], Any] | None:
    """None for a channel that cannot be read, which is no reason to lose the others."""
    if channel.message_encoding in _AS_THEY_ARE:
        return bytes
    try:
        # The library prints the line of a schema that it does not understand.
        with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):
            decode = ros.decoder_for(channel.message_encoding, schema)
        why = f"kalmq does not read {excerpt(channel.message_encoding)} messages"
    except Exception:  # Its parser raises classes of its own, from a private module.
        decode, why = None, f"its schema, {excerpt(schema.name)}, is not that of a plain message"
    if decode is None:
        problems.note(f"{excerpt(channel.topic)} is left out: {why}.")
        return None
    return lambda data: _plain(decode(data))


def _plain(value: Any) -> Any:
    """A stamp becomes seconds. Bytes, as of an image, hold no readings."""
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if (names := getattr(value, "__slots__", None)) is None:
        return None if isinstance(value, bytes) else value
    if list(names) == ["sec", "nanosec"]:
        return value.sec + value.nanosec / 1e9
    return {name: _plain(getattr(value, name)) for name in names}
