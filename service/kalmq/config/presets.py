"""The commented configurations that ship with kalmq."""

from pathlib import Path
from typing import NamedTuple

from kalmq.config.errors import ConfigError, suggest

FAMILIES = ("systems", "models")

_FOLDER = Path(__file__).parent.parent / "presets"


class Preset(NamedTuple):
    name: str
    family: str
    text: str

    @property
    def description(self) -> str:
        """The comment on its first line."""
        return self.text.partition("\n")[0].lstrip("# ")


def presets() -> dict[str, Preset]:
    return {
        path.stem: Preset(path.stem, family, path.read_text(encoding="utf-8"))
        for family in FAMILIES
        for path in sorted((_FOLDER / family).glob("*.yaml"))
    }


def preset(name: str) -> Preset:
    """Raises `ConfigError`."""
    known = presets()
    key = name.lower().replace("-", "_")
    if key not in known:
        raise ConfigError(f'There is no preset "{name}". {suggest(key, known)}')
    return known[key]
