import contextlib
import itertools
import math
import os
import signal
from pathlib import Path

import pytest

import basecamp_dist as bc

# So that copies of the package, in a wheel or a job, compile nothing again.
os.environ.setdefault("NUMBA_CACHE_DIR", str(Path(__file__).parents[1] / ".pytest_cache" / "kernels"))
signal.signal(signal.SIGINT, signal.default_int_handler)  # also if a shell has started the tests with it ignored


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """A file's tests stay with their fixtures, and cluster tests take turns, since each fills a small machine.

    The slowest groups start first, so that no worker is left with one of them at the end.
    """
    items.sort(key=lambda item: (item.path.parent.name not in ("cluster", "failures"), item.path.stem != "test_docs"))
    for item in items:
        item.add_marker(pytest.mark.xdist_group("cluster" if item.path.parent.name == "cluster" else item.path.stem))


@pytest.fixture
def learn(tmp_path):
    """`bc.learn` in this process, into a new folder each time.

    Its steps are quick, unless a test gives `step_seconds`. A small `max_steps` alone would make them dear.
    """
    numbers = itertools.count()

    def run(problem, **options):
        usual = {"workers": 0, "out": tmp_path / f"run-{next(numbers)}", "step_seconds": 1e-4}
        return bc.learn(problem, **usual | options)

    return run


@pytest.fixture
def stopped_after(monkeypatch):
    """Checkpoint at every pause, and expect the run in the block to be interrupted after so many turns of a learner."""
    from basecamp_dist.run import checkpoints
    from basecamp_dist.run.progress import Progress

    @contextlib.contextmanager
    def stopping(learner, turns):
        def stop(self, state, share):
            if sum(learner in row for row in state.history) == turns:
                raise KeyboardInterrupt

        monkeypatch.setattr(checkpoints, "MIN_INTERVAL", 0)
        monkeypatch.setattr(checkpoints, "TIME_SHARE", math.inf)
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(Progress, "update", stop)
            yield

    return stopping
