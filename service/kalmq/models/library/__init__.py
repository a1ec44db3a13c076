"""Ready-made models and sensors: ordinary equations, kept as templates in `models/` and `sensors/`."""

from kalmq.models.library.entries import Entry, Option, entry, entry_names
from kalmq.models.library.expansion import expand, noise_settings

__all__ = ["Entry", "Option", "entry", "entry_names", "expand", "noise_settings"]
