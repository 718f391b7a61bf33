"""Counts over a window tree, pooled over all steps, and the empirical MDP that they give."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from basecamp_dist.learners.windows.backoff import Counts, Estimate, back_off, folded, sharpen, unknown_row
from basecamp_dist.learners.windows.pooled_defaults import DEFAULTS
from basecamp_dist.learners.windows.window_tree import EMPTY, END, START, WindowTree
from basecamp_dist.planning.mdp import Mdp, sparse_rows
from workers.arrays import Floats, Ints, Singles
from workers.compiled import frozen, kernel
from workers.reducers.counting import StepCounts

# The first axis of each table separates two kinds of step.
CHOSEN = 0  # A policy chose the action.
UNIFORM = 1  # The action was drawn uniformly.


class Coarse(NamedTuple):
    """A small model without sensor noise, which a planner could mistake for a short cut."""

    mdp: Mdp
    tree: WindowTree
    excess: Singles  # See `PooledCounts._excess`.


@dataclass
class PooledCounts:
    """Each step is counted at the longest window that fitted it."""

    tree: WindowTree
    visits: Singles  # [2, nodes, symbols]
    rewards: Floats  # [2, nodes, actions, 2]. The last axis has the sum of rewards, and of their squares.

    @staticmethod
    def zeros(tree: WindowTree) -> PooledCounts:
        visits = np.zeros((2, len(tree), tree.shape.symbols), np.float32)
        return PooledCounts(tree, visits, np.zeros((2, len(tree), tree.shape.actions, 2)))

    def add(self, fresh: StepCounts, decay: float) -> None:
        """Add a batch. Old counts decay, since they come from older policies and from windows since lengthened."""
        for table, tally in ((self.visits, fresh.visits), (self.rewards, fresh.rewards)):
            table *= decay
            _add(table.reshape(2, -1, tally.sums.shape[1]), frozen(tally.keys), frozen(tally.sums))

    def totals(self) -> Singles:
        """Return the counts [nodes, symbols] of all steps taken after each window, whatever came before it."""
        return folded(self.visits[CHOSEN] + self.visits[UNIFORM], self.tree.shorter)

    def regrown(self, split_count: float, longest: int, max_nodes: int) -> PooledCounts:
        """Return the same counts on the next tree: see `WindowTree.regrown`."""
        tree, heir = self.tree.regrown(self.totals(), split_count, longest, max_nodes)
        grown = PooledCounts.zeros(tree)
        for old, new in ((self.visits, grown.visits), (self.rewards, grown.rewards)):
            _move(old.reshape(2, len(heir), -1), heir, new.reshape(2, len(tree), -1))
        return grown

    def mdp(self, prior: float, fixed_length: bool = False) -> Mdp:
        """Return the empirical MDP. `prior` is the weight of a window's suffix, in samples.

        A chosen action depends on history that a shorter window drops, which would confound the shorter window's row.
        So suffixes are estimated from uniform steps alone, and the other steps count only at their own node.
        """
        estimate = self._from_uniform_steps(len(self.tree), prior)
        sharpen(estimate, Counts(self._by_action(self.visits[CHOSEN]), self.rewards[CHOSEN]), prior)
        return self._assemble(self.tree, estimate, 0.0, fixed_length)

    def _excess(self, nodes: int) -> Singles:
        """Return the counts [nodes, actions, observations] of uniform steps beyond what noise explains.

        Sensor noise shows observations of places that no episode has reached. What follows such an observation is just
        what follows any step. Subtracting that, with a margin of 20% and three Poisson standard deviations, leaves the
        transitions that really start there.
        """
        visits = self._by_action(folded(self.visits[UNIFORM], self.tree.shorter)[:nodes])
        sizes = visits.sum(axis=2, keepdims=True)
        expected = sizes * (visits[EMPTY] / np.maximum(sizes[EMPTY], 1))
        return np.maximum(visits - 1.2 * expected - 3 * np.sqrt(expected + 0.3), 0)

    def coarse_mdp(self, prior: float, fixed_length: bool) -> Coarse:
        """Return a model that is quick to plan on: over short windows, without noise, and without unlikely edges."""
        nodes = np.cumsum(np.bincount(self.tree.length, minlength=3))
        # With windows of two steps, a policy survives one false reading. Longer ones are kept while they are few.
        least = 2 if nodes[2] * self.tree.shape.observations <= DEFAULTS.coarse_two_step_entries else 1
        tree = self.tree.up_to(max(int(np.count_nonzero(nodes <= DEFAULTS.coarse_nodes)) - 1, least))
        excess = self._excess(len(tree))
        estimate, known = self._from_uniform_steps(len(tree), prior), excess.sum(axis=2, keepdims=True) > 0
        for length in range(1, tree.length.max() + 1):
            nodes = np.flatnonzero(tree.length == length)
            otherwise = estimate.probability[tree.shorter[nodes] if length > 1 else nodes]
            estimate.probability[nodes] = np.where(known[nodes], excess[nodes], otherwise)
        if tree.shape.observations > (kept := DEFAULTS.coarse_row_edges):
            unlikely = np.argpartition(estimate.probability, -kept, axis=2)[..., :-kept]
            np.put_along_axis(estimate.probability, unlikely, 0, axis=2)
        return Coarse(self._assemble(tree, estimate, DEFAULTS.coarse_min_probability, fixed_length), tree, excess)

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
            # Where episodes have a fixed length, a model that pools all steps still sees their end as a random event.
            # If nothing were paid after it, a constant added to all rewards would change the plan.
            estimate.probability[END] = unknown_row(shape.observations, shape.end)
            estimate.reward[END] = self._mean_reward() if fixed_length else 0.0
        if shape.first_observation:
            resets = slice(shape.actions * shape.observations, None)
            start = np.bincount(tree.successor[START, resets], self.visits[:, START, resets].sum(axis=0), len(tree))
        rows = sparse_rows(estimate.probability, estimate.reward, tree.successor, floor)
        return Mdp(rows, np.array([[0, len(tree)]]), start / start.sum(), tree.successor, START)

    def _by_action(self, visits: Singles) -> Singles:
        shape = self.tree.shape
        return np.ascontiguousarray(visits.reshape(len(visits), -1, shape.observations)[:, : shape.actions])


@kernel
def _add(table: Singles | Floats, keys: Ints, sums: Floats) -> None:
    """Add sparse sums to a table [2, entries, columns]. A key is 2 * entry, plus 1 for a uniform step."""
    for i in range(len(keys)):
        for column in range(sums.shape[1]):
            table[keys[i] & 1, keys[i] >> 1, column] += sums[i, column]


@kernel
def _move(old: Singles | Floats, heir: Ints, new: Singles | Floats) -> None:
    """Add each old node's counts to those of the new node that inherits them."""
    for kind in range(2):
        for z in range(len(heir)):
            for i in range(old.shape[2]):
                new[kind, heir[z], i] += old[kind, z, i]
