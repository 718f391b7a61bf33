"""Linear optimisation over the observation distributions that policies reach, by dynamic programming.

One pass answers many directions at once: they are the last axis of every array, which compiles to SIMD.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from basecamp_dist.planning.mdp import Mdp, Rows
from basecamp_dist.planning.spanner import Oracle, Points
from workers.compiled import inline, vector_kernel


def step_oracle(mdp: Mdp, step: int, watched: NDArray[np.int64], observations: int) -> Oracle:
    """Over the chance of each `watched` observation at one step of a layered MDP, which may have several starts."""

    def oracle(directions: NDArray[np.float64]) -> Points:
        gain = np.zeros((observations + 1, len(directions)))
        gain[watched] = directions.T
        actions, origins, seen = _reach(mdp.rows, mdp.spans[: step + 1], np.atleast_2d(mdp.start), gain)
        return Points(seen[watched].T, actions.T, origins)

    return oracle


def average_oracle(mdp: Mdp, steps: int, shows: NDArray[np.int64], dimension: int) -> Oracle:
    """Over the share of `steps` steps spent at nodes of each group, in a pooled MDP.

    shows: [nodes], each node's group, or -1. The policies ignore time, so they are close to the best, not the best.
    """

    def oracle(directions: NDArray[np.float64]) -> Points:
        gain = np.zeros((dimension + 1, len(directions)), np.float32)
        gain[:-1] = (directions / np.abs(directions).max(axis=1, keepdims=True)).T
        actions = _stationary(mdp.rows, steps, gain[shows]).T
        shares = _occupancy(mdp, steps, actions) @ (shows[:, None] == np.arange(dimension))
        return Points(shares, actions, np.zeros(len(actions), np.int64))

    return oracle


def _occupancy(mdp: Mdp, steps: int, actions: NDArray[np.uint16]) -> NDArray[np.float64]:
    """The share of `steps` steps that end at each node of a pooled MDP. actions and result: [policies, nodes]."""
    return _dwell(mdp.rows, steps, mdp.start, np.ascontiguousarray(actions.T)).T.astype(np.float64) / steps


@inline
def _back_up(rows: Any, low: int, high: int, index: Any, later: Any, now: Any, best: Any, ahead: Any) -> None:
    """`index[edge]` is the row of `later` that an edge earns. ahead: [directions], scratch."""
    offsets, chance, actions = rows.offsets, rows.chance, rows.reward.shape[1]
    for z in range(low, high):
        for a in range(actions):
            for d in range(len(ahead)):
                ahead[d] = 0
            for edge in range(offsets[z * actions + a], offsets[z * actions + a + 1]):
                weight, to = ahead.dtype.type(chance[edge]), index[edge]
                for d in range(len(ahead)):
                    ahead[d] += weight * later[to, d]
            for d in range(len(ahead)):
                better = (a == 0) | (ahead[d] > now[z, d])
                now[z, d], best[z, d] = (ahead[d] if better else now[z, d]), (a if better else best[z, d])


@inline
def _push(rows: Any, low: int, high: int, index: Any, now: Any, later: Any, best: Any, taking: Any) -> None:
    """Add the mass at nodes low..high, one step on, to `later`. taking: [directions], scratch."""
    offsets, chance, actions = rows.offsets, rows.chance, rows.reward.shape[1]
    for z in range(low, high):
        for a in range(actions):
            used = 0
            for d in range(len(taking)):
                moves = (best[z, d] == a) & (now[z, d] > 1e-20)  # smaller masses would turn into slow subnormals
                taking[d], used = now[z, d] * moves, used + moves
            if used:
                for edge in range(offsets[z * actions + a], offsets[z * actions + a + 1]):
                    weight, to = taking.dtype.type(chance[edge]), index[edge]
                    for d in range(len(taking)):
                        later[to, d] += weight * taking[d]


@inline
def _centre(values: Any, low: int, high: int) -> None:
    """Map each direction's values onto [0, 1]. That changes no choice, and keeps decaying advantages visible."""
    for d in range(values.shape[1]):
        least = most = values[low, d]
        for z in range(low, high):
            least, most = min(least, values[z, d]), max(most, values[z, d])
        scale = 1 / (most - least) if most > least else 0.0
        for z in range(low, high):
            values[z, d] = (values[z, d] - least) * scale


@inline
def _choose_starts(starts: Any, values: Any, origins: Any) -> None:
    for d in range(len(origins)):
        top = -1.0
        for start in range(len(starts)):
            worth = 0.0
            for z in range(starts.shape[1]):
                worth += starts[start, z] * values[z, d]
            if worth > top:
                top, origins[d] = worth, start


@vector_kernel
def _reach(rows: Rows, spans: Any, starts: Any, gain: Any) -> tuple[Any, Any, Any]:
    """gain: [observations + 1, directions]. For each direction: the actions, the start, and the last observations."""
    last, directions = len(spans) - 1, gain.shape[1]
    table, scratch = np.empty((spans[last, 1], directions)), np.empty(directions)
    best, seen = np.zeros(table.shape, np.uint16), np.zeros_like(gain)
    origins = np.zeros(directions, np.int64)
    for step in range(last, -1, -1):
        index, later = (rows.observation, gain) if step == last else (rows.target, table)
        _back_up(rows, spans[step, 0], spans[step, 1], index, later, table, best, scratch)
        _centre(table, spans[step, 0], spans[step, 1])
        if not step:
            _choose_starts(starts, table[spans[0, 0] :], origins)
    table[:] = 0
    for z in range(starts.shape[1]):
        for d in range(directions):
            table[spans[0, 0] + z, d] = starts[origins[d], z]
    for step in range(last + 1):
        index, later = (rows.observation, seen) if step == last else (rows.target, table)
        _push(rows, spans[step, 0], spans[step, 1], index, table, later, best, scratch)
    return best, origins, seen


@vector_kernel
def _stationary(rows: Rows, steps: int, gain: Any) -> Any:
    """gain: [nodes, directions], for arriving. Returns the first step's best actions, of the same shape."""
    nodes, directions = gain.shape
    now, later = np.zeros_like(gain), np.zeros_like(gain)
    best, scratch = np.zeros(gain.shape, np.uint16), np.empty(directions, np.float32)
    patience = np.float32(1 - 1 / (steps + 1))  # sooner is better, so that a policy that ignores time gets there
    for _ in range(steps):
        for z in range(nodes):
            for d in range(directions):
                later[z, d] = gain[z, d] + patience * now[z, d]
        _back_up(rows, 0, nodes, rows.target, later, now, best, scratch)
    return best


@vector_kernel
def _dwell(rows: Rows, steps: int, start: Any, best: Any) -> Any:
    """best: [nodes, policies]. Returns the steps spent at each node, of the same shape."""
    nodes, policies = best.shape
    now, later = np.zeros(best.shape, np.float32), np.zeros(best.shape, np.float32)
    spent, scratch = np.zeros(best.shape, np.float32), np.empty(policies, np.float32)
    for z in range(nodes):
        for d in range(policies):
            now[z, d] = start[z]
    for _ in range(steps):
        _push(rows, 0, nodes, rows.target, now, later, best, scratch)
        for z in range(nodes):
            for d in range(policies):
                spent[z, d] += later[z, d]
                now[z, d], later[z, d] = later[z, d], 0
    return spent
