"""Installed outside the checkout, the package runs the main job on Ray. Dependencies come from this environment."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


def python(*words, **options):
    return subprocess.run([sys.executable, *map(str, words)], check=True, stdout=subprocess.PIPE, **options).stdout


def install(source, target):
    python("-m", "pip", "install", "--no-deps", "--no-index", "--no-build-isolation", "--target", target, source)
    return {path.relative_to(target) for path in target.rglob("*") if path.suffix in (".py", ".html", ".typed")}


@pytest.fixture(scope="module")
def from_wheel(tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    python("-m", "build", "--wheel", "--no-isolation", "--outdir", folder, ROOT)
    return folder / "site", install(next(folder.glob("*.whl")), folder / "site")


def test_the_wheel_runs_the_main_job(from_wheel, tmp_path):
    site, installed = from_wheel
    assert Path("basecamp_dist/py.typed") in installed
    options = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(site)}}
    assert str(site).encode() in python("-c", "import workers; print(workers.__file__)", **options)
    flags = ["--horizon", 5, "--iterations", 9, "--no-refit", "--workers", 1, "--out", "run", "--json"]
    assert json.loads(python(site / "bin" / "basecamp", "learn", "tiger", *flags, **options))["value"] > 2
    python(site / "bin" / "basecamp", "report", "run", **options)
    assert (tmp_path / "run" / "report.html").is_file()
    python(site / "bin" / "basecamp", "export", "run", "--out", "shipped.py", **options)
    assert python("-c", "import shipped; print(shipped.Agent().reset())", cwd=tmp_path) == b"0\n"


def test_the_installed_typer_notices_a_missing_argument():
    """Typer below 0.18, with Click 8.5, passes None for it."""
    done = subprocess.run([sys.executable, "-m", "basecamp_dist", "evaluate"], cwd=ROOT, capture_output=True, text=True)
    assert (done.returncode, "Missing argument" in done.stderr) == (2, True)


@pytest.mark.skipif(not (ROOT / ".git").exists(), reason="not a git checkout")
def test_a_git_url_installs_the_same_files(from_wheel, tmp_path):
    assert install(f"git+{ROOT.as_uri()}", tmp_path) == from_wheel[1]
