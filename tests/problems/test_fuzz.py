import json
import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory needs Linux")
@pytest.mark.parametrize(("kind", "cases"), [("pomdp", 600), ("pomdpx", 400), ("npz", 300)])
def test_damaged_files_give_a_model_or_one_clear_error(kind, cases):
    command = [sys.executable, "-m", "tests.problems.fuzz", kind, str(cases)]
    done = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    found = json.loads(done.stdout)
    assert found["first_seed_of_each_fault"] == {}
    assert min(found["read"], found["refused"]) > cases / 50
