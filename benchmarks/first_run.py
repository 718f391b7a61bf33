"""How much longer a run takes with an empty cache of kernels than the next one.

python -m benchmarks.first_run PROBLEM... [--flags="--max-steps 300000"]
"""

from __future__ import annotations

import argparse
import os
import shutil
import tempfile
from contextlib import chdir
from pathlib import Path

from benchmarks.commands import learn
from benchmarks.imports import PACKAGES


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("problems", nargs="+", metavar="PROBLEM")
    parser.add_argument("--flags", default="--max-steps 300000", help="for `basecamp learn`")
    options = parser.parse_args()
    os.environ.pop("NUMBA_CACHE_DIR", None)
    for problem in options.problems:
        with tempfile.TemporaryDirectory() as folder:  # Kernels are cached beside their source, so that is copied.
            for package in (*PACKAGES, "benchmarks", "examples"):
                source = Path(__file__).parents[1] / package
                shutil.copytree(source, Path(folder, package), ignore=shutil.ignore_patterns("*.nbi", "*.nbc"))
            with chdir(folder):
                first, second = (learn(problem, options.flags).seconds for _ in range(2))
        print(f"{problem}: {first:.1f} s at first, and then {second:.1f} s: {first - second:.1f} s more", flush=True)


if __name__ == "__main__":
    main()
