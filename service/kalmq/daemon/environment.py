"""The checks of a configuration that concern files and addresses, not filters."""

from kalmq.config.errors import SettingError
from kalmq.config.schema import Config
from kalmq.store.opening import check_store_url
from kalmq.transport.dial import check_files


def check_environment(config: Config) -> None:
    """Raises `ConfigError` for a bad store URL, or a password, token or certificate that cannot be read."""
    try:
        check_store_url(config.store)
        check_files(config.mqtt)
        config.http.read_token()
    except SettingError as error:
        raise config.source.error(error.location, error.message) from None
