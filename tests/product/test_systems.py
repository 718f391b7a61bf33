"""macOS and Windows, simulated: each test gives this system the trait that would break there."""

import json
import ntpath
import os
import resource
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest

from storage import files, lease
from storage.run_folder import RunFolder
from workers.pools import private_node, ray_session

ROOT = Path(__file__).parents[2]


def test_windows_learns_and_plays_without_workers_and_says_so_in_a_sentence(tmp_path):
    command = [sys.executable, "-m", "tests.product.windows", tmp_path / "run"]
    done = subprocess.run(command, cwd=ROOT, env=os.environ | {"TMPDIR": str(tmp_path)}, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert [line for line in done.stderr.splitlines() if not line.startswith("warning: ")] == [
        "error: Windows cannot run workers: give --workers 0, or use WSL",
        "Windows cannot run workers, so this runs as with --workers 0",
    ]
    stated, default, action = done.stdout.splitlines()
    assert json.loads(stated)["value"] == json.loads(default)["value"]
    assert action
    assert list(tmp_path.glob("run/shards/*.parquet"))
    assert not list(tmp_path.glob("basecamp-*"))


def test_a_name_that_the_code_page_of_windows_lacks_is_escaped(tmp_path):
    learn = "learn tiger --horizon 5 --method paper --window 1 --episodes 2000 --iterations 1 --workers 0 -q --out"
    command = [sys.executable, "-m", "basecamp_dist", *learn.split(), tmp_path / "é虎"]
    done = subprocess.run(command, cwd=ROOT, env=os.environ | {"PYTHONIOENCODING": "cp1252"}, capture_output=True)
    assert done.returncode == 0, done.stderr
    assert "é\\u864e" in done.stdout.decode("cp1252")


def test_a_windows_path_is_named_with_the_separator_that_storage_splits_on(monkeypatch):
    monkeypatch.setattr(files, "os", SimpleNamespace(path=ntpath, sep="\\", fspath=os.fspath))
    assert files.absolute("C:\\runs\\old\\..\\tiger\\") == "C:/runs/tiger"


@pytest.mark.parametrize("system", ["darwin", "linux"])
def test_ray_accepts_the_object_store_on_a_large_mac_and_in_a_container(system, monkeypatch, tmp_path):
    from ray._private import node, services

    def check(self, settings, **options):
        monkeypatch.setattr(services, "sys", SimpleNamespace(platform=system))
        services.determine_plasma_store_config(settings.object_store_memory, str(tmp_path))

    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(total=2**37, available=2**37))
    monkeypatch.setattr("ray._common.utils.get_system_memory", lambda *_: 2**37)
    monkeypatch.setattr("ray._private.utils.get_shared_memory_bytes", lambda: 2**26)  # Docker's default
    monkeypatch.setattr(node.Node, "__init__", check)
    monkeypatch.setattr(node.Node, "address", "accepted")
    assert private_node.start(24, 3, str(tmp_path)) == "accepted"


def test_the_clean_up_passes_over_the_process_0_of_macos():
    code = """if True:
        import psutil, subprocess
        from workers.pools.private_node import kill_session
        class Kernel:
            pid = 0
            def status(self): return "running"
            def kill(self): raise ValueError("psutil refuses to signal process 0")
        listed = psutil.process_iter
        psutil.process_iter = lambda: [Kernel(), *listed()]
        child = subprocess.Popen(["sleep", "5"])
        kill_session()
        assert not psutil.pid_exists(child.pid)
    """
    subprocess.run([sys.executable, "-c", code], cwd=ROOT, start_new_session=True, check=True)


@pytest.mark.parametrize(
    ("soft", "hard", "ceiling", "raised"),
    [(256, resource.RLIM_INFINITY, 10240, 8192), (1024, 5000, 5000, 5000), (1024, 2**20, 2**20, 2**16)]
    + [(2**20, 2**20, 2**20, 2**20), (1024, 1024, 1024, 1024)],
)
def test_the_limit_on_open_files_rises_as_far_as_the_system_lets_it(monkeypatch, soft, hard, ceiling, raised):
    limits = [(soft, hard)]

    def setrlimit(kind, new):
        if new[0] > ceiling:
            raise ValueError("current limit exceeds maximum limit")
        limits.append(new)

    monkeypatch.setattr(resource, "getrlimit", lambda kind: limits[-1])
    monkeypatch.setattr(resource, "setrlimit", setrlimit)
    ray_session._allow_open_files()
    assert limits[-1] == (raised, hard)


def test_machines_of_one_name_are_told_apart_without_proc(monkeypatch):
    monkeypatch.setattr(lease, "Path", lambda name: Path("/missing"))
    here = lease._identity()
    monkeypatch.setattr(psutil, "boot_time", lambda: 1.0)
    assert lease._identity()["boot"] != here["boot"]


def test_a_folder_that_finder_has_shown_is_still_empty(tmp_path):
    (tmp_path / ".DS_Store").touch()
    assert RunFolder.create(tmp_path).location == str(tmp_path)
