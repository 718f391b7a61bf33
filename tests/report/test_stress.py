import json
import os
import signal
import subprocess
import sys
import time

import numpy as np
import psutil
import pytest

from basecamp_dist.reporting.stress import display, ladder
from storage.errors import InputError, RunError

STRESS = [sys.executable, "-m", "basecamp_dist", "stress"]


def made_up_rows():
    costs = {"seconds": 3.0, "driver_bytes": 2e8, "worker_bytes": None, "value": 1.0, "cut_short": False}
    return [
        {"problem": problem, "horizon": horizon, "steps": 7 * horizon**power, "shard_bytes": horizon} | costs
        for problem, power in (("lock", 2), ("tiger", 1))
        for horizon in (100, 300, 1000)
    ]


@pytest.fixture
def place(tmp_path):
    """Arguments that keep a process's files, temporary ones too, where the test can see them."""
    return {"cwd": tmp_path, "env": os.environ | {"TMPDIR": str(tmp_path)}, "text": True}


def test_exponents_leave_out_runs_that_were_cut_short():
    rows = made_up_rows()
    rows[2] |= {"steps": 5, "cut_short": True}
    growth = ladder.exponents(rows)
    expected = {"steps": 2, "seconds": 0, "driver_bytes": 0, "worker_bytes": None, "shard_bytes": 1}
    assert growth["lock"] == pytest.approx(expected) and growth["tiger"]["steps"] == pytest.approx(1)
    assert "1*" in display.text(rows) and "cut this run short" in display.text(rows)
    assert ladder.exponents(rows[:1])["lock"]["steps"] is None


def test_horizons():
    assert ladder.parse_horizons("1e3, 100,100") == [100, 1000]
    for text in ("", "10,", "0", "1.5", "ten", "nan", "inf", "1e12"):
        with pytest.raises(InputError, match="horizon"):
            ladder.parse_horizons(text)


def test_a_failure_ends_only_its_problem_unless_it_is_the_first(monkeypatch):
    def run(requests):
        fails = requests[0]["horizon"] >= 20
        return {"error": "too large", "refused": False} if fails else {"limit": "time"}

    monkeypatch.setattr(ladder, "_in_new_process", run)
    rows = list(ladder.climb([10, 20, 30], 0, 0, None, None))
    assert [(row["horizon"], row.get("cut_short"), row.get("error")) for row in rows] == 2 * [
        (10, True, None),
        (20, None, "too large"),
    ]
    with pytest.raises(RunError, match="too large"):
        list(ladder.climb([20], 0, 0, None, None))


def test_the_drivers_memory_is_its_own():
    ballast = np.ones(80_000_000)
    found = ladder._in_new_process([{"problem": "lock", "horizon": 2, "iterations": 1, "workers": 0}])
    assert 5e7 < found["driver_bytes"] < ballast.nbytes


@pytest.mark.slow
def test_the_command(place, tmp_path):
    flags = ["--horizons", "1,2", "--workers", "0", "--out", "plots.html", "--json"]
    found = json.loads(subprocess.run([*STRESS, *flags], stdout=subprocess.PIPE, check=True, **place).stdout)
    runs = found["runs"]
    assert [(run["method"], run["horizon"]) for run in runs] == [(m, h) for m in ("layered", "pooled") for h in (1, 2)]
    assert [run["value"] for run in runs] == pytest.approx([1, 1, -1, -2])  # tiger can only listen
    assert all(run["shard_bytes"] > 0 and run["worker_bytes"] is None for run in runs)
    assert found["exponents"]["lock"]["steps"] == pytest.approx(np.log2(runs[1]["steps"] / runs[0]["steps"]))
    assert [str(path) for path in tmp_path.iterdir()] == [found["report"]]


@pytest.mark.parametrize(("stop", "status"), [(signal.SIGINT, 130), (signal.SIGKILL, -9)])
def test_stopping_it_leaves_nothing(place, tmp_path, stop, status):
    command = subprocess.Popen([*STRESS, "--horizons", "1000", "--workers", "0"], start_new_session=True, **place)
    try:
        while not any(tmp_path.glob("*/run/run.json")):
            assert command.poll() is None
            time.sleep(0.05)
        started = psutil.Process(command.pid).children(recursive=True)
    finally:
        os.killpg(command.pid, stop)
    assert command.wait() == status and started

    def alive(process):
        try:
            return process.status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    for _ in range(600 if stop == signal.SIGKILL else 0):  # after Ctrl-C, all is over when the command is
        if any(map(alive, started)):
            time.sleep(0.05)
    assert not any(map(alive, started)) and not any(tmp_path.iterdir())
