"""Plain, slow, obviously correct versions of what the kernels and planners compute."""

import itertools
import math
from contextlib import closing, contextmanager

import numpy as np

from basecamp_dist import TabularModel
from basecamp_dist.loop.sampler import Sampler, Spent
from basecamp_dist.problems.load import load_problem
from tests.policy_value import policy_value
from tests.problems.dense import random_arrays
from workers.policies.window import WindowController
from workers.pools.inline_pool import InlinePool


def random_problem(seed, horizon, discount=1.0, **sizes):
    """The problem, and its dense tables."""
    arrays = random_arrays(seed, **sizes)
    return load_problem(TabularModel(**arrays, discount=discount), horizon=horizon), arrays


def random_controller(rng, shape, nodes=5, members=1):
    successor = rng.integers(nodes, size=(nodes, shape.symbols)).astype(np.int32)
    actions = rng.integers(shape.actions, size=(members, shape.horizon, nodes))
    return WindowController.of(successor, actions, np.arange(shape.horizon), 0)


@contextmanager
def sampling(problem, seed=0):
    with closing(InlinePool(problem.simulator)) as pool:
        yield Sampler(problem.simulator.shape, pool, seed, Spent())


def recorded(simulator, segment):
    """Actions, observations, rewards and uniform flags, each [episodes, steps]."""
    blocks = [(b.codes.astype(int), b.levels[b.rewards]) for b in simulator.record(segment, math.inf)]
    codes, rewards = (np.concatenate(columns, axis=1).T for columns in zip(*blocks, strict=True))
    return *np.divmod(codes // 2, simulator.shape.observations), rewards, codes % 2 == 1


def exact_value(problem, policy):
    model = load_problem(problem, horizon=policy.horizon).model
    return policy_value(model, policy.controller, policy.horizon, policy.discount)


def optimum(arrays, horizon, discount=1.0, mass=None):
    """The best value over all histories. `mass` is an unnormalised belief."""
    mass = arrays["start"] if mass is None else mass
    if horizon == 0 or not mass.any():
        return 0.0
    return max(
        mass @ reward + discount * sum(optimum(arrays, horizon - 1, discount, mass @ move * o) for o in sensor.T)
        for move, sensor, reward in zip(arrays["transition"], arrays["observation"], arrays["reward"], strict=True)
    )


def edges(mdp, node, action):
    rows, row = mdp.rows, node * mdp.rows.reward.shape[1] + action
    span = slice(rows.offsets[row], rows.offsets[row + 1])
    return zip(rows.chance[span], rows.observation[span], rows.target[span], strict=True)


def follow(mdp, choose, steps, discount=1.0):
    """The value of `choose(step, node)` in an MDP, and the distribution of the last step's observation."""
    mass, value = {int(mdp.spans[0, 0]) + z: p for z, p in enumerate(mdp.start) if p}, 0.0
    for step in range(steps):
        later, seen = {}, np.zeros(mdp.rows.observation.max() + 1)
        for node, here in mass.items():
            action = int(choose(step, node))
            value += discount**step * here * mdp.rows.reward[node, action]
            for chance, observation, target in edges(mdp, node, action):
                later[int(target)] = later.get(int(target), 0.0) + here * chance
                seen[observation] += here * chance
        mass = later
    return value, seen


def all_policies(pairs, actions):
    """Every function of these (step, node) pairs. Other pairs play action 0."""
    for choices in itertools.product(range(actions), repeat=len(pairs)):
        table = dict(zip(pairs, choices, strict=True))
        yield lambda step, node, table=table: table.get((step, node), 0)


def reachable(mdp, steps):
    """The (step, node) pairs that some policy visits."""
    nodes, pairs = {int(mdp.spans[0, 0]) + int(z) for z in np.flatnonzero(mdp.start)}, []
    for step in range(steps):
        pairs += [(step, node) for node in sorted(nodes)]
        actions = range(mdp.rows.reward.shape[1])
        nodes = {int(target) for node in nodes for a in actions for *_, target in edges(mdp, node, a)}
    return pairs
