import pytest

from benchmarks import soak

# Long enough for faults to find it at work: over a hundred shards.
LEARN = ["tiger", "--horizon", "12", "--method", "paper", "--window", "2", "--episodes", "1000000", "--iterations", "3"]


@pytest.fixture(scope="session")
def undisturbed(tmp_path_factory):
    """The outcome of LEARN without Ray and without faults."""
    return soak.finish(LEARN, tmp_path_factory.mktemp("undisturbed"), 0)
