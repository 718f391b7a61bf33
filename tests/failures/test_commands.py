"""Simulators that crash or hang beyond the reach of an exception, under the real command."""

import json
import re
import signal
import subprocess
import sys
import time
import uuid
from contextlib import suppress
from pathlib import Path

import psutil
import pytest

import basecamp_dist as bc
from tests.failures.boilers import Boiler, GaugedBoiler, compiled_boiler

ROOT = Path(__file__).parents[2]


class Command:
    """Its processes are known by a variable that they all inherit."""

    def __init__(self, simulator, out, *flags, **env_args):
        words = [word for key, value in env_args.items() for word in ("--env-arg", f"{key}={value}")]
        line = ["learn", f"tests.failures.boilers:{simulator}", "--out", out, "--json", *words, *flags]
        self.mark = uuid.uuid4().hex
        self.process = subprocess.Popen(
            ["env", f"TEST_MARK={self.mark}", sys.executable, "-m", "basecamp_dist", *map(str, line)],
            cwd=ROOT,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
        )

    def ended(self, status):
        output, errors = self.process.communicate(timeout=300)
        assert self.process.returncode == status, errors
        for process in psutil.process_iter():
            with suppress(psutil.Error):
                assert process.environ().get("TEST_MARK") != self.mark, process.cmdline()
        return json.loads(output) if output else None, errors


@pytest.mark.parametrize(
    ("simulator", "how", "flags", "said"),
    [
        ("Boiler", "exit", [], "ended its process with status 0"),
        ("EngineBoiler", "segfault", [], r"crashed \(Segmentation fault.*boilers.py.*in fail"),
        ("Boiler", "spin", ["--step-timeout", 0.2], r"within --step-timeout \(0.2 s\).*in fail"),
        ("Boiler", "spin", ["--time-limit", 1], "stopped answering.*in fail"),
    ],
)
def test_one_process_says_what_happened_and_that_workers_would_survive(simulator, how, flags, said, tmp_path):
    _, errors = Command(simulator, tmp_path, "--workers", 0, *flags, how=how, chance=0.01).ended(1)
    assert re.search(rf"(?s)boilers:{simulator}: .*{said}.*reset\(seed=0\) and play \[.*Workers would survive", errors)


def test_a_silent_exit_is_loud_in_a_users_own_program(tmp_path):
    code = "import basecamp_dist as bc, sys; bc.learn(sys.argv[1], env_kwargs=dict(how='exit', chance=0.01), workers=0)"
    done = subprocess.run([sys.executable, "-c", code, f"{ROOT}/tests/failures/boilers.py:Boiler"], capture_output=True)
    assert done.returncode == 1 and b"ended its process with status 0" in done.stderr


@pytest.mark.parametrize(("how", "blow"), [("hang", signal.SIGINT), ("spin", signal.SIGTERM)])
def test_a_hang_is_reported_and_a_signal_ends_it(how, blow, tmp_path):
    command = Command("EngineBoiler", tmp_path, "--workers", 0, how=how, chance=0.01)
    assert any("has not answered for" in line for line in command.process.stderr)
    command.process.send_signal(blow)
    assert "interrupted" in command.ended(130)[1]


def test_a_killed_command_takes_its_work_with_it(tmp_path):
    command = Command("Boiler", tmp_path, "--workers", 0, pace=0.001)
    command.process.stderr.readline()
    command.process.kill()
    time.sleep(1)
    command.ended(-signal.SIGKILL)


@pytest.mark.parametrize(
    ("simulator", "how", "chance"),
    [
        (GaugedBoiler, "segfault", 5e-4),
        (Boiler, "spin", 2e-4),
        pytest.param(compiled_boiler, "spin", 2e-4, marks=pytest.mark.slow),
    ],
)
def test_workers_survive_it_and_give_the_result_of_an_exception(simulator, how, chance, tmp_path):
    flags = "--workers", 2, "--failure-reward", -1, "--step-timeout", 1.5, "--max-steps", 15_000
    flags += "--step-seconds", 0.0001
    survived, _ = Command(simulator.__name__, tmp_path / "a", *flags, how=how, chance=chance).ended(0)
    options = {"env_kwargs": {"chance": chance}, "failure_reward": -1, "max_steps": 15_000, "step_seconds": 1e-4}
    raised = bc.learn(simulator, workers=0, out=tmp_path / "b", **options)
    assert raised.failures
    assert [survived[key] for key in ("value", "steps", "failures")] == [raised.value, raised.steps, raised.failures]


def test_a_crash_on_a_worker_is_traced_to_the_simulator(tmp_path):
    _, errors = Command("Boiler", tmp_path, "--workers", 2, how="segfault", chance=1e-4).ended(1)
    assert re.search(r"(?s)Boiler: .*crashed.* at step \d.*in fail.*reset\(seed=.*--failure-reward", errors)
