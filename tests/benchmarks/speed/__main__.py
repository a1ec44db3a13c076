"""python -m tests.benchmarks.speed [--rounds N] [PART …], on a quiet Linux machine with Mosquitto."""

import argparse

from tests.benchmarks.speed import broker, commands, engine, fairness, steady

PARTS = {
    part.__name__: part
    for part in (
        steady.steady,
        steady.general,
        steady.trickle,
        steady.idle,
        broker.throughput,
        engine.in_order,
        engine.rewinding,
        commands.replay,
        broker.latency,
        fairness.fairness,
        broker.scale,
        broker.zones,
        broker.learning,
        engine.backlog,
        commands.start,
        commands.restart,
        engine.estimators,
        engine.interpreted,
        broker.interpreted_daemon,
    )
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(PARTS)}; by default all")
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    if unknown := set(options.parts) - PARTS.keys():
        parser.error(f"no such part: {', '.join(sorted(unknown))}")
    print("| Work | kalmq | Compared with | Ratio |\n|---|---|---|---|")
    for name in options.parts or PARTS:
        for row in PARTS[name](options.rounds):
            print(f"| {' | '.join(row)} |", flush=True)


main()
