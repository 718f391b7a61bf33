"""An upper bound on what any policy can earn without seeing the state.

It starts from the fast informed bound (Hauskrecht, 2000), which lets the agent see each state one step late. That is
tightened by backups at beliefs which good play reaches. The optimal value is convex in the belief, so between those
beliefs it lies below their sawtooth interpolation.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array, eye_array, vstack

from basecamp_dist.analysis.exact import effective_horizon, observed_bound
from basecamp_dist.problems.models.tables import entry_rows, outcome_counts, outcomes
from basecamp_dist.problems.models.tabular import TabularModel
from workers.arrays import Floats, Ints
from workers.compiled import kernel

# The budget is this many table entries read, which takes a few seconds. Work is counted rather than timed, so that the
# bound is reproducible.
EFFORT_BUDGET = 4e8
MAX_OUTCOMES = 5_000_000  # A model with more (state, action, next state, observation) entries gets only the MDP bound.
MAX_POINTS = 2000  # Backups are done at no more than this many beliefs.
MAX_SUCCESSOR_ENTRIES = 4_000_000  # No beliefs are added once their successors have this many non-zero entries.
SAWTOOTH_POINTS = 8  # Each successor belief is interpolated from this many points.
SWEEP_OVERHEAD = 5e4  # This is the fixed effort of one sweep of backups, besides the entries that it reads.


class _Branches(NamedTuple):
    """Unnormalised successor beliefs. There is one branch for each state or belief, action and possible observation."""

    weights: csr_array  # [branches, states]
    owner: NDArray[np.int64]  # [branches], ascending: the transition row, or `point * actions + action`
    seen: NDArray[np.int64]  # [branches]: the observation


def informed_bound(model: TabularModel, horizon: int, discount: float, cuts: Sequence[float] = ()) -> float:
    """Return an upper bound on the optimal value. With `cuts`, the agent also sees which bin each reward is in."""
    mdp_bound, steps = observed_bound(model, horizon, discount), effective_horizon(model, horizon, discount)
    if outcome_counts(model.moves, model.sensor).sum() > MAX_OUTCOMES:
        return mdp_bound
    branches, start_beliefs = _branches(model, cuts), _start_beliefs(model)
    if model.horizon:
        return min(mdp_bound, _time_varying_bound(model, branches, start_beliefs, steps, discount))
    points, bound, spent = _Points(model, branches, start_beliefs), mdp_bound, 0.0
    while spent < EFFORT_BUDGET:
        bound = min(bound, points.backed_up(steps, discount))
        spent += points.effort
        if not points.extend(discount):
            return min(bound, points.backed_up(steps, discount))
    return bound


def _branches(model: TabularModel, cuts: Sequence[float]) -> _Branches:
    move, seen, chance = outcomes(model.moves, model.sensor)
    reward_bins = np.searchsorted(cuts, model.rewards if model.rewards_by_observation else model.rewards[move])
    symbols = model.observations * (len(cuts) + 1)
    keys, branch = np.unique(
        entry_rows(model.moves)[move] * symbols + reward_bins * model.observations + seen, return_inverse=True
    )
    entries = model.moves.data[move] * chance, (branch, model.moves.indices[move])
    return _Branches(csr_array(entries, shape=(len(keys), model.states)), *np.divmod(keys, symbols))


def _start_beliefs(model: TabularModel) -> csr_array:
    """Return the unnormalised start belief for each observation that can precede the first action, [n, states]."""
    support = np.flatnonzero(model.start)
    shown = np.zeros(len(support)) if model.shown_at_start is None else model.shown_at_start[support]
    group = np.unique(shown, return_inverse=True)[1]
    return csr_array((model.start[support], (group, support)), shape=(group.max() + 1, model.states))


def _fast_informed_backup(reward: Floats, branches: _Branches, next_q: Floats, discount: float) -> NDArray[np.float64]:
    """Apply Q(s, a) = R(s, a) + discount * sum_o max_a' sum_s' P(s', o | s, a) next_q(s', a').

    `reward` is [actions, states]. `next_q` and the result are [states, actions].
    """
    continuation = np.bincount(branches.owner, (branches.weights @ next_q).max(axis=1), reward.size)
    return np.ascontiguousarray((reward + discount * continuation.reshape(reward.shape)).T)


def _time_varying_bound(
    model: TabularModel, branches: _Branches, start_beliefs: csr_array, steps: int, discount: float
) -> float:
    """Return the fast informed bound of a time-varying model, by backward induction."""
    rows_per_step, values = model.actions * model.states, np.zeros((model.states, model.actions))
    edges = np.searchsorted(branches.owner, rows_per_step * np.arange(steps + 1))
    for step in reversed(range(steps)):
        own = slice(edges[step], edges[step + 1])
        layer = _Branches(branches.weights[own], branches.owner[own] - step * rows_per_step, branches.seen[own])
        values = _fast_informed_backup(model.mean_reward[step], layer, values, discount)
    return float((start_beliefs @ values).max(axis=1).sum())


class _Points:
    """A growing set of belief points, with an upper bound on each one's value over the whole horizon.

    The start beliefs come first. `_fast_informed_q` holds the fast informed bound's Q-values, [states, actions], and
    `_reach` estimates how likely good play is to reach each point.
    """

    def __init__(self, model: TabularModel, branches: _Branches, start_beliefs: csr_array) -> None:
        self._reward = model.mean_reward[0]
        self._branches = branches
        self._start_probabilities = start_beliefs.sum(axis=1)
        # In a small model, the corners of the belief simplex (one certain state each) are points too.
        count = model.states if model.states <= MAX_POINTS / 2 else 0
        self._corners = slice(len(self._start_probabilities), len(self._start_probabilities) + count) if count else None
        self._beliefs = csr_array(
            vstack([start_beliefs / self._start_probabilities[:, None], eye_array(count, model.states)])
        )
        self._known = set(self._keys(self._beliefs))
        self._reach = np.append(self._start_probabilities, np.full(count, 0.1 / model.states))
        self._values = np.zeros(len(self._reach))
        self._fast_informed_q = np.zeros(self._reward.T.shape)
        self.effort = 0.0
        # `belief @ self._forward` gives all of a belief's branches. Its columns are (action, observation, next state).
        action, state = np.divmod(branches.owner, model.states)
        self._symbols, entry = int(branches.seen.max()) + 1, entry_rows(branches.weights)
        columns = (action * self._symbols + branches.seen)[entry] * model.states + branches.weights.indices
        self._columns, place = np.unique(columns, return_inverse=True)
        self._forward = csr_array(
            (branches.weights.data, (state[entry], place)), shape=(model.states, len(self._columns))
        )

    def backed_up(self, steps: int, discount: float) -> float:
        """Run value iteration over the points, and return the upper bound at the start."""
        (actions, _), beliefs, self._next = self._reward.shape, self._beliefs, self._successors()
        gaps = np.maximum(beliefs @ self._at_corners(self._values, self._fast_informed_q) - self._values, 1e-12)
        sawtooth_points, share, entries_read = _sawtooth_points(
            *_csr_arrays(self._next.weights), *_csr_arrays(beliefs), gaps, beliefs.shape[1]
        )
        rewards = beliefs @ self._reward.T
        values = np.zeros(len(gaps))
        informed_q = np.zeros_like(self._fast_informed_q)
        sweep_effort = (
            SWEEP_OVERHEAD + (self._branches.weights.nnz + self._next.weights.nnz) * actions + 4 * sawtooth_points.size
        )
        for done in range(1, min(steps, max(int(EFFORT_BUDGET / 2 / sweep_effort), 20)) + 1):
            corners = self._at_corners(values, informed_q)
            corrections = share * (values - beliefs @ corners)[sawtooth_points]
            sawtooth = self._next.weights @ corners + corrections.min(axis=1)
            successor_values = np.minimum(sawtooth, (self._next.weights @ informed_q).max(axis=1))
            continuation = np.bincount(self._next.owner, successor_values, rewards.size).reshape(rewards.shape)
            self._q_values = rewards + discount * continuation
            new_values = self._q_values.max(axis=1)
            new_q = _fast_informed_backup(self._reward, self._branches, informed_q, discount)
            if self._corners:  # Q-values are convex in the belief too, so the corners' backups also bound them.
                np.minimum(new_q, self._q_values[self._corners], out=new_q)
            rises = np.append(new_values - values, new_q - informed_q)
            values, informed_q = new_values, new_q
            # A backup is monotone, and shifts by the discount times any constant added to its input. So no later sweep
            # raises a value by more than this sweep's largest rise, discounted.
            remaining_weight = (
                steps - done if discount == 1 else discount * (1 - discount ** (steps - done)) / (1 - discount)
            )
            if remaining_weight * np.ptp(rises) <= 1e-9 * np.abs(values).max():
                break
        self._values = values
        self._fast_informed_q = informed_q
        self._successor_values = successor_values
        self.effort = entries_read + done * sweep_effort
        return float(
            self._start_probabilities @ values[: len(self._start_probabilities)] + remaining_weight * rises.max()
        )

    def extend(self, discount: float) -> bool:
        """Add the likeliest beliefs that follow actions with high upper bounds. Return False if none was added."""
        count, (weights, owner, _) = len(self._values), self._next
        room = min(max(count // 2, 16), MAX_POINTS - count)
        if room <= 0 or weights.nnz > MAX_SUCCESSOR_ENTRIES:
            return False
        regret = self._q_values.max(axis=1, keepdims=True) - self._q_values
        action_weights = np.maximum(np.exp(-20 * regret / (regret.max(axis=1, keepdims=True) + 1e-300)), 1e-3).ravel()
        masses = weights.sum(axis=1)
        reach = self._reach[owner // len(self._reward)] * action_weights[owner] * masses * discount
        order = np.argsort(-reach, kind="stable")[: 50 * room + 4 * count]
        # Corners are skipped, since they already have a bound.
        order = order[(masses[order] > 1e-12) & (np.diff(weights.indptr)[order] > 1)]
        candidates, new = csr_array(weights[order] / masses[order, None]), list[int]()
        for i, key in enumerate(self._keys(candidates)):
            if key not in self._known and len(new) < room:
                self._known.add(key)
                new.append(i)
        added = candidates[np.array(new, np.int64)]
        self._beliefs = csr_array(vstack([self._beliefs, added]))
        self._reach = np.append(self._reach, reach[order[new]])
        # These values only guide the next choice of sawtooth points. They are set a little low, so that a new point is
        # chosen for its own belief.
        known = self._successor_values[order[new]] / masses[order[new]]
        gaps = added @ self._at_corners(self._values, self._fast_informed_q) - known
        self._values = np.append(self._values, known - 0.1 * gaps - 1e-9)
        return bool(new)

    def _at_corners(self, values: Floats, informed_q: Floats) -> Floats:
        """Return the upper bound at each corner of the simplex, [states]."""
        return values[self._corners] if self._corners else informed_q.max(axis=1)

    def _successors(self) -> _Branches:
        """Return the branches of every point."""
        joint, (actions, states) = csr_array(self._beliefs @ self._forward), self._reward.shape
        branch, state = np.divmod(self._columns[joint.indices], states)
        keys, row = np.unique(entry_rows(joint) * actions * self._symbols + branch, return_inverse=True)
        return _Branches(
            csr_array((joint.data, (row, state)), shape=(len(keys), states)), *np.divmod(keys, self._symbols)
        )

    @staticmethod
    def _keys(beliefs: csr_array) -> list[float]:
        """Hash each belief by a random projection, so that beliefs which differ only by rounding get the same key."""
        return list((beliefs @ np.random.default_rng(0).random(beliefs.shape[1])).round(10).tolist())


def _csr_arrays(table: csr_array) -> tuple[Ints, Ints, Floats]:
    return table.indptr.astype(np.int64), table.indices.astype(np.int64), table.data


@kernel
def _sawtooth_points(
    offsets: Ints,
    states: Ints,
    weights: Floats,
    point_offsets: Ints,
    point_states: Ints,
    chances: Floats,
    gaps: Floats,
    size: int,
) -> tuple[Ints, Floats, int]:
    """Choose, for each branch, the points that lower its sawtooth bound most.

    The branches and the points are CSR arrays over `size` states. `gaps` says how far each point's value lies below the
    corners' interpolation. Returns the chosen points, each one's share min_s branch(s) / point(s), and the number of
    entries read.
    """
    branches, dense, read = len(offsets) - 1, np.zeros(size), 0
    sawtooth_points = np.zeros((branches, SAWTOOTH_POINTS), np.int64)
    share = np.zeros((branches, SAWTOOTH_POINTS))
    drops = np.zeros(SAWTOOTH_POINTS)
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
                sawtooth_points[branch, weakest] = point
                share[branch, weakest] = held
                drops[weakest] = held * gaps[point]
                weakest = int(drops.argmin())
        for k in range(offsets[branch], offsets[branch + 1]):
            dense[states[k]] = 0
    return sawtooth_points, share, read
