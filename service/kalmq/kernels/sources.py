"""Fingerprints that change whenever the code to be compiled does."""

import hashlib
import re
from functools import cache
from pathlib import Path

_ROOT = Path(__file__).parents[2]

_texts: dict[str, bytes] = {}
"""Each file that a fingerprint covers, as it was when this process first read it."""


class Upgraded(OSError):
    """The package's files are no longer those that this process has loaded."""


@cache
def _read(file: str) -> tuple[bytes, list[str]]:
    text = _texts[file] = Path(file).read_bytes()
    # What is imported from a package may itself be a module.
    imports = re.findall(r"from (kalmq[.\w]+) import (\w*)", text.decode())
    modules = [module for home, name in imports for module in (home, f"{home}.{name}")]
    return text, [str(path) for name in modules if (path := _ROOT / f"{name.replace('.', '/')}.py").exists()]


def text_of(file: str) -> str:
    """As it was when its digest was taken."""
    return _read(file)[0].decode()


def require_unchanged() -> None:
    """Code that is compiled from other files would not fit the structures that this process holds."""
    for file, text in list(_texts.items()):
        if not Path(file).exists() or Path(file).read_bytes() != text:
            raise Upgraded(f"{file} has changed since kalmq started, as in an upgrade. Start kalmq again.")


@cache
def digest(file: str) -> str:
    """Of a file, of the compiler, and of all that they import from kalmq."""
    files = [file, *(str(Path(__file__).with_name(name)) for name in ("cache.py", "compiler.py"))]
    for reached in files:
        files += [other for other in dict.fromkeys(_read(reached)[1]) if other not in files]
    return hashlib.sha256(b"".join(_read(reached)[0] for reached in files)).hexdigest()
