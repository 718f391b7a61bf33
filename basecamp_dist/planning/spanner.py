"""Barycentric spanners, after Awerbuch and Kleinberg, with the oracle asked in batches."""

from __future__ import annotations

from collections.abc import Callable
from itertools import count
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

MOST_WATCHED = 48  # observations, that a learner other than the published one spans at once
BOUND = 2.0  # on the coefficients


class Points(NamedTuple):
    """Policies, and the point of each in the set."""

    points: NDArray[np.float64]  # [policies, dimension]
    actions: NDArray[Any]  # [policies, nodes]
    origins: NDArray[np.int64]  # [policies]: the start that each plays from, where there is a choice

    def at(self, which: list[int]) -> Points:
        return Points._make(column[which] for column in self)


# directions [queries, dimension] -> for each, a policy whose point goes furthest that way
Oracle = Callable[[NDArray[np.float64]], Points]


def barycentric_spanner(oracle: Oracle, dimension: int, tolerance: float = 1e-9, rounds: int | None = None) -> Points:
    """Members of the set whose combinations, with coefficients in [-2, 2], give every point of it.

    There are as many as the set's rank, and at least one. Directions in which the set is thinner than `tolerance`
    are left out. Stopping after a number of `rounds` gives up the guarantee.

    A round asks, both ways, along each member's coefficient and along each direction outside the members' span.
    A round that neither widens the span nor doubles the volume proves the claim.
    """
    members: Points | None = None
    directions = np.eye(dimension)
    for done in count(1):
        found = oracle(np.concatenate([directions, -directions]))
        rank = len(members.points) if members else 0
        pool = Points(*map(np.concatenate, zip(members, found, strict=True))) if members else found
        chosen = _widen(pool.points, list(range(rank)), tolerance)
        if not chosen:  # the set is the origin
            return pool.at([0])
        chosen = _swap(pool.points, chosen)
        members = pool.at(chosen)
        if chosen == list(range(rank)) and rank or done == rounds:
            break
        outside = np.linalg.svd(members.points)[2][len(chosen) :]
        directions = np.concatenate([np.linalg.pinv(members.points).T, outside])
    assert members is not None
    return members


def _widen(points: NDArray[np.float64], chosen: list[int], tolerance: float) -> list[int]:
    """Add the point furthest from the span of those chosen, until none is further than `tolerance`."""
    while len(chosen) < points.shape[1]:
        basis = np.linalg.qr(points[chosen].T)[0]
        distance = np.linalg.norm(points - points @ basis @ basis.T, axis=1)
        if distance.max() <= tolerance:
            break
        chosen = [*chosen, int(distance.argmax())]
    return chosen


def _swap(points: NDArray[np.float64], chosen: list[int]) -> list[int]:
    """Replace a member by any point with a coefficient above the bound, which multiplies the volume by as much."""
    chosen = list(chosen)
    while True:
        size = np.abs(points @ np.linalg.pinv(points[chosen]))
        point, member = np.unravel_index(size.argmax(), size.shape)
        if size[point, member] <= BOUND:
            return chosen
        chosen[member] = int(point)
