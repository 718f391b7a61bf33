"""The paper's observability: the largest gamma with |x M|_1 >= gamma |x|_1 whenever x sums to 0.

M [states, observations] is a sensor (one action's observation matrix), and x is the difference of two beliefs.
Minimising the ratio over x is not a convex problem. So every sensor gets a lower and an upper bound, and linear
programs then find exact values for as long as a fixed budget lasts.
"""

from __future__ import annotations

import itertools
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from basecamp_dist.problems.models.tabular import TabularModel
from storage.errors import RunError

PROGRAMS = 1200  # A whole model may use this many small linear programs. One sensor needs 2**(states - 1) - 1.
# Beyond either of these two limits, only the cheaper sparse bounds are computed.
DENSE_WORK = 10**9  # This limits the time: the cells of all distinct sensors, times the observations.
DENSE_CELLS = 2 * 10**7  # This limits the memory: the cells of all distinct sensors.
ZERO = 1e-11  # A gamma below this is rounding error, and is reported as 0.
GAP_TOLERANCE = 1e-8  # Bounds this close together need no linear program.


class Gamma(NamedTuple):
    """A lower and an upper bound on gamma. They are equal when it is known exactly."""

    low: float
    high: float


def observability(model: TabularModel) -> list[Gamma]:
    """Return bounds on gamma for each action. For a time-varying sensor, they bound the minimum over the steps."""
    states = model.states
    if states == 1:  # No two beliefs differ.
        return [Gamma(1.0, 1.0)] * model.actions
    if model.observations < states:  # Some difference of beliefs is in the sensor's null space.
        return [Gamma(0.0, 0.0)] * model.actions
    first_rows, sensor_index = _distinct_sensors(model.sensor, states)
    sensor_index = sensor_index.reshape(model.layers, model.actions)

    def sensor(index: int) -> sparse.csr_array:
        return model.sensor[first_rows[index] : first_rows[index] + states]

    cells = len(first_rows) * states * model.observations
    if cells <= DENSE_CELLS and cells * model.observations <= DENSE_WORK:
        dense = model.sensor[np.add.outer(first_rows, np.arange(states)).ravel()].toarray()
        low, high = _dense_bounds(dense.reshape(len(first_rows), states, -1))
    else:
        low, high = np.array([_sparse_bounds(sensor(index)) for index in range(len(first_rows))]).T

    budget = float(PROGRAMS)
    for column in sensor_index.T:
        action_sensors = np.unique(column)
        for index in action_sensors[np.argsort(low[action_sensors], kind="stable")]:
            if low[index] >= high[action_sensors].min() - GAP_TOLERANCE:
                break
            entries = model.sensor.indptr[first_rows[index] + states] - model.sensor.indptr[first_rows[index]]
            cost = (2 ** min(states - 1, 30) - 1) * (1 + entries / 200) ** 1.5
            if cost > budget:
                break
            budget -= cost
            low[index] = high[index] = by_linear_programs(sensor(index))
    return [_rounded_bounds(low[column].min(), high[column].min()) for column in sensor_index.T]


def _rounded_bounds(low: float, high: float) -> Gamma:
    high = round(min(float(high), 1.0), 12) if high > ZERO else 0.0
    return Gamma(high if low >= high * (1 - 1e-6) else max(float(low), 0.0), high)


def _distinct_sensors(table: sparse.csr_array, states: int) -> tuple[NDArray[Any], NDArray[Any]]:
    """Return the first row of each distinct sensor, and the index among them of each (step, action)'s sensor."""
    lengths, edges = np.diff(table.indptr).reshape(-1, states), table.indptr[::states].tolist()
    seen: dict[tuple[bytes, ...], int] = {}
    owners = [
        seen.setdefault((row.tobytes(), table.indices[low:high].tobytes(), table.data[low:high].tobytes()), place)
        for place, (row, low, high) in enumerate(zip(lengths, edges[:-1], edges[1:], strict=True))
    ]
    first_rows, which = np.unique(owners, return_inverse=True)
    return first_rows * states, which


def _dense_bounds(sensors: NDArray[np.float64]) -> tuple[NDArray[Any], NDArray[Any]]:
    """Bound gamma for each of `sensors`, [n, states, observations]. The bounds meet for a square or singular one.

    If M W = I, then x = (x M) W, and W stretches a vector that sums to 0 by at most half the largest distance between
    two of its rows. That bounds gamma from below; the ratio at any x bounds it from above.
    """
    totals = sensors.sum(axis=1)
    # With this weight, splitting an observation into several that say the same changes nothing.
    weight = np.where(totals > 0, 1 / np.sqrt(np.where(totals > 0, totals, 1)), 0)
    left, singular_values, right = np.linalg.svd(sensors * weight[:, None], full_matrices=False)
    inverse = weight[..., None] * (right.mT / np.maximum(singular_values, ZERO**2)[:, None]) @ left.mT
    # An observation that never occurs can have any row; a copy of another adds no distance.
    inverse = np.where(totals[..., None] > 0, inverse, inverse[np.arange(len(sensors)), totals.argmax(axis=1), None])
    stretched = _extreme_difference(inverse, farthest=True)
    high = np.abs(_extreme_difference(sensors, farthest=False)).sum(axis=1) / 2
    for x in (stretched, left[..., -1]):
        x = x - x.mean(axis=1, keepdims=True)
        norm = np.abs(x).sum(axis=1)
        ratio = np.abs(np.einsum("ns,nso->no", x, sensors)).sum(axis=1) / np.maximum(norm, 1e-3)
        high = np.where(norm > 1e-3, np.minimum(high, ratio), high)
    low = 2 / np.maximum(np.abs(stretched).sum(axis=1), 2)
    return np.where(singular_values[:, -1] > ZERO / 100, low, 0), high


def _extreme_difference(points: NDArray[Any], farthest: bool) -> NDArray[Any]:
    """Find the farthest or nearest pair, in L1, in each set of `points` [n, points, d]. Return its difference."""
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
    """Bound gamma in time that is linear in the sensor's non-zero entries.

    Guess the state from each observation. If every state is guessed right with chance p or more, gamma >= 2 p - 1.
    The state guessed worst, and the one most like it, give the upper bound.
    """
    entries = sensor.tocoo()
    by_column = np.lexsort((-entries.data, entries.col))
    guesses = by_column[np.diff(entries.col[by_column], prepend=-1) > 0]
    if len(guesses) < sensor.shape[0]:
        return 0.0, 0.0
    accuracy = np.bincount(entries.row[guesses], entries.data[guesses], sensor.shape[0])
    worst = int(accuracy.argmin())
    overlap = np.bincount(entries.row, np.minimum(entries.data, sensor[[worst]].toarray()[0, entries.col]))
    return 2 * accuracy[worst] - 1, 1 - np.delete(overlap, worst).max()


def by_linear_programs(sensor: sparse.csr_array) -> float:
    """Compute gamma exactly, by solving the linear program min |x M|_1 for each choice of the signs of x."""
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
        # Recompute the ratio at the solution, so that the solver's tolerance on the constraints does not affect it.
        x = result.x[:states] - result.x[:states].mean()
        least = min(least, np.abs(seen @ x).sum() / np.abs(x).sum())
    return float(least)
