"""The demo's fleet, and what goes wrong in it."""

from pathlib import Path

from kalmq.config.loader import parse_yaml, validate_config
from kalmq.config.schema import Config
from kalmq.tools.simulate.plan import Fault, Plan

CONFIG_FILE = Path(__file__).with_name("rovers.yaml")
FILTER = "rovers"

FAULTS = {
    "gps 12 times as noisy at 20 s": Fault("gps", [2], start=20, noise=12),
    "gps always 3 m off": Fault("gps", [3], bias=1.8),
    "gps freezes at 10 s": Fault("gps", [4], start=10, stuck=True),
    "beacon stops at 15 s": Fault("beacon", [5], start=15, silent=True),
}
"""A sensor that has always been off is as well as ever. Only the fit shows it."""


def configuration(broker_url: str, http_port: int) -> Config:
    data, source = parse_yaml(CONFIG_FILE.read_text(encoding="utf-8"), name=str(CONFIG_FILE))
    data["mqtt"] = {"url": broker_url, "protocol": "3.1.1"}
    data["http"] = {"listen": f"127.0.0.1:{http_port}"}
    return validate_config(data, source)


def plan(devices: int, seed: int) -> Plan:
    return Plan(
        devices=[f"rover-{number + 1}" for number in range(devices)],
        rates={"odometry": 4, "gps": 3, "beacon": 3, "compass": 2},
        seed=seed,
        late=0.15,
        delay=3,
        duplicates=0.03,
        outliers=0.004,
        outlier_size=(5, 8),
        values={"x": (-15, 15), "y": (-15, 15), "speed": (0.8, 1.6), "turn": (0.02, 0.22)},
        faults=list(FAULTS.values()),
    )
