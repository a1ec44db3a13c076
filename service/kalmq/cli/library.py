"""`kalmq library`."""

from typing import Annotated

import typer

from kalmq.config.errors import ConfigError, suggest


def library(
    name: Annotated[str | None, typer.Argument(metavar="[NAME]", help="Leave it out to list them.")] = None,
) -> None:
    """Show the options of a model or a sensor that `use:` can name."""
    from kalmq.models.library.entries import Family, entry, entry_names
    from kalmq.replay.tables import paragraph, table

    families: tuple[Family, ...] = ("models", "sensors")
    entries = {key: entry(family, key) for family in families for key in entry_names(family)}
    if name is None:
        for family in families:
            print(
                *table([family.capitalize(), ""], [[k, entries[k].description] for k in entry_names(family)]),
                "",
                sep="\n",
            )
        return
    if name not in entries:
        raise ConfigError(f'The library has no "{name}". {suggest(name, entries)}')
    print(f"{name}: {entries[name].description}")
    if entries[name].geographic:
        print('With "geographic: true" it moves in latitude and longitude.')
    for key, option in entries[name].options.items():
        default = "" if option.default is None else f" (default: {str(option.default).replace(chr(39), '')})"
        print(f"\n{key}{' (required)' if option.required else default}", *paragraph(option.help), sep="\n")
