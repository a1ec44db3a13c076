"""Plain-text tables for the offline commands."""

import math
import textwrap
from collections.abc import Sequence

_WIDTH = 100


def table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> list[str]:
    """Indented lines with aligned columns."""
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    return [f"  {'   '.join(map(str.ljust, row, widths))}".rstrip() for row in (header, *rows)]


def paragraph(text: str) -> list[str]:
    return textwrap.wrap(text, _WIDTH, initial_indent="  ", subsequent_indent="  ", break_on_hyphens=False)


def figure(value: float | None, digits: int = 3) -> str:
    """A few significant digits, with an exponent only for the very large and the very small."""
    if value is None or not math.isfinite(value):
        return "-"
    return f"{float(f'{value:.{digits}g}') + 0.0:.{max(digits, 6)}g}"


def finite(value: float) -> float | None:
    """For JSON, which has no NaN or infinity."""
    return float(value) if math.isfinite(value) else None
