"""Home Assistant's core with its MQTT integration, and nothing else. It runs in an environment of its own.

    python core.py FOLDER BROKER_PORT HTTP_PORT

It prints a line of JSON for each change of a state.
"""

import asyncio
import json
import logging
import sys
from types import MappingProxyType

from homeassistant import bootstrap, config_entries, core, loader
from homeassistant.auth import auth_manager_from_config
from homeassistant.setup import async_setup_component


@core.callback
def show(event):
    if state := event.data["new_state"]:
        print(json.dumps({"entity": state.entity_id, "state": state.state, **state.attributes}), flush=True)


async def main(folder, broker_port, http_port):
    logging.basicConfig(level=logging.WARNING)
    hass = core.HomeAssistant(folder)
    hass.config.skip_pip = True
    loader.async_setup(hass)
    hass.config_entries = config_entries.ConfigEntries(hass, {})
    await bootstrap.async_load_base_functionality(hass)
    hass.auth = await auth_manager_from_config(hass, [], [])
    hass.bus.async_listen("state_changed", show)
    settings = {"http": {"server_host": "127.0.0.1", "server_port": int(http_port)}}
    for component in ("homeassistant", "http", "mqtt"):
        assert await async_setup_component(hass, component, settings), component
    entry = config_entries.ConfigEntry(
        domain="mqtt",
        title="broker",
        data={"broker": "127.0.0.1", "port": int(broker_port), "protocol": "5"},
        options={},
        source="user",
        version=2,
        minor_version=1,
        unique_id=None,
        discovery_keys=MappingProxyType({}),
        subentries_data=None,
    )
    await hass.config_entries.async_add(entry)
    assert entry.state is config_entries.ConfigEntryState.LOADED
    await hass.async_start()
    await asyncio.Event().wait()


if __name__ == "__main__":
    asyncio.run(main(*sys.argv[1:]))
