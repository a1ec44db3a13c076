"""How a sensor's messages are found and decoded."""

from kalmq.config.base import Section


class ValueOptions(Section):
    """How one number is read from a payload."""

    path: str | None = None
    """Where it is, if that is not its own key."""
    unit: str | None = None
    to: str | None = None
    """The unit that the model uses."""


class MessageOptions(Section):
    """Which messages belong to a sensor, and where their device and time are."""

    topic: str
    time: str | None = None
    values: dict[str, ValueOptions] = {}  # noqa: RUF012
    """Options for the `msg.` values, by name."""
