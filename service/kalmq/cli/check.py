"""`kalmq check`."""

import logging
from pathlib import Path
from typing import Annotated

import typer

log = logging.getLogger(__name__)


def check(config: Annotated[Path, typer.Argument(help="The configuration file.")]) -> None:
    """Validate a configuration and compile its models. A fault gives its file, line and remedy."""
    from kalmq.config.loader import load_config
    from kalmq.daemon.setup import Setup
    from kalmq.engine.engine import Engine
    from kalmq.tools.analyze.observability import observability_warnings

    setup = Setup(settings := load_config(config))
    setup.warn()
    for spec in setup.specs.values():
        Engine(spec, settings.limits)
        for location, text in observability_warnings(spec):
            log.warning("%s", settings.source.describe(location, f"warning: {text}"))
    print(f"{config}: ok")
    for spec in setup.specs.values():
        sensors = ", ".join(sensor.name for sensor in spec.sensors)
        print(f"  {spec.name}: estimates {', '.join(spec.names)} from {sensors}")
        print(f"    publishes {spec.config.publish.topic.replace('{filter}', spec.name)}")
    print(f"  subscribes to {', '.join(setup.intake.subscriptions)}")
