"""Backward induction (finite-horizon value iteration; Puterman, 1994) on the empirical MDP over windows.

The MDP's states, called nodes, are windows of recent actions and observations. With k steps to go, node z has the value

    V[k](z) = max over a of reward(z, a) + discount * sum over z' of P(z' | z, a) V[k - 1](z')

In a layered MDP each step has its own nodes. In a pooled MDP all steps share the same nodes.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from itertools import repeat
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from basecamp_dist.planning.mdp import Mdp, Rows
from workers.arrays import Floats, Ints
from workers.compiled import kernel
from workers.shape import Shape

EXACT_ROWS = 128  # In a pooled MDP, this many final steps of an episode each get their own optimal decision rule.
# All earlier steps share the decision rule found after this many backups, or fewer if the values converge sooner.
MAX_BACKUPS = 600
TIE_MARGIN = 1e-12  # An action must beat the node's previous best by this much, so that rounding does not break ties.


class Plan(NamedTuple):
    """An optimal policy, as a table. Each row is a decision rule, which gives an action for each node."""

    actions: NDArray[np.uint16]  # [rows, nodes]
    rows: Ints  # [horizon]: the row that each step plays
    value: float  # The policy's expected return in the model.


def plan_layers(mdp: Mdp, shape: Shape) -> Plan:
    """Solve a layered MDP. Steps past its last layer play action 0."""
    actions = np.zeros(len(mdp.successor), np.uint16)
    *_, (value, _) = _backward_induction(mdp, mdp.spans[::-1].tolist(), shape.discount, actions)
    return Plan(actions[None], np.zeros(shape.horizon, np.int64), value)


def plan_pooled(mdp: Mdp, shape: Shape) -> Plan:
    """Solve a pooled MDP. The cost stops growing with the horizon after MAX_BACKUPS steps."""
    actions = np.zeros(len(mdp.successor), np.uint16)
    table: list[NDArray[np.uint16]] = []
    row_for: list[int] = []  # This list and `values` are both ordered by the number of steps to go.
    values = [0.0]
    spans = repeat(mdp.spans[0].tolist(), min(shape.horizon, MAX_BACKUPS))
    for value, change in _backward_induction(mdp, spans, shape.discount, actions):
        values.append(value)
        if len(row_for) < EXACT_ROWS:
            if not table or not np.array_equal(table[-1], actions):
                table.append(actions.copy())
            row_for.append(len(table) - 1)
        if change < 1e-6:
            break
    if len(row_for) < shape.horizon:
        table.append(actions)
    rows = np.full(shape.horizon, len(table) - 1)
    rows[: len(row_for)] = row_for
    # Extrapolate the value to the full horizon by repeating its last increments, discounted. If the values have not
    # converged, many increments are used, in case they are periodic.
    increments = 120 if len(values) > MAX_BACKUPS else 1
    weights = shape.discount ** np.arange(increments + shape.horizon + 1 - len(values))
    value = (
        values[-1] + (values[-1] - values[-1 - increments]) * weights[increments:].sum() / weights[:increments].sum()
    )
    return Plan(np.array(table), rows[::-1], float(value))


def _backward_induction(
    mdp: Mdp, spans: Iterable[list[int]], discount: float, actions: NDArray[np.uint16]
) -> Iterator[tuple[float, float]]:
    """Do one Bellman backup for each range [low, high) of nodes in `spans`, and write the best actions to `actions`.

    After each backup this yields the value of the start distribution, and the relative change in the values.

    The advantage of an early action can decay exponentially with the steps to go, and would be lost in the rounding of
    the values. So values are held as `offset + exp(log_scale) * centred`, where `centred` has mean 0 and range 1.
    """
    next_values, new_values = np.zeros(len(actions)), np.zeros(len(actions))
    offset, log_scale = 0.0, -math.inf
    for low, high in spans:
        reward = mdp.rows.reward[low:high]
        min_reward, max_reward = float(reward.min()), float(reward.max())
        varies = max_reward - min_reward > 1e-9 * max(abs(min_reward), abs(max_reward))
        log_future_scale = log_scale + _log(discount)
        log_unit = max(log_future_scale, _log(max_reward - min_reward) if varies else -math.inf)
        log_unit = 0.0 if log_unit == -math.inf else log_unit
        weights = math.exp(-log_unit) if varies else 0.0, math.exp(log_future_scale - log_unit)
        _back_up(mdp.rows, low, high, min_reward, *weights, next_values, new_values, actions)

        values = new_values[low:high]
        mean, spread = float(values.mean()), float(np.ptp(values))
        values -= mean
        values /= spread or 1.0
        rescaled = math.exp(min(log_scale - log_unit - _log(spread or 1.0), 50.0))
        change = float(np.ptp(values - rescaled * next_values[low:high]))
        offset, log_scale = min_reward + discount * offset + math.exp(log_unit) * mean, log_unit + _log(spread)
        next_values, new_values = new_values, next_values
        at_start = float(mdp.start @ values) if low == mdp.spans[0, 0] else 0.0
        yield offset + math.exp(log_scale) * at_start, change


def _log(x: float) -> float:
    return math.log(x) if x > 0 else -math.inf


@kernel
def _back_up(
    rows: Rows,
    low: int,
    high: int,
    min_reward: float,
    reward_weight: float,
    future_weight: float,
    next_values: Floats,
    values: Floats,
    best_actions: NDArray[np.uint16],
) -> None:
    """Apply the Bellman backup to the nodes `low:high`, writing `values` and `best_actions` [nodes].

    A tie keeps the action already in `best_actions`. That action was best with one step fewer to go, so the policy
    collects a reward sooner when waiting would earn the same.
    """
    offsets, probability, target, reward = rows.offsets, rows.chance, rows.target, rows.reward
    actions = reward.shape[1]
    for z in range(low, high):
        incumbent, best_value = best_actions[z], -np.inf
        for a in range(actions):
            expected = 0.0
            for edge in range(offsets[z * actions + a], offsets[z * actions + a + 1]):
                expected += probability[edge] * next_values[target[edge]]
            value = reward_weight * (reward[z, a] - min_reward) + future_weight * expected
            if value + TIE_MARGIN * (a == incumbent) > best_value:
                best_value, best_actions[z], values[z] = value + TIE_MARGIN * (a == incumbent), a, value
