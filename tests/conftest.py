import itertools

import pytest

import basecamp_dist as bc


@pytest.fixture
def learn(tmp_path):
    """`bc.learn` in this process, into a new folder each time."""
    numbers = itertools.count()

    def run(problem, **options):
        return bc.learn(problem, **{"workers": 0, "out": tmp_path / f"run-{next(numbers)}"} | options)

    return run
