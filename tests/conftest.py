import itertools
import signal

import pytest

import basecamp_dist as bc

signal.signal(signal.SIGINT, signal.default_int_handler)  # also if a shell has started the tests with it ignored


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """A file's tests stay with their fixtures, and cluster tests take turns, since each fills a small machine."""
    for item in items:
        item.add_marker(pytest.mark.xdist_group("cluster" if item.path.parent.name == "cluster" else item.path.stem))


@pytest.fixture
def learn(tmp_path):
    """`bc.learn` in this process, into a new folder each time."""
    numbers = itertools.count()

    def run(problem, **options):
        return bc.learn(problem, **{"workers": 0, "out": tmp_path / f"run-{next(numbers)}"} | options)

    return run
