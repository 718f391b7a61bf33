"""Small versions of the quality benchmark. tests/methods has those of the locks, the chain and long horizons."""

import json
import math
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from benchmarks.watching import seconds_to

ROOT = Path(__file__).parents[2]


@pytest.mark.slow
def test_a_folder_of_models_is_held_to_its_floors(tmp_path):
    for name in ("easy", "impossible"):
        shutil.copy(ROOT / "examples" / "corridor.pomdp", tmp_path / f"{name}.pomdp")
    floors = {"easy": {"window_floor": 33}, "impossible": {"window_floor": 1e6}}
    (tmp_path / "reference.json").write_text(json.dumps(floors))
    flags = ["--models", tmp_path, "--seeds", "0", "--flags=--workers 0 --no-refit --iterations 8"]
    command = [sys.executable, "-m", "benchmarks.quality", "windows", *flags]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    easy, impossible = done.stdout.splitlines()
    assert done.returncode == 1 and " met" in easy and "MISSED" in impossible


def test_a_lucky_peak_is_not_taken_for_reaching_a_level():
    curve = [(1, 0), (2, 10), (3, 2), (4, 3), (5, 9), (6, 9.4)]
    assert [seconds_to(curve, level) for level in (2, 8, 9.2, 9.5)] == [2, 5, 6, math.inf]
