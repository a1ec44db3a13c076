"""python -m tests.benchmarks.tuning [verdicts | recovery | cost | uwb --data FOLDER]

Prints Markdown tables, and exits with 1 if a target is missed.
"""

import argparse
import itertools
import sys
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

from kalmq.diagnostics.verdict import LABELS
from kalmq.tools.simulate import simulate
from tests.benchmarks.tuning import recovery, verdicts
from tests.benchmarks.tuning.fleets import FLEETS


def row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def header(*cells: str) -> None:
    print()
    row(*cells)
    print("|" + "---|" * len(cells))


def confusion(options: argparse.Namespace) -> Iterator[bool]:
    labels = [label for label in LABELS if label != "warming_up"]
    # A nonlinear filter that rejects many readings is slow.
    sizes = [(fleet, options.devices // (5 if name == "rovers" else 1)) for name, fleet in FLEETS.items()]
    header("Planted", "Judged", *labels, "Fitting, worst fleet")
    for name, case in verdicts.CASES.items():
        recordings = [(fleet, verdicts.record(fleet, case, size)) for fleet, size in sizes]
        for whole in (False, True):
            counts = [verdicts.count_verdicts(fleet, case, *own, whole=whole) for fleet, own in recordings]
            total, share = sum(counts, Counter()), min(verdicts.fitting_share(case, own) for own in counts)
            cells = (f"**{total[own]}**" if own in case.fitting else total[own] or "" for own in labels)
            row("" if whole else name, "report" if whole else "live", *cells, f"{share:.1%}")
            yield case.target is None or share >= case.target


def simulated(options: argparse.Namespace) -> Iterator[bool]:
    header("Fleet", "Readings", "Starts", "Worst error", "With 1% outliers")
    for name, fleet in FLEETS.items():
        starts, worst = list(recovery.wrong_starts(fleet)), []
        for outliers in (0.0, 0.01):
            readings = simulate(fleet.spec(), fleet.plan(6, 0, outliers=outliers), 1000).readings
            worst.append(max(recovery.worst_error(fleet, readings, start) for start in starts))
        row(name, f"{len(readings):,}", len(starts), *(f"{error:.1%}" for error in worst))
        yield max(worst) <= 0.1


def cost(options: argparse.Namespace) -> Iterator[bool]:
    header("Fleet, 100,000 readings", "Values", "tune, CPU s", "replay, CPU s", "Ratio")
    for name, fleet in FLEETS.items():
        tune, replay = recovery.replays_per_tune(fleet, 100_000)
        row(name, len(fleet.truth), f"{tune:.1f}", f"{replay:.1f}", f"{tune / replay:.0f}")
        yield tune <= 100 * replay


def uwb(options: argparse.Namespace) -> Iterator[bool]:
    starts = list(itertools.product((recovery.WRONG, 1 / recovery.WRONG), repeat=2))
    names = (
        ", ".join(
            f"{key} {'×' if own > 1 else '÷'} 30" for key, own in zip(("noise", "std"), start, strict=True)
        )
        for start in starts
    )
    header("Recording", "Baseline", "Limit", *names)
    for name, baseline in recovery.BASELINES.items():
        found = [recovery.tuned_error(options.data, name, *start) for start in starts]
        row(name, *(f"{value:.3f} m" for value in (baseline, 1.15 * baseline, *found)))
        yield max(found) <= 1.15 * baseline


PARTS = {"verdicts": confusion, "recovery": simulated, "cost": cost, "uwb": uwb}


def main() -> int:
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("part", nargs="?", choices=PARTS, help="by default all that can run")
    parser.add_argument("--data", type=Path, help="the folder of public recordings")
    parser.add_argument("--devices", type=int, default=200, help="in each linear fleet of the verdicts")
    options = parser.parse_args()
    if options.part == "uwb" and not options.data:
        parser.error("uwb needs --data")
    parts = [options.part] if options.part else [name for name in PARTS if options.data or name != "uwb"]
    met = [own for name in parts for own in PARTS[name](options)]
    print("\nAll targets met." if all(met) else f"\n{met.count(False)} missed.")
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
