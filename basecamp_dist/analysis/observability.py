"""The paper's observability: the largest gamma with |x M|_1 >= gamma |x|_1 whenever x sums to 0.

M [states, observations] is a sensor, and x the difference of two beliefs. The least ratio over all x is not a convex
problem, so every sensor gets bounds, and linear programs close the gap while a fixed budget lasts.
"""

from __future__ import annotations

import itertools
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from basecamp_dist.problems.models.tabular import TabularModel
from storage.errors import RunError

PROGRAMS = 1200  # small linear programs for a whole model; one sensor needs 2**(states - 1) - 1
DENSE_WORK, DENSE_CELLS = 10**9, 2 * 10**7  # beyond these, only the sparse bounds are computed
ZERO, TIGHT = 1e-11, 1e-8


class Gamma(NamedTuple):
    low: float
    high: float


def observability(model: TabularModel) -> list[Gamma]:
    """For each action; the least over the steps, if the sensor varies with time."""
    states = model.states
    if states == 1:  # no two beliefs differ
        return [Gamma(1.0, 1.0)] * model.actions
    if model.observations < states:  # some difference of beliefs is in the null space
        return [Gamma(0.0, 0.0)] * model.actions
    firsts, which = _distinct(model.sensor, states)
    which = which.reshape(model.layers, model.actions)

    def sensor(index: int) -> sparse.csr_array:
        return model.sensor[firsts[index] : firsts[index] + states]

    cells = len(firsts) * states * model.observations
    if cells <= DENSE_CELLS and cells * model.observations <= DENSE_WORK:
        dense = model.sensor[np.add.outer(firsts, np.arange(states)).ravel()].toarray()
        low, high = _dense_bounds(dense.reshape(len(firsts), states, -1))
    else:
        low, high = np.array([_sparse_bounds(sensor(index)) for index in range(len(firsts))]).T

    budget = float(PROGRAMS)
    for column in which.T:
        mine = np.unique(column)
        for index in mine[np.argsort(low[mine], kind="stable")]:
            if low[index] >= high[mine].min() - TIGHT:
                break
            entries = model.sensor.indptr[firsts[index] + states] - model.sensor.indptr[firsts[index]]
            cost = (2 ** min(states - 1, 30) - 1) * (1 + entries / 200) ** 1.5
            if cost > budget:
                break
            budget -= cost
            low[index] = high[index] = by_linear_programs(sensor(index))
    return [_tidy(low[column].min(), high[column].min()) for column in which.T]


def _tidy(low: float, high: float) -> Gamma:
    high = round(min(float(high), 1.0), 12) if high > ZERO else 0.0
    return Gamma(high if low >= high * (1 - 1e-6) else max(float(low), 0.0), high)


def _distinct(table: sparse.csr_array, states: int) -> tuple[NDArray[Any], NDArray[Any]]:
    """The first row of each distinct sensor, and for each (step, action) the place of its own among them."""
    lengths, edges = np.diff(table.indptr).reshape(-1, states), table.indptr[::states].tolist()
    seen: dict[tuple[bytes, ...], int] = {}
    owners = [
        seen.setdefault((row.tobytes(), table.indices[low:high].tobytes(), table.data[low:high].tobytes()), place)
        for place, (row, low, high) in enumerate(zip(lengths, edges[:-1], edges[1:], strict=True))
    ]
    firsts, which = np.unique(owners, return_inverse=True)
    return firsts * states, which


def _dense_bounds(sensors: NDArray[np.float64]) -> tuple[NDArray[Any], NDArray[Any]]:
    """sensors: [n, states, observations]. The bounds meet for a square or a singular sensor.

    If M W = I, then x = (x M) W, and W stretches a vector that sums to 0 by at most half the largest distance between
    two of its rows. That bounds gamma from below; the ratio at any x bounds it from above.
    """
    totals = sensors.sum(axis=1)
    # With this weight, splitting an observation into several that say the same changes nothing.
    weight = np.where(totals > 0, 1 / np.sqrt(np.where(totals > 0, totals, 1)), 0)
    left, sizes, right = np.linalg.svd(sensors * weight[:, None], full_matrices=False)
    inverse = weight[..., None] * (right.mT / np.maximum(sizes, ZERO**2)[:, None]) @ left.mT
    # An observation that never occurs can have any row; a copy of another adds no distance.
    inverse = np.where(totals[..., None] > 0, inverse, inverse[np.arange(len(sensors)), totals.argmax(axis=1), None])
    stretched = _extreme_difference(inverse, farthest=True)
    high = np.abs(_extreme_difference(sensors, farthest=False)).sum(axis=1) / 2
    for x in (stretched, left[..., -1]):
        x = x - x.mean(axis=1, keepdims=True)
        size = np.abs(x).sum(axis=1)
        ratio = np.abs(np.einsum("ns,nso->no", x, sensors)).sum(axis=1) / np.maximum(size, 1e-3)
        high = np.where(size > 1e-3, np.minimum(high, ratio), high)
    low = 2 / np.maximum(np.abs(stretched).sum(axis=1), 2)
    return np.where(sizes[:, -1] > ZERO / 100, low, 0), high


def _extreme_difference(points: NDArray[Any], farthest: bool) -> NDArray[Any]:
    """points: [n, points, d]. The difference [n, d] of the two that are farthest apart, or nearest."""
    each, sign = np.arange(len(points)), 1 if farthest else -1
    best, score = np.zeros_like(points[:, 0]), np.full(len(points), -np.inf)
    for first in range(points.shape[1] - 1):
        differences = points[:, first + 1 :] - points[:, first, None]
        scores = sign * np.abs(differences).sum(axis=2)
        other = scores.argmax(axis=1)
        better = scores[each, other] > score
        best[better], score[better] = differences[each, other][better], scores[each, other][better]
    return best


def _sparse_bounds(sensor: sparse.csr_array) -> tuple[float, float]:
    """In time linear in the entries.

    Guess the state from each observation. If every state is guessed right with chance p or more, gamma >= 2 p - 1.
    The state guessed worst, and the one most like it, give the upper bound.
    """
    entries = sensor.tocoo()
    by_column = np.lexsort((-entries.data, entries.col))
    guesses = by_column[np.diff(entries.col[by_column], prepend=-1) > 0]
    if len(guesses) < sensor.shape[0]:
        return 0.0, 0.0
    right = np.bincount(entries.row[guesses], entries.data[guesses], sensor.shape[0])
    worst = int(right.argmin())
    shared = np.bincount(entries.row, np.minimum(entries.data, sensor[[worst]].toarray()[0, entries.col]))
    return 2 * right[worst] - 1, 1 - np.delete(shared, worst).max()


def by_linear_programs(sensor: sparse.csr_array) -> float:
    """Exact. Once the signs of x are fixed, the least |x M|_1 is a linear program; this solves one for each choice."""
    from scipy.optimize import linprog

    seen = sparse.csr_array(sensor[:, np.unique(sensor.indices)].T)
    observations, states = seen.shape
    # x M = above - below, where both are non-negative; x sums to 0; and signs . x = 1.
    identity = sparse.eye_array(observations)
    cost = np.repeat([0.0, 1.0], [states, 2 * observations])
    balance = sparse.vstack([sparse.hstack([seen, -identity, identity]), sparse.csr_array(1 - cost[None])])
    least = 1.0
    for others in itertools.islice(itertools.product((1, -1), repeat=states - 1), 1, None):
        signs = np.concatenate([[1], others, np.zeros(2 * observations)])
        program: dict[str, Any] = {
            "A_eq": sparse.vstack([balance, sparse.csr_array(signs[None])]),
            "b_eq": np.append(np.zeros(observations + 1), 1),
            "bounds": np.column_stack([np.where(signs < 0, -np.inf, 0), np.where(signs < 0, 0, np.inf)]),
        }
        result = linprog(cost, **program)
        if result.x is None:
            raise RunError(f"a linear program for the observability failed: {result.message}")
        # The ratio at the solution, which is free of the solver's tolerance on the constraints.
        x = result.x[:states] - result.x[:states].mean()
        least = min(least, np.abs(seen @ x).sum() / np.abs(x).sum())
    return float(least)
