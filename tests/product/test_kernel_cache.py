import importlib
import os
import sys

import pytest

from workers import kernel_cache

FILES = {
    "limits.py": "STEP = 1",
    "callee.py": "from workers.compiled import inline\nfrom workers.limits import (\n    STEP,\n)\n"
    "@inline\ndef advance(x):\n    return x + STEP",
    "caller.py": "from workers import callee\nfrom workers.compiled import kernel\n"
    "@kernel\ndef run(x):\n    return callee.advance(x)",
    "other.py": "",
}


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """More modules of the `workers` package."""
    import workers

    (tmp_path / "workers").mkdir()
    for name, text in FILES.items():
        (tmp_path / "workers" / name).write_text(text)
    monkeypatch.setattr(workers, "__path__", [*workers.__path__, os.fspath(tmp_path / "workers")])
    monkeypatch.delenv("NUMBA_CACHE_DIR")
    monkeypatch.setattr("numba.config.CACHE_DIR", "")
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    return tmp_path / "workers"


def run_afresh():
    """The value, and whether the kernel came from the disk."""
    kernel_cache._source.cache_clear()
    run = importlib.import_module("workers.caller").run
    value = run(10)
    for name in ("caller", "callee", "limits"):
        del sys.modules[f"workers.{name}"]
        delattr(sys.modules["workers"], name)
    return value, bool(run.stats.cache_hits)


def test_a_kernel_is_missing_until_it_has_been_compiled(folder):
    kernel_cache._source.cache_clear()
    run = importlib.import_module("workers.caller").run
    assert kernel_cache.is_missing(run)
    run_afresh()
    assert not kernel_cache.is_missing(run)


def test_a_cached_kernel_lasts_until_a_file_that_it_draws_on_changes(folder):
    assert run_afresh() == (11, False)
    (folder / "other.py").write_text("STEP = 5")
    assert run_afresh() == (11, True)
    (folder / "callee.py").write_text(FILES["callee.py"].replace("+", "-"))
    assert run_afresh() == (9, False)
    (folder / "limits.py").write_text("STEP = 2")
    assert run_afresh() == (8, False)


def forbid_writing(monkeypatch, folder):
    """Permission bits would not stop root, so the refusal is made where Numba opens a file."""

    def guarded(path, mode):
        if "w" in mode and os.fspath(path).startswith(os.fspath(folder)):
            raise PermissionError(path)
        return open(path, mode)

    monkeypatch.setattr("numba.core.caching.open", guarded, raising=False)
    monkeypatch.setattr("numba.config.CACHE_DIR", "")  # Numba would find that it cannot write there, and move on.


def test_a_read_only_cache_is_read_and_what_it_lacks_is_saved_elsewhere(folder, tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", os.fspath(tmp_path / "image"))
    assert run_afresh() == (11, False)
    forbid_writing(monkeypatch, tmp_path / "image")
    assert run_afresh() == (11, True)
    (folder / "limits.py").write_text("STEP = 2")
    assert [run_afresh(), run_afresh()] == [(12, False), (12, True)]


def test_a_kernel_runs_though_its_cache_is_damaged_or_nothing_can_be_saved(folder, tmp_path, monkeypatch):
    assert run_afresh() == (11, False)
    (index,) = folder.rglob("*.nbi")
    index.write_bytes(b"")
    assert [run_afresh(), run_afresh()] == [(11, False), (11, True)]
    index.unlink()
    forbid_writing(monkeypatch, tmp_path)
    assert [run_afresh(), run_afresh()] == [(11, False), (11, False)]


def test_a_held_lock_shows_that_a_kernel_is_being_compiled(tmp_path, monkeypatch):
    monkeypatch.setattr(kernel_cache, "_locks", [str(tmp_path / "never"), str(tmp_path / "lock")])
    with kernel_cache._file_lock(str(tmp_path / "lock")):
        assert kernel_cache.is_compiling()
    assert not kernel_cache.is_compiling()
