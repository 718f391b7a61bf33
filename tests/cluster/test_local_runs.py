"""The command line on one machine: its own Ray, signals, faults and full disks."""

import json
import os
import random
import re
import shutil
import signal
import sys
from collections import Counter
from contextlib import closing
from pathlib import Path

import pytest

from benchmarks import soak
from benchmarks.hosts import ROOT, Machine, ended
from tests.cluster import parts
from tests.cluster.conftest import LEARN
from tests.cluster.machines import BASECAMP, freeze_mid_shard, inner, require_namespaces, worker_of, writing
from tests.cluster.parts import wait_for

SMALL = ["--horizon", "10", "--method", "paper", "--window", "1", "--episodes", "20000", "--iterations", "1"]


@pytest.fixture
def machine():
    require_namespaces()
    with closing(Machine()) as machine:
        yield machine


def leftovers(machine):
    return machine.processes() + os.listdir(machine.private)


def test_two_workers_give_the_same_policy_on_loopback_and_leave_nothing(machine, undisturbed, tmp_path):
    if not shutil.which("strace"):
        pytest.skip("needs strace")
    trace = ["strace", "-f", "--seccomp-bpf", "-e", "trace=bind,connect,sendto,sendmmsg", "-o", tmp_path / "trace"]
    machine.variables["HOME"] = str(tmp_path / "home")
    (tmp_path / "home").mkdir()
    output, _ = machine.run(*trace, *BASECAMP, "learn", *LEARN, "--out", tmp_path / "run", "--workers", 2, "--json")
    assert json.loads(output)["value"] == undisturbed["value"]
    assert soak.outcome(tmp_path / "run") == undisturbed
    addresses = set(re.findall(r'(?:inet_addr\(|inet_pton\(AF_INET6, )"([^"]+)"', (tmp_path / "trace").read_text()))
    assert addresses
    assert addresses <= {"127.0.0.1", "::1", "::ffff:127.0.0.1"}
    assert not leftovers(machine) + os.listdir(tmp_path / "home")


def test_one_worker_survives_kills_and_damaged_shards(machine, undisturbed, tmp_path):
    driver = machine.start(*BASECAMP, "learn", *LEARN, "--out", tmp_path, "--workers", 1, "--json")

    def freeze_reducer():
        for reducer in machine.processes("ray::basecamp reduce"):
            reducer.suspend()
            if "reduce" in " ".join(reducer.cmdline()):
                return reducer
            reducer.resume()
        return None

    for damage in parts.DAMAGES:
        actor = wait_for(lambda: freeze_mid_shard(machine))
        shard = machine.private / Path(writing(actor)).relative_to(machine.temporary)
        worker_of(driver).suspend()  # so that the shard is finished, but no reducer hears of it
        actor.resume()
        wait_for(lambda: not (writing(actor) or "").endswith(shard.name))  # noqa: B023
        damage(shard)
        worker_of(driver).resume()
        wait_for(lambda: not shard.exists())  # noqa: B023
    wait_for(lambda: freeze_mid_shard(machine)).kill()
    wait_for(freeze_reducer).kill()

    output, errors = ended(driver)
    assert json.loads(output)["value"] == undisturbed["value"]
    assert soak.outcome(tmp_path) == undisturbed
    assert json.loads((tmp_path / "metrics.json").read_text())["usage"]["retries"] >= 4
    assert "raylet" not in errors
    assert not leftovers(machine)


def test_signals_leave_no_process_or_file_and_the_run_resumes(machine, undisturbed, tmp_path):
    command = ["learn", *LEARN, "--out", tmp_path]
    starting, working = lambda: machine.processes("gcs_server"), machine.shards
    for blow, moment in [(signal.SIGINT, working), (signal.SIGTERM, starting), (signal.SIGKILL, working)]:
        driver = machine.start(*BASECAMP, *command, "--workers", 2)
        wait_for(moment)
        if blow == signal.SIGINT:
            worker_of(driver).suspend()
            assert "in use by another driver" in machine.run(*BASECAMP, "resume", tmp_path, status=2)[1]
            worker_of(driver).resume()
        inner(driver).send_signal(blow)
        if blow == signal.SIGKILL:
            driver.communicate()
            wait_for(lambda: not leftovers(machine))
        else:
            assert "Traceback" not in ended(driver, 130)[1]
            assert not leftovers(machine)
        command = ["resume", tmp_path]
    first, again = (machine.run(*BASECAMP, *command, "--workers", 0, "--json")[0] for _ in range(2))
    assert soak.outcome(tmp_path) == undisturbed
    assert first == again


@pytest.mark.slow
def test_a_worker_that_dies_while_ray_starts_is_replaced(machine, tmp_path):
    driver = machine.start(*BASECAMP, "learn", "tiger", *SMALL, "--out", tmp_path, "--workers", 2, "--json")
    wait_for(lambda: machine.processes("ray::IDLE"))[0].kill()
    wait_for(lambda: driver.poll() is not None)
    assert json.loads(ended(driver)[0])["iterations"] == 1


def test_sigterm_while_ray_connects_is_an_ordinary_interruption(machine, tmp_path):
    code = "import os, ray; from basecamp_dist.__main__ import main\n"
    code += "ray._private.worker._post_init_hooks.append(lambda: os.kill(os.getpid(), 15)); main()"
    learn = ["learn", "tiger", "--workers", 2, "--out", tmp_path, "-q"]  # Without --workers, it ends before Ray starts.
    errors = machine.run(sys.executable, "-c", code, *learn, status=130)[1]
    assert errors.startswith("interrupted")
    assert not leftovers(machine)


@pytest.mark.slow
def test_a_ray_that_lacks_a_private_name_says_so_and_runs_if_it_safely_can(machine, tmp_path):
    code = "import ray; del ray._private.worker.print_to_stdstream; from basecamp_dist.__main__ import main; main()"
    learn = ["learn", "tiger", *SMALL, "--workers", 1, "-q", "--out"]
    errors = machine.run(sys.executable, "-c", code, *learn, tmp_path / "run")[1]
    assert re.match(r"Ray \S+ lacks print_to_stdstream, so it may print its own notices", errors)

    (tmp_path / "sitecustomize.py").write_text("from ray._private.node import Node; del Node.start_api_server")
    machine.variables["PYTHONPATH"] = str(tmp_path)
    errors = machine.run(*BASECAMP, *learn, tmp_path / "refused", status=1)[1]
    assert re.search("cannot be started privately: .*start_api_server.*--address auto", errors)
    assert "Traceback" not in errors
    assert not leftovers(machine)


@pytest.mark.parametrize("case", ["layered", pytest.param("refit", marks=pytest.mark.slow)])
def test_a_driver_killed_at_random_and_in_a_checkpoint_resumes_to_the_same_end(case, tmp_path):
    learn, draw = soak.CASES[case].split(), random.Random(0)
    assert soak.strike(learn, tmp_path / "run", 0, "SIGKILL in a checkpoint", draw, 0, Counter())
    assert list((tmp_path / "run" / "checkpoints").glob("*.partial"))
    for _ in range(2):
        soak.strike(learn, tmp_path / "run", 0, "SIGKILL", draw, 1.5, Counter())
    assert soak.finish(learn, tmp_path / "run", 0) == soak.finish(learn, tmp_path / "calm", 0)


@pytest.mark.parametrize("full", [pytest.param("scratch", marks=pytest.mark.slow), "run"])
def test_a_full_disk_is_named_and_the_run_resumes_without_its_model_file(machine, tmp_path, full):
    disk, model = tmp_path / "disk", shutil.copy(ROOT / "examples" / "corridor.pomdp", tmp_path)
    disk.mkdir()
    machine.run("mount", "-t", "tmpfs", "-o", "size=64k", "small", disk)
    learn = [model, *SMALL, "--keep-shards"]
    wanted = soak.finish(learn, tmp_path / "calm", 0)
    run = disk / "run" if full == "run" else tmp_path / "run"
    machine.variables["TMPDIR"] = str(disk) if full == "scratch" else machine.temporary
    errors = machine.run(*BASECAMP, "learn", *learn, "--out", run, "--workers", 0, "-q", status=1)[1]
    assert errors.startswith(f"error: the disk is full: cannot write {disk}")
    os.unlink(model)
    machine.run("mount", "-o", "remount,size=100m", disk)
    machine.run(*BASECAMP, "resume", run, "--workers", 0)
    assert soak.outcome(Path(f"/proc/{machine.init.pid}/root{run}")) == wanted


def test_a_simulator_from_the_current_folder_that_always_raises_leaves_the_run_resumable(machine, tmp_path):
    (tmp_path / "storage.py").write_text("raise ImportError('the user has a file of this name too')")
    (tmp_path / "test.py").write_text(
        "import os, gymnasium\n"
        "class Fragile(gymnasium.Wrapper):\n"
        "    def step(self, action):\n"
        "        if not os.path.exists('repaired'):\n"
        "            raise OSError('no licence')\n"
        "        return self.env.step(action)\n"
        "def make():\n"
        "    return Fragile(gymnasium.make('FrozenLake-v1'))\n"
    )
    basecamp = Path(sys.executable).with_name("basecamp")
    learn = ["learn", "test:make", "--horizon", 5, "--max-steps", 5000, "--no-refit", "--out", "run", "-q"]
    errors = machine.run(basecamp, *learn, "--workers", 1, cwd=tmp_path, status=1)[1]
    assert errors.startswith("error: ")
    assert 'test.py", line 5' in errors
    assert "no licence" in errors
    assert "ray" not in errors.lower().replace("array", "")
    (tmp_path / "repaired").touch()
    machine.run(basecamp, "resume", "run", "--workers", 0, cwd=tmp_path)
    assert not leftovers(machine)
