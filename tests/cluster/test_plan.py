from pathlib import Path

import pytest

from kalmq.cluster.coordinator import Coordinator
from kalmq.cluster.plan import Seat, Wishes, for_actors, partitions_of, seats, why_one_ingress
from kalmq.config.errors import ConfigError
from kalmq.config.loader import validate_config
from tests.support.carts import carts


@pytest.mark.parametrize("shards", [1, 2, 3, 7, 256])
def test_every_partition_has_one_shard(shards):
    assert sorted(part for shard in range(shards) for part in partitions_of(shard, shards)) == list(
        range(256)
    )


def test_ingresses_keep_their_ids_and_those_no_longer_wanted_come_back_to_leave():
    three = seats("site/a", 3, [])
    assert three == [Seat(name, "site_a") for name in ("site/a", "site/a-ingress-1", "site/a-ingress-2")]
    assert seats("site/a", 2, [seat.client_id for seat in three]) == [
        *three[:2],
        Seat("site/a-ingress-2", None, leaving=True),
    ]
    assert seats("site/a", 1, []) == [Seat("site/a", None)]


def test_input_that_depends_on_its_order_is_not_shared():
    sparkplug = carts()
    sparkplug["filters"]["carts"]["sensors"]["fix"]["format"] = "sparkplug"
    assert why_one_ingress(validate_config(carts()), can_share=True) is None
    assert "lateness" in why_one_ingress(validate_config(carts({"lateness": 0})), can_share=True)
    assert "Sparkplug" in why_one_ingress(validate_config(sparkplug), can_share=True)


def test_actors_get_absolute_paths_and_not_the_http_token():
    mqtt = {"url": "mqtts://me@broker", "password_file": "secret", "tls": {"ca_file": "ca.pem"}}
    settings = carts(mqtt=mqtt, http={"token": "hunter2"}, store="sqlite:///a.db?sync=full")
    config, here = for_actors(validate_config(settings)), Path.cwd()
    assert (config.mqtt.password_file, config.mqtt.tls.ca_file) == (here / "secret", here / "ca.pem")
    assert (config.store, config.http.token) == (f"sqlite:///{here}/a.db?sync=full", None)


def test_a_store_in_memory_is_refused():
    with pytest.raises(ConfigError, match="share their store"):
        Coordinator(validate_config(carts(store="memory")), Wishes(2, 1))
