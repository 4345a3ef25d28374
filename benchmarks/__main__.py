"""Run the benchmarks, and print each target beside what was measured."""

import argparse
import os
import platform
from importlib import import_module
from importlib.metadata import version
from pathlib import Path

PARTS = (
    "speed", "proofs", "solvers", "scale", "writing", "growth", "landscape", "coverage",
    "false_positives", "errors",
)  # fmt: skip

parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)} (default: all)")
parser.add_argument("--rainier", type=Path, help="a folder with the Mount Rainier tables")
options = parser.parse_args()
if unknown := set(options.parts) - set(PARTS):
    parser.error(f"no such part: {', '.join(unknown)}")

libraries = ", ".join(f"{name} {version(name)}" for name in ("numpy", "scipy", "cplex", "pulp"))
print(
    f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}, {libraries}"
)
missed = 0
for part in options.parts or PARTS:
    for result in import_module(f"benchmarks.{part}").run(options):
        print(result, flush=True)
        missed += result.missed
print(f"Targets missed: {missed}")
