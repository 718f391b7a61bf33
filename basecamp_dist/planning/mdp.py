"""The empirical MDP whose states, called nodes, are windows of recent actions and observations.

These are the Z-states of the BaSeCAMP paper (Golowich, Moitra and Rohatgi, 2022).
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from workers.arrays import Floats, Indices, Ints
from workers.compiled import kernel


class Rows(NamedTuple):
    """Sparse transitions. Row `node * actions + action` holds the edges `offsets[row]:offsets[row + 1]`."""

    offsets: NDArray[np.uint32]  # [nodes * actions + 1]
    chance: Floats  # [edges]: the transition probabilities, which sum to 1 in each row.
    observation: NDArray[np.uint32]  # [edges]. The value `observations` stands for the paper's sink.
    target: NDArray[np.uint32]  # [edges]: the next node.
    reward: Floats  # [nodes, actions]


class Mdp(NamedTuple):
    """A layered MDP, in which each step has its own nodes, or a pooled one, in which all steps share them."""

    rows: Rows
    spans: Ints  # [steps, 2]: the half-open range of each step's nodes. A pooled MDP has only one row.
    # [nodes of step 0]: the start distribution. `step_oracle` also accepts [starts, nodes of step 0], and chooses one.
    start: Floats
    successor: Indices  # [nodes, symbols]: a policy's next node, even after symbols that the model rules out.
    entry: int  # A policy's node before the episode's first symbol.


def sparse_rows(probability: NDArray[np.floating[Any]], reward: Floats, targets: Indices, floor: float) -> Rows:
    """Keep the edges that are over `floor` times as likely as their row's likeliest, and renormalise the rows.

    `probability` is [nodes, actions, outcomes], `reward` is [nodes, actions], and `targets` is
    [nodes, at least actions * outcomes].
    """
    return Rows._make((*_edges(probability, targets, floor), reward))


@kernel
def _edges(
    probability: NDArray[np.floating[Any]], targets: Indices, floor: float
) -> tuple[NDArray[np.uint32], Floats, NDArray[np.uint32], NDArray[np.uint32]]:
    """Return the first four fields of `Rows`."""
    nodes, actions, outcomes = probability.shape
    capacity = np.count_nonzero(probability)
    offsets, kept = np.zeros(nodes * actions + 1, np.uint32), np.empty(capacity)
    observation, target = np.empty(capacity, np.uint32), np.empty(capacity, np.uint32)
    edges = 0
    for z in range(nodes):
        for a in range(actions):
            threshold, first, total = 0.0, edges, 0.0
            for o in range(outcomes):
                threshold = max(threshold, floor * probability[z, a, o])
            for o in range(outcomes):
                if probability[z, a, o] > threshold:
                    kept[edges], observation[edges], target[edges] = (
                        probability[z, a, o],
                        o,
                        targets[z, a * outcomes + o],
                    )
                    total, edges = total + kept[edges], edges + 1
            for edge in range(first, edges):
                kept[edge] /= total
            offsets[z * actions + a + 1] = edges
    return offsets, kept[:edges], observation[:edges], target[:edges]
