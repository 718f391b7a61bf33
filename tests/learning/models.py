"""Small empirical MDPs."""

import numpy as np

from basecamp_dist.learners.windows.layers import LayerStack, sink_estimator
from basecamp_dist.learners.windows.sweep import sample_layers
from basecamp_dist.loop.sampler import Behaviour
from basecamp_dist.planning.mdp import Mdp, sparse_rows
from tests.plain import sampling
from tests.problems.dense import distributions
from workers.policies.window import WindowController
from workers.shape import Shape


def sampled_stack(problem, window, episodes, min_count=1, controller=None):
    """Algorithm 1's MDP, with `controller` or else uniform play before each window."""
    shape = problem.simulator.shape
    cover = Behaviour(controller) if controller else Behaviour(WindowController.constant(shape), uniform_from=0)
    with sampling(problem) as sampler:
        covers = {t: [cover] for t in range(shape.horizon)}
        samples = sample_layers(sampler, covers, episodes * shape.horizon, window, 0)()
    stack = LayerStack(shape, sink_estimator(min_count, -5.0), -5.0)
    for sample in samples:
        stack.add(sample)
    return stack, samples


def pooled_mdp(seed, horizon, discount, nodes=3):
    rng, shape = np.random.default_rng(seed), Shape(2, 2, horizon, discount)
    successor = rng.integers(nodes, size=(nodes, 4)).astype(np.int32)
    rows = sparse_rows(distributions(rng, nodes, 2, 2), rng.normal(size=(nodes, 2)), successor, 0.0)
    return Mdp(rows, np.array([[0, nodes]]), np.eye(nodes)[0], successor, 0), shape
