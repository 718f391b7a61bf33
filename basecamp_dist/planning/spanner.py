"""Barycentric spanners (Awerbuch and Kleinberg, 2004), with the linear optimisation oracle queried in batches.

A C-approximate spanner of a set is a subset whose linear combinations, with coefficients in [-C, C], give every point
of the set. If a point needs a coefficient larger than C on some member, it replaces that member, which multiplies the
members' volume by more than C. Here a point [dimension] is the distribution of observations that a policy reaches, so
the spanner's policies together explore whatever any policy can reach.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import count
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from workers.arrays import Floats, Ints

MAX_WATCHED = 48  # A learner spans at most this many observations at once, unless it is the paper's own algorithm.
MAX_COEFFICIENT = 2.0  # This is C. A bound above 1 keeps the number of swaps small.


class Points(NamedTuple):
    """Some policies, and the point in the set that each one reaches."""

    points: Floats  # [policies, dimension]
    actions: NDArray[Any]  # [policies, nodes]
    origins: Ints  # [policies]: the start distribution that each plays from, where there is a choice.

    def at(self, which: list[int]) -> Points:
        return Points._make(column[which] for column in self)


# An oracle takes directions [queries, dimension], and returns for each the policy whose point lies furthest that way.
Oracle = Callable[[Floats], Points]


def barycentric_spanner(oracle: Oracle, dimension: int, tolerance: float = 1e-9, rounds: int | None = None) -> Points:
    """Return members of the set whose combinations, with coefficients in [-2, 2], give every point of it.

    There are as many members as the set's rank, and at least one. Directions in which the set is thinner than
    `tolerance` are left out. Stopping after a number of `rounds` gives up the guarantee.

    Each round queries the oracle, with both signs, along the dual basis of the members and along each direction
    orthogonal to their span. If a round neither extends the span nor doubles the volume, the members are a spanner.
    """
    members: Points | None = None
    directions = np.eye(dimension)
    for round_number in count(1):
        found = oracle(np.concatenate([directions, -directions]))
        rank = len(members.points) if members else 0
        pool = Points(*map(np.concatenate, zip(members, found, strict=True))) if members else found
        chosen = _extend_span(pool.points, list(range(rank)), tolerance)
        if not chosen:  # The set holds only the origin.
            return pool.at([0])
        chosen = _swap(pool.points, chosen)
        members = pool.at(chosen)
        if chosen == list(range(rank)) and rank or round_number == rounds:
            break
        orthogonal = np.linalg.svd(members.points)[2][len(chosen) :]
        directions = np.concatenate([np.linalg.pinv(members.points).T, orthogonal])
    assert members is not None
    return members


def _extend_span(points: Floats, chosen: list[int], tolerance: float) -> list[int]:
    """Add the point furthest from the span of those chosen, until none is further than `tolerance`."""
    while len(chosen) < points.shape[1]:
        basis = np.linalg.qr(points[chosen].T)[0]
        distance = np.linalg.norm(points - points @ basis @ basis.T, axis=1)
        if distance.max() <= tolerance:
            break
        chosen = [*chosen, int(distance.argmax())]
    return chosen


def _swap(points: Floats, chosen: list[int]) -> list[int]:
    """While some point has a coefficient above the bound, let it replace that member. Each swap grows the volume."""
    chosen = list(chosen)
    while True:
        coefficients = np.abs(points @ np.linalg.pinv(points[chosen]))
        point, member = np.unravel_index(coefficients.argmax(), coefficients.shape)
        if coefficients[point, member] <= MAX_COEFFICIENT:
            return chosen
        chosen[member] = int(point)
