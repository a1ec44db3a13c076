"""python -m tests.benchmarks.accuracy DATA [CASE ...]"""

import argparse
import sys
from pathlib import Path

from tests.benchmarks.accuracy import answers, cases, health, inertial, live, newcomer, sensors, signals

CASES = {
    "newcomer": newcomer.table,
    "ble-halves": newcomer.ble_halves,
    "signals": signals.known_truths,
    "sensors": sensors.spikes,
    "health": health.conditions,
    "fences": answers.fences,
    "rooms": answers.rooms,
    "forecasts": answers.forecasts,
    "batteries": answers.batteries,
    "uwb-outdoor": cases.uwb_outdoor,
    "uwb-indoor": cases.uwb_indoor,
    "drive-highway": cases.drive_highway,
    "ble": cases.ble,
    "motes": cases.motes,
    "lidar-radar": cases.lidar_radar,
    "mobile-delays": live.through_mosquitto,
    "attitude": inertial.attitude,
    "quadrotor": inertial.drones,
    "navigation": inertial.navigation,
    "inertial-cost": inertial.cost,
    "inertial-live": inertial.through_mosquitto,
}
FOLDERS = {"health": "sensors", "forecasts": "sensors", "rooms": "ble-flat", "ble-halves": "ble"}
FOLDERS |= dict.fromkeys(("newcomer", "fences", "batteries"), "")
FOLDERS |= dict.fromkeys(("attitude", "navigation", "inertial-cost", "inertial-live"), "inertial")


def main() -> int:
    parser = argparse.ArgumentParser(description="Score kalmq on public recordings. Exits 1 on a miss.")
    parser.add_argument("data", type=Path, help="the folder that docs/accuracy.md describes")
    parser.add_argument("cases", nargs="*", help=f"any of {', '.join(CASES)}; by default all")
    arguments = parser.parse_args()
    chosen = arguments.cases or list(CASES)
    for name in chosen:
        if name not in CASES:
            parser.error(f'there is no case "{name}". Choose from: {", ".join(CASES)}')
        if not (folder := arguments.data / FOLDERS.get(name, name)).is_dir():
            parser.error(f"{folder} is missing. docs/accuracy.md says where to get it")
    print("| Recording | Figure | Value | Target | |\n|---|---|---|---|---|")
    misses = 0
    for name in chosen:
        for figure in CASES[name](arguments.data):
            bounds = (("≥", figure.least), ("≤", figure.limit))
            limit = ", ".join(f"{sign} {bound:.4g}" for sign, bound in bounds if bound is not None)
            verdict = "MISS" if figure.missed else "ok" if limit else ""
            value = f"{figure.value:.4g} {figure.unit}" if figure.unit else f"{figure.value:g}"
            print(f"| {name} | {figure.name} | {value} | {limit} | {verdict} |", flush=True)
            misses += figure.missed
    return 1 if misses else 0


if __name__ == "__main__":
    sys.exit(main())
