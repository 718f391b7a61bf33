"""An upper bound on what any policy can earn without seeing the state.

It starts from the fast informed bound (Hauskrecht, 2000), which lets the agent see each state one step late. That is
tightened by backups at beliefs which good play reaches. The optimal value is convex in the belief, so between those
beliefs it lies below their sawtooth interpolation.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array, eye_array, vstack

from basecamp_dist.analysis.exact import observed_bound, weighty_steps
from basecamp_dist.problems.models.tables import entry_rows, outcome_counts, outcomes
from basecamp_dist.problems.models.tabular import TabularModel
from workers.compiled import kernel

EFFORT = 4e8  # table entries read: a few seconds. It is counted and not timed, so that the bound repeats
MOST_OUTCOMES = 5_000_000
MOST_POINTS, MOST_CELLS = 2000, 4_000_000  # beliefs; and numbers in the beliefs one step on
TEETH = 8  # the points that are kept for interpolating at each belief
SWEEP = 5e4  # the effort of a sweep besides its entries


class _Branches(NamedTuple):
    """Weights over the next states, for each possible observation."""

    weights: csr_array  # [branches, states]
    owner: NDArray[np.int64]  # [branches], rising: the row of the model, or `point * actions + action`
    seen: NDArray[np.int64]  # [branches]


def informed_bound(model: TabularModel, horizon: int, discount: float, cuts: Sequence[float] = ()) -> float:
    """With `cuts`, for an agent that also sees between which of them each reward lies."""
    loose, steps = observed_bound(model, horizon, discount), weighty_steps(model, horizon, discount)
    if outcome_counts(model.moves, model.sensor).sum() > MOST_OUTCOMES:
        return loose
    branches, firsts = _branches(model, cuts), _first_beliefs(model)
    if model.horizon:
        return min(loose, _layered(model, branches, firsts, steps, discount))
    points, bound, spent = _Points(model, branches, firsts), loose, 0.0
    while spent < EFFORT:
        bound = min(bound, points.backed_up(steps, discount))
        spent += points.effort
        if not points.extend(discount):
            return min(bound, points.backed_up(steps, discount))
    return bound


def _branches(model: TabularModel, cuts: Sequence[float]) -> _Branches:
    move, seen, chance = outcomes(model.moves, model.sensor)
    ranges = np.searchsorted(cuts, model.rewards if model.rewards_by_observation else model.rewards[move])
    width = model.observations * (len(cuts) + 1)
    keys, branch = np.unique(entry_rows(model.moves)[move] * width + ranges * model.observations + seen, False, True)
    entries = model.moves.data[move] * chance, (branch, model.moves.indices[move])
    return _Branches(csr_array(entries, shape=(len(keys), model.states)), *np.divmod(keys, width))


def _first_beliefs(model: TabularModel) -> csr_array:
    """[what the start can show, states], not normalised."""
    support = np.flatnonzero(model.start)
    shown = np.zeros(len(support)) if model.shown_at_start is None else model.shown_at_start[support]
    group = np.unique(shown, return_inverse=True)[1]
    return csr_array((model.start[support], (group, support)), shape=(group.max() + 1, model.states))


def _informed(reward: Any, branches: _Branches, later: Any, discount: float) -> NDArray[np.float64]:
    """One step of the fast informed bound. reward: [actions, states]; `later` and the result: [states, actions]."""
    onward = np.bincount(branches.owner, (branches.weights @ later).max(axis=1), reward.size)
    return np.ascontiguousarray((reward + discount * onward.reshape(reward.shape)).T)


def _layered(model: TabularModel, branches: _Branches, firsts: csr_array, steps: int, discount: float) -> float:
    height, values = model.actions * model.states, np.zeros((model.states, model.actions))
    edges = np.searchsorted(branches.owner, height * np.arange(steps + 1))
    for step in reversed(range(steps)):
        own = slice(edges[step], edges[step + 1])
        layer = _Branches(branches.weights[own], branches.owner[own] - step * height, branches.seen[own])
        values = _informed(model.mean_reward[step], layer, values, discount)
    return float((firsts @ values).max(axis=1).sum())


class _Points:
    """Beliefs, the first ones first, with a bound on each for the most steps to go."""

    def __init__(self, model: TabularModel, branches: _Branches, firsts: csr_array) -> None:
        self._reward, self._branches, self._chances = model.mean_reward[0], branches, firsts.sum(axis=1)
        # A small model's corners, the beliefs that are sure of a state, are points too.
        count = model.states if model.states <= MOST_POINTS / 2 else 0
        self._corners = slice(len(self._chances), len(self._chances) + count) if count else None
        self._beliefs = csr_array(vstack([firsts / self._chances[:, None], eye_array(count, model.states)]))
        self._known = set(self._keys(self._beliefs))
        self._reach = np.append(self._chances, np.full(count, 0.1 / model.states))
        self._values, self._table, self.effort = np.zeros(len(self._reach)), np.zeros(self._reward.T.shape), 0.0
        # From a belief to its branches in one product: columns are (action, observation, next state).
        action, state = np.divmod(branches.owner, model.states)
        self._width, entry = int(branches.seen.max()) + 1, entry_rows(branches.weights)
        columns = (action * self._width + branches.seen)[entry] * model.states + branches.weights.indices
        self._columns, place = np.unique(columns, return_inverse=True)
        self._forward = csr_array(
            (branches.weights.data, (state[entry], place)), shape=(model.states, len(self._columns))
        )

    def backed_up(self, steps: int, discount: float) -> float:
        """The bound at the start."""
        (actions, _), beliefs, self._next = self._reward.shape, self._beliefs, self._ahead()
        gaps = np.maximum(beliefs @ self._at_corners(self._values, self._table) - self._values, 1e-12)
        tooth, share, tried = _teeth(*_arrays(self._next.weights), *_arrays(beliefs), gaps, beliefs.shape[1])
        paid, values, table = beliefs @ self._reward.T, np.zeros(len(gaps)), np.zeros_like(self._table)
        each = SWEEP + (self._branches.weights.nnz + self._next.weights.nnz) * actions + 4 * tooth.size
        for done in range(1, min(steps, max(int(EFFORT / 2 / each), 20)) + 1):
            corners = self._at_corners(values, table)
            sawtooth = self._next.weights @ corners + (share * (values - beliefs @ corners)[tooth]).min(axis=1)
            worth = np.minimum(sawtooth, (self._next.weights @ table).max(axis=1))
            self._choices = paid + discount * np.bincount(self._next.owner, worth, paid.size).reshape(paid.shape)
            fresh = self._choices.max(axis=1), _informed(self._reward, self._branches, table, discount)
            if self._corners:  # an action's value is convex too
                np.minimum(fresh[1], self._choices[self._corners], out=fresh[1])
            rises = np.append(fresh[0] - values, fresh[1] - table)
            values, table = fresh
            # A backup is monotone and passes on a constant, so no later one raises any value by more than this one.
            rest = steps - done if discount == 1 else discount * (1 - discount ** (steps - done)) / (1 - discount)
            if rest * np.ptp(rises) <= 1e-9 * np.abs(values).max():
                break
        self._values, self._table, self._worth, self.effort = values, table, worth, tried + done * each
        return float(self._chances @ values[: len(self._chances)] + rest * rises.max())

    def extend(self, discount: float) -> bool:
        """Add the likeliest beliefs that follow the actions with high bounds. False if there are none."""
        count, (weights, owner, _) = len(self._values), self._next
        room = min(max(count // 2, 16), MOST_POINTS - count)
        if room <= 0 or weights.nnz > MOST_CELLS:
            return False
        behind = self._choices.max(axis=1, keepdims=True) - self._choices
        favour = np.maximum(np.exp(-20 * behind / (behind.max(axis=1, keepdims=True) + 1e-300)), 1e-3).ravel()
        masses = weights.sum(axis=1)
        reach = self._reach[owner // len(self._reward)] * favour[owner] * masses * discount
        order = np.argsort(-reach, kind="stable")[: 50 * room + 4 * count]
        order = order[(masses[order] > 1e-12) & (np.diff(weights.indptr)[order] > 1)]  # a corner has its bound already
        offered, new = csr_array(weights[order] / masses[order, None]), list[int]()
        for i, key in enumerate(self._keys(offered)):
            if key not in self._known and len(new) < room:
                self._known.add(key)
                new.append(i)
        added = offered[np.array(new, np.int64)]
        self._beliefs, self._reach = (
            csr_array(vstack([self._beliefs, added])),
            np.append(self._reach, reach[order[new]]),
        )
        # Values only guide the next choice of teeth. A new point should win at its own belief.
        known = self._worth[order[new]] / masses[order[new]]
        gaps = added @ self._at_corners(self._values, self._table) - known
        self._values = np.append(self._values, known - 0.1 * gaps - 1e-9)
        return bool(new)

    def _at_corners(self, values: Any, table: Any) -> Any:
        return values[self._corners] if self._corners else table.max(axis=1)

    def _ahead(self) -> _Branches:
        joint, (actions, states) = csr_array(self._beliefs @ self._forward), self._reward.shape
        branch, state = np.divmod(self._columns[joint.indices], states)
        keys, row = np.unique(entry_rows(joint) * actions * self._width + branch, return_inverse=True)
        return _Branches(
            csr_array((joint.data, (row, state)), shape=(len(keys), states)), *np.divmod(keys, self._width)
        )

    @staticmethod
    def _keys(beliefs: csr_array) -> list[float]:
        """The same for beliefs that differ only by rounding."""
        return list((beliefs @ np.random.default_rng(0).random(beliefs.shape[1])).round(10).tolist())


def _arrays(table: csr_array) -> tuple[Any, Any, Any]:
    return table.indptr.astype(np.int64), table.indices.astype(np.int64), table.data


@kernel
def _teeth(
    offsets: Any, states: Any, weights: Any, point_offsets: Any, point_states: Any, chances: Any, gaps: Any, size: int
) -> tuple[Any, Any, int]:
    """For each branch, the points that lower its bound most, and how much of each it holds. Also the entries read."""
    branches, dense, read = len(offsets) - 1, np.zeros(size), 0
    tooth, share, drops = np.zeros((branches, TEETH), np.int64), np.zeros((branches, TEETH)), np.zeros(TEETH)
    for branch in range(branches):
        for k in range(offsets[branch], offsets[branch + 1]):
            dense[states[k]] = weights[k]
        drops[:], weakest = 0, 0
        for point in range(len(gaps)):
            held, needed = 1.0, drops[weakest] / gaps[point]
            for k in range(point_offsets[point], point_offsets[point + 1]):
                held, read = min(held, dense[point_states[k]] / chances[k]), read + 1
                if held <= needed:
                    break
            if held > needed:
                tooth[branch, weakest], share[branch, weakest], drops[weakest] = point, held, held * gaps[point]
                weakest = int(drops.argmin())
        for k in range(offsets[branch], offsets[branch + 1]):
            dense[states[k]] = 0
    return tooth, share, read
