"""Counts over a window tree, pooled over all steps, and the empirical MDP that they give."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from basecamp_dist.learners.windows.backoff import Counts, Estimate, back_off, folded, sharpen, unknown_row
from basecamp_dist.learners.windows.window_tree import EMPTY, END, START, WindowTree
from basecamp_dist.planning.mdp import Mdp, sparse_rows
from workers.compiled import frozen, kernel
from workers.reducers.counting import StepCounts

CHOSEN, UNIFORM = 0, 1  # the planes: steps whose action a policy chose, and those where it was drawn uniformly
COARSE_NODES, COARSE_EDGES = 1000, 24  # of the coarse model, unless its shortest windows are more; and of its rows


class Coarse(NamedTuple):
    mdp: Mdp
    tree: WindowTree
    excess: NDArray[np.float32]  # see `PooledCounts._excess`


@dataclass
class PooledCounts:
    """Each step is counted at the longest window that fitted it."""

    tree: WindowTree
    visits: NDArray[np.float32]  # [2 planes, nodes, symbols]
    rewards: NDArray[np.float64]  # [2 planes, nodes, actions, 2]

    @staticmethod
    def zeros(tree: WindowTree) -> PooledCounts:
        visits = np.zeros((2, len(tree), tree.shape.symbols), np.float32)
        return PooledCounts(tree, visits, np.zeros((2, len(tree), tree.shape.actions, 2)))

    def add(self, fresh: StepCounts, memory: float) -> None:
        """Old counts weigh `memory`: they come from older policies, and from windows that have since been split."""
        for table, tally in ((self.visits, fresh.visits), (self.rewards, fresh.rewards)):
            table *= memory
            _add(table.reshape(2, -1, tally.sums.shape[1]), frozen(tally.keys), frozen(tally.sums))

    def totals(self) -> NDArray[np.float32]:
        """[nodes, symbols]: all steps taken after each window, whatever came before it."""
        return folded(self.visits[CHOSEN] + self.visits[UNIFORM], self.tree.shorter)

    def regrown(self, split: float, longest: int, most: int) -> PooledCounts:
        tree, heir = self.tree.regrown(self.totals(), split, longest, most)
        grown = PooledCounts.zeros(tree)
        for old, new in ((self.visits, grown.visits), (self.rewards, grown.rewards)):
            _move(old.reshape(2, len(heir), -1), heir, new.reshape(2, len(tree), -1))
        return grown

    def mdp(self, prior: float, fixed_length: bool = False) -> Mdp:
        """A chosen action depends on history that a shorter window drops, which would confound its row.

        So the shorter windows are estimated from uniform steps alone, and other steps count only at their own node.
        """
        estimate = self._from_uniform_steps(len(self.tree), prior)
        sharpen(estimate, Counts(self._by_action(self.visits[CHOSEN]), self.rewards[CHOSEN]), prior)
        return self._assemble(self.tree, estimate, 0.0, fixed_length)

    def _excess(self, nodes: int) -> NDArray[np.float32]:
        """[nodes, actions, observations]: the uniform steps after each of the first nodes that chance does not explain.

        Sensor noise shows observations from places that no episode has reached, and what follows those is just what
        follows any step. Taking that out leaves the moves that really start there.
        """
        visits = self._by_action(folded(self.visits[UNIFORM], self.tree.shorter)[:nodes])
        sizes = visits.sum(axis=2, keepdims=True)
        usual = sizes * (visits[EMPTY] / np.maximum(sizes[EMPTY], 1))
        return np.maximum(visits - 1.2 * usual - 3 * np.sqrt(usual + 0.3), 0)

    def coarse_mdp(self, prior: float, fixed_length: bool) -> Coarse:
        """A model that is quick to plan on: over short windows, without noise, and without unlikely edges."""
        nodes = np.cumsum(np.bincount(self.tree.length, minlength=3))
        # With two steps, a policy survives a false reading. More are kept while they are cheap.
        least = 2 if nodes[2] * self.tree.shape.observations <= 300 * COARSE_NODES else 1
        tree = self.tree.up_to(max(int(np.count_nonzero(nodes <= COARSE_NODES)) - 1, least))
        excess = self._excess(len(tree))
        estimate, known = self._from_uniform_steps(len(tree), prior), excess.sum(axis=2, keepdims=True) > 0
        for length in range(1, tree.length.max() + 1):
            nodes = np.flatnonzero(tree.length == length)
            otherwise = estimate.chance[tree.shorter[nodes] if length > 1 else nodes]
            estimate.chance[nodes] = np.where(known[nodes], excess[nodes], otherwise)
        if tree.shape.observations > COARSE_EDGES:
            unlikely = np.argpartition(estimate.chance, -COARSE_EDGES, axis=2)[..., :-COARSE_EDGES]
            np.put_along_axis(estimate.chance, unlikely, 0, axis=2)
        return Coarse(self._assemble(tree, estimate, 0.05, fixed_length), tree, excess)

    def _mean_reward(self) -> float:
        shape = self.tree.shape
        steps = self.visits[..., : shape.actions * shape.observations].sum(dtype=np.float64)
        return float(self.rewards[..., 0].sum() / steps)

    def _from_uniform_steps(self, nodes: int, prior: float) -> Estimate:
        shape, shorter = self.tree.shape, self.tree.shorter
        visits, rewards = (folded(table[UNIFORM], shorter)[:nodes] for table in (self.visits, self.rewards))
        unknown = unknown_row(shape.observations, shape.end)
        return back_off(Counts(self._by_action(visits), rewards), shorter, prior, unknown)

    def _assemble(self, tree: WindowTree, estimate: Estimate, floor: float, fixed_length: bool) -> Mdp:
        shape, start = tree.shape, np.eye(1, len(tree), START)[0]
        if shape.terminates:
            # Where episodes have a fixed length, a model that pools all steps still sees their end as a chance event.
            # If nothing were paid after it, a constant added to all rewards would change the plan.
            estimate.chance[END] = unknown_row(shape.observations, shape.end)
            estimate.reward[END] = self._mean_reward() if fixed_length else 0.0
        if shape.first_observation:
            resets = slice(shape.actions * shape.observations, None)
            start = np.bincount(tree.successor[START, resets], self.visits[:, START, resets].sum(axis=0), len(tree))
        rows = sparse_rows(estimate.chance, estimate.reward, tree.successor, floor)
        return Mdp(rows, np.array([[0, len(tree)]]), start / start.sum(), tree.successor, START)

    def _by_action(self, visits: NDArray[np.float32]) -> NDArray[np.float32]:
        shape = self.tree.shape
        return np.ascontiguousarray(visits.reshape(len(visits), -1, shape.observations)[:, : shape.actions])


@kernel
def _add(table: Any, keys: Any, sums: Any) -> None:
    """table: [2 planes, cells, columns]; a key is 2 * cell + uniform."""
    for i in range(len(keys)):
        for column in range(sums.shape[1]):
            table[keys[i] & 1, keys[i] >> 1, column] += sums[i, column]


@kernel
def _move(old: Any, heir: Any, new: Any) -> None:
    for plane in range(2):
        for z in range(len(heir)):
            for i in range(old.shape[2]):
                new[plane, heir[z], i] += old[plane, z, i]
