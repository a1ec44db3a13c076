"""The topic for messages from a file that has none."""

import re
from collections.abc import Iterable

from kalmq.files.options import FileError, excerpt
from kalmq.payloads.messages import BadMessage, Reason
from kalmq.payloads.paths import Document, Path
from kalmq.payloads.scalars import to_text

_FIELD = re.compile(r"\{([^{}]+?)#?\}")


def missing_column(table: str, name: str, columns: Iterable[str]) -> FileError:
    return FileError(
        f'{table}: there is no column "{name}" to put in the topic. '
        f"The columns are: {excerpt(', '.join(columns))}. "
        "Give the topic with --topic, in which {name} stands for a column."
    )


class TopicTemplate:
    """A topic in which `{name}` stands for that column or payload field."""

    def __init__(self, text: str, *, given: bool) -> None:
        """With `given`, the user wrote it as --topic. Otherwise it is the sensors' own."""
        self.text = "/".join("any" if level in ("+", "#") else level for level in text.split("/"))
        self.given = given
        try:
            self.paths = {name: Path(name) for name in _FIELD.findall(text)}
        except ValueError as error:
            raise FileError(f"--topic: {error}.") from None

    def fill(self, document: Document) -> str:
        """Raises `BadMessage`."""
        if not self.paths:
            return self.text
        return _FIELD.sub(lambda found: self._value(found[1], document), self.text)

    def _value(self, name: str, document: Document) -> str:
        text = to_text(self.paths[name].get(document))
        if not text:
            remedy = "" if self.given else ". Give the topic with --topic"
            raise BadMessage(
                Reason.BAD_DEVICE, f'there is no "{name}" to put in the topic {self.text}{remedy}'
            )
        return text
