"""Fuzz one parser with atheris: python -m tests.fuzz TARGET [-max_total_time=120] [libFuzzer's options]."""

import logging
import sys
import tempfile
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["kalmq.payloads"]):
    from tests.fuzz.targets import TARGETS


def main() -> None:
    by_name = {target.__name__: target for target in TARGETS}
    if len(sys.argv) < 2 or sys.argv[1] not in by_name:
        sys.exit(f"{__doc__}\nTargets: {', '.join(by_name)}")
    target = by_name[sys.argv[1]]
    logging.disable()
    directory = Path(tempfile.mkdtemp(prefix="kalmq-fuzz-"))
    for number, seed in enumerate(TARGETS[target]):
        (directory / f"seed{number}").write_bytes(seed)
    defaults = ["-max_total_time=120", "-timeout=10", f"-artifact_prefix={directory}/"]
    atheris.Setup([sys.argv[0], *defaults, *sys.argv[2:], str(directory)], target)
    atheris.Fuzz()


main()
