"""The benchmark's peers simulate the same problem as the kernel."""

import pytest

from basecamp_dist.problems.load import load_problem
from benchmarks import peers
from benchmarks.throughput import disagreements, mean_returns, sparse_model
from tests.gym.environments import echo


@pytest.mark.parametrize("language", ["numpy", "jax"])
def test_the_peers_agree_with_the_kernel_and_another_policy_does_not(language):
    pytest.importorskip(language)
    problem = load_problem(sparse_model(60, branches=5), horizon=6)
    setting, make = (problem.model, problem.simulator.shape), getattr(peers, f"{language}_batch")
    policy, other = echo(setting[1]), echo(setting[1], (1,))
    batches = {
        "rows": make(*setting, policy, 4096, bisect=False),
        "bisect": make(*setting, policy, 4096, bisect=True),
        "loop": peers.gymnasium_batch(*setting, policy, 4096),
        "other policy": peers.gymnasium_batch(*setting, other, 4096),
    }
    assert disagreements(mean_returns(problem, policy, batches)) == ["other policy"]
