"""Optimal policies of an empirical MDP, by backward induction."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from itertools import repeat
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from basecamp_dist.planning.mdp import Mdp, Rows
from workers.compiled import kernel
from workers.shape import Shape

EXACT_ROWS = 128  # where steps share their nodes, this many last steps get their own actions
LOOKAHEAD = 600  # all earlier steps share those for this many steps to go, or fewer once the values settle
TIE = 1e-12


class Plan(NamedTuple):
    actions: NDArray[np.uint16]  # [rows, nodes]
    rows: NDArray[np.int64]  # [horizon]: the row that each step plays
    value: float  # in the model


def plan_layers(mdp: Mdp, shape: Shape) -> Plan:
    """For an MDP whose steps have their own nodes. Steps past its last layer play action 0."""
    actions = np.zeros(len(mdp.successor), np.uint16)
    *_, (value, _) = _induct(mdp, mdp.spans[::-1].tolist(), shape.discount, actions)
    return Plan(actions[None], np.zeros(shape.horizon, np.int64), value)


def plan_pooled(mdp: Mdp, shape: Shape) -> Plan:
    """For an MDP whose steps share their nodes. The cost does not grow with the horizon past LOOKAHEAD."""
    actions = np.zeros(len(mdp.successor), np.uint16)
    table: list[NDArray[np.uint16]] = []
    row_for: list[int] = []  # by steps to go, as are the values
    values = [0.0]
    spans = repeat(mdp.spans[0].tolist(), min(shape.horizon, LOOKAHEAD))
    for value, change in _induct(mdp, spans, shape.discount, actions):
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
    # Further steps to go repeat the last increments, discounted. Many are taken, in case they are periodic.
    last = 120 if len(values) > LOOKAHEAD else 1
    weights = shape.discount ** np.arange(last + shape.horizon + 1 - len(values))
    value = values[-1] + (values[-1] - values[-1 - last]) * weights[last:].sum() / weights[:last].sum()
    return Plan(np.array(table), rows[::-1], float(value))


def _induct(
    mdp: Mdp, spans: Iterable[list[int]], discount: float, actions: NDArray[np.uint16]
) -> Iterator[tuple[float, float]]:
    """Back up one step for each span, writing the best actions. Yields the start's value and the relative change.

    The advantage of an early action can decay exponentially with the steps to go, and would drown in the values'
    rounding. So values are held as `offset + exp(log_scale) * centred`, with `centred` of mean 0 and range 1.
    """
    later, now = np.zeros(len(actions)), np.zeros(len(actions))
    offset, log_scale = 0.0, -math.inf
    for low, high in spans:
        reward = mdp.rows.reward[low:high]
        least, most = float(reward.min()), float(reward.max())
        varies = most - least > 1e-9 * max(abs(least), abs(most))
        carried = log_scale + _log(discount)
        log_unit = max(carried, _log(most - least) if varies else -math.inf)
        log_unit = 0.0 if log_unit == -math.inf else log_unit
        weights = math.exp(-log_unit) if varies else 0.0, math.exp(carried - log_unit)
        _back_up(mdp.rows, low, high, least, *weights, later, now, actions)

        values = now[low:high]
        mean, spread = float(values.mean()), float(np.ptp(values))
        values -= mean
        values /= spread or 1.0
        rescaled = math.exp(min(log_scale - log_unit - _log(spread or 1.0), 50.0))
        change = float(np.ptp(values - rescaled * later[low:high]))
        offset, log_scale = least + discount * offset + math.exp(log_unit) * mean, log_unit + _log(spread)
        later, now = now, later
        at_start = float(mdp.start @ values) if low == mdp.spans[0, 0] else 0.0
        yield offset + math.exp(log_scale) * at_start, change


def _log(x: float) -> float:
    return math.log(x) if x > 0 else -math.inf


@kernel
def _back_up(
    rows: Rows, low: int, high: int, least: float, reward_weight: float, weight: float, later: Any, now: Any, best: Any
) -> None:
    """A tie keeps the action already in `best`: the one for a step less to go, which does not dawdle."""
    offsets, chance, target, reward = rows.offsets, rows.chance, rows.target, rows.reward
    actions = reward.shape[1]
    for z in range(low, high):
        held, top = best[z], -np.inf
        for a in range(actions):
            ahead = 0.0
            for edge in range(offsets[z * actions + a], offsets[z * actions + a + 1]):
                ahead += chance[edge] * later[target[edge]]
            value = reward_weight * (reward[z, a] - least) + weight * ahead
            if value + TIE * (a == held) > top:
                top, best[z], now[z] = value + TIE * (a == held), a, value
