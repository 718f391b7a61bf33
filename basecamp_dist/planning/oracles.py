"""Linear optimisation oracles for the barycentric spanner, by dynamic programming.

Given a direction w, an oracle finds the policy that maximises w · p, where p is the distribution of observations that
the policy reaches. That is planning with the reward w[o] for observation o. A backward pass finds the policy, and a
forward pass computes its p. See BaSeCAMP (Golowich, Moitra and Rohatgi, 2022).

One pass answers many directions at once. They are the last axis of every array, so the inner loops compile to SIMD.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from basecamp_dist.planning.mdp import Mdp, Rows
from basecamp_dist.planning.spanner import Oracle, Points
from workers.arrays import Floats, Ints, Singles
from workers.compiled import inline, vector_kernel


def step_oracle(mdp: Mdp, step: int, watched: Ints, observations: int) -> Oracle:
    """Return the oracle over the probabilities of the `watched` observations at one step of a layered MDP.

    If the MDP has several start distributions, the oracle chooses among them too.
    """

    def oracle(directions: Floats) -> Points:
        reward = np.zeros((observations + 1, len(directions)))
        reward[watched] = directions.T
        actions, origins, distribution = _solve_layered(
            mdp.rows, mdp.spans[: step + 1], np.atleast_2d(mdp.start), reward
        )
        return Points(distribution[watched].T, actions.T, origins)

    return oracle


def average_oracle(mdp: Mdp, steps: int, groups: Ints, dimension: int) -> Oracle:
    """Return the oracle over the share of `steps` steps that is spent in each group of nodes of a pooled MDP.

    `groups` [nodes] gives each node's group, or -1 for none. The policies are stationary, so they are only nearly
    optimal.
    """

    def oracle(directions: Floats) -> Points:
        reward = np.zeros((dimension + 1, len(directions)), np.float32)
        reward[:-1] = (directions / np.abs(directions).max(axis=1, keepdims=True)).T
        actions = _solve_pooled(mdp.rows, steps, reward[groups]).T
        shares = _occupancy(mdp, steps, actions) @ (groups[:, None] == np.arange(dimension))
        return Points(shares, actions, np.zeros(len(actions), np.int64))

    return oracle


def _occupancy(mdp: Mdp, steps: int, actions: NDArray[np.uint16]) -> Floats:
    """Return the share of `steps` steps that end at each node. `actions` and the result are [policies, nodes]."""
    return _expected_visits(mdp.rows, steps, mdp.start, np.ascontiguousarray(actions.T)).T.astype(np.float64) / steps


@inline
def _back_up(
    rows: Rows,
    low: int,
    high: int,
    index: NDArray[np.uint32],
    next_values: NDArray[np.floating[Any]],
    values: NDArray[np.floating[Any]],
    best: NDArray[np.uint16],
    expected: NDArray[np.floating[Any]],
) -> None:
    """Apply the Bellman backup to the nodes `low:high`, writing `values` and the actions `best` [nodes, directions].

    An edge is worth the row `index[edge]` of `next_values`. `expected` [directions] is scratch space.
    """
    offsets, probability, actions = rows.offsets, rows.chance, rows.reward.shape[1]
    for z in range(low, high):
        for a in range(actions):
            for d in range(len(expected)):
                expected[d] = 0
            for edge in range(offsets[z * actions + a], offsets[z * actions + a + 1]):
                weight, to = expected.dtype.type(probability[edge]), index[edge]
                for d in range(len(expected)):
                    expected[d] += weight * next_values[to, d]
            for d in range(len(expected)):
                better = (a == 0) | (expected[d] > values[z, d])
                values[z, d], best[z, d] = (expected[d] if better else values[z, d]), (a if better else best[z, d])


@inline
def _propagate(
    rows: Rows,
    low: int,
    high: int,
    index: NDArray[np.uint32],
    mass: NDArray[np.floating[Any]],
    next_mass: NDArray[np.floating[Any]],
    best: NDArray[np.uint16],
    action_mass: NDArray[np.floating[Any]],
) -> None:
    """Move the probability `mass` at the nodes `low:high` one step under the actions `best`.

    An edge adds to the row `index[edge]` of `next_mass`. `action_mass` [directions] is scratch space.
    """
    offsets, probability, actions = rows.offsets, rows.chance, rows.reward.shape[1]
    for z in range(low, high):
        for a in range(actions):
            used = 0
            for d in range(len(action_mass)):
                # Smaller masses would become subnormal numbers, which are slow.
                is_chosen = (best[z, d] == a) & (mass[z, d] > 1e-20)
                action_mass[d], used = mass[z, d] * is_chosen, used + is_chosen
            if used:
                for edge in range(offsets[z * actions + a], offsets[z * actions + a + 1]):
                    weight, to = action_mass.dtype.type(probability[edge]), index[edge]
                    for d in range(len(action_mass)):
                        next_mass[to, d] += weight * action_mass[d]


@inline
def _rescale(values: Floats, low: int, high: int) -> None:
    """Map each direction's values onto [0, 1]. That changes no choice, and keeps tiny advantages from vanishing."""
    for d in range(values.shape[1]):
        least = most = values[low, d]
        for z in range(low, high):
            least, most = min(least, values[z, d]), max(most, values[z, d])
        scale = 1 / (most - least) if most > least else 0.0
        for z in range(low, high):
            values[z, d] = (values[z, d] - least) * scale


@inline
def _choose_starts(starts: Floats, values: Floats, origins: Ints) -> None:
    """Write the index of each direction's best start distribution to `origins`."""
    for d in range(len(origins)):
        best_value = -1.0
        for start in range(len(starts)):
            value = 0.0
            for z in range(starts.shape[1]):
                value += starts[start, z] * values[z, d]
            if value > best_value:
                best_value, origins[d] = value, start


@vector_kernel
def _solve_layered(rows: Rows, spans: Ints, starts: Floats, reward: Floats) -> tuple[NDArray[np.uint16], Ints, Floats]:
    """Maximise the `reward` [observations + 1, directions] for the last step's observation.

    Returns the actions [nodes, directions], the chosen starts [directions], and the distribution of the last
    observation [observations + 1, directions]. `table` holds values in the backward pass, and probabilities in the
    forward pass.
    """
    last, directions = len(spans) - 1, reward.shape[1]
    table, scratch = np.empty((spans[last, 1], directions)), np.empty(directions)
    best, distribution = np.zeros(table.shape, np.uint16), np.zeros_like(reward)
    origins = np.zeros(directions, np.int64)
    for step in range(last, -1, -1):
        index, later = (rows.observation, reward) if step == last else (rows.target, table)
        _back_up(rows, spans[step, 0], spans[step, 1], index, later, table, best, scratch)
        _rescale(table, spans[step, 0], spans[step, 1])
        if not step:
            _choose_starts(starts, table[spans[0, 0] :], origins)
    table[:] = 0
    for z in range(starts.shape[1]):
        for d in range(directions):
            table[spans[0, 0] + z, d] = starts[origins[d], z]
    for step in range(last + 1):
        index, later = (rows.observation, distribution) if step == last else (rows.target, table)
        _propagate(rows, spans[step, 0], spans[step, 1], index, table, later, best, scratch)
    return best, origins, distribution


@vector_kernel
def _solve_pooled(rows: Rows, steps: int, reward: Singles) -> NDArray[np.uint16]:
    """Run `steps` rounds of value iteration, and return the greedy actions [nodes, directions] of the last.

    `reward` [nodes, directions] is paid on arriving at a node.
    """
    nodes, directions = reward.shape
    values, arrival_values = np.zeros_like(reward), np.zeros_like(reward)
    best, scratch = np.zeros(reward.shape, np.uint16), np.empty(directions, np.float32)
    # Without a discount, a stationary policy could put off reaching the reward for ever.
    discount = np.float32(1 - 1 / (steps + 1))
    for _ in range(steps):
        for z in range(nodes):
            for d in range(directions):
                arrival_values[z, d] = reward[z, d] + discount * values[z, d]
        _back_up(rows, 0, nodes, rows.target, arrival_values, values, best, scratch)
    return best


@vector_kernel
def _expected_visits(rows: Rows, steps: int, start: Floats, best: NDArray[np.uint16]) -> Singles:
    """Return the expected visits [nodes, policies] in `steps` steps under the actions `best` [nodes, policies]."""
    nodes, policies = best.shape
    mass, next_mass = np.zeros(best.shape, np.float32), np.zeros(best.shape, np.float32)
    visits, scratch = np.zeros(best.shape, np.float32), np.empty(policies, np.float32)
    for z in range(nodes):
        for d in range(policies):
            mass[z, d] = start[z]
    for _ in range(steps):
        _propagate(rows, 0, nodes, rows.target, mass, next_mass, best, scratch)
        for z in range(nodes):
            for d in range(policies):
                visits[z, d] += next_mass[z, d]
                mass[z, d], next_mass[z, d] = next_mass[z, d], 0
    return visits
