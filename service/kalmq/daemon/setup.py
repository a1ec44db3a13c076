"""A configuration made ready to run: checked in full, and on request compiled."""

import logging
from collections.abc import Mapping

from kalmq.config.errors import SettingError
from kalmq.config.schema import Config
from kalmq.models.resolve import resolve
from kalmq.shard.intake import Intake
from kalmq.shard.lane import Lane
from kalmq.store.opening import check_store_url
from kalmq.transport.dial import check_files

log = logging.getLogger(__name__)


class Setup:
    """Making one raises `ConfigError`. It touches nothing that runs, so a reload can do it on the side."""

    def __init__(self, config: Config) -> None:
        self.config = config
        self.specs = resolve(config)
        self.intake = Intake(config, self.specs)
        try:
            check_store_url(config.store)
            check_files(config.mqtt)
            self.token = config.http.read_token()
        except SettingError as error:
            raise config.source.error(error.location, error.message) from None

    def warn(self) -> None:
        for line in self.intake.decoder.warnings:
            log.warning("%s", line)

    def lanes(self, running: Mapping[str, Lane]) -> dict[str, Lane]:
        """A lane for each filter: the running one if nothing about it has changed, else an empty one."""
        limits = self.config.limits
        same = {
            name: lane
            for name, lane in running.items()
            if (lane.spec, lane.limits) == (self.specs.get(name), limits)
        }
        return {name: same.get(name) or Lane(spec, limits) for name, spec in self.specs.items()}
