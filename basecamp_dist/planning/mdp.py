"""The empirical MDP over windows (the paper's Z-states)."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from workers.compiled import kernel


class Rows(NamedTuple):
    """Sparse transitions. Row `node * actions + action` holds the edges `offsets[row]:offsets[row + 1]`."""

    offsets: NDArray[np.uint32]  # [nodes * actions + 1]
    chance: NDArray[np.float64]  # [edges]; a row sums to 1
    observation: NDArray[np.uint32]  # [edges]; `observations` stands for the paper's sink
    target: NDArray[np.uint32]  # [edges]
    reward: NDArray[np.float64]  # [nodes, actions]


class Mdp(NamedTuple):
    rows: Rows
    spans: NDArray[np.int64]  # [steps, 2]: each step's nodes, from and up to. One row if every step has them all
    start: NDArray[np.float64]  # [the nodes of step 0]. For `step_oracle`, also several such to choose among
    successor: NDArray[Any]  # [nodes, symbols]: where a policy goes, also on symbols that the model rules out
    entry: int  # the node of a policy before the episode's first symbol


def sparse_rows(chance: Any, reward: Any, targets: Any, floor: float) -> Rows:
    """Keep the edges that have more than `floor` times the chance of their row's likeliest.

    chance: [nodes, actions, outcomes]; reward: [nodes, actions]; targets: [nodes, at least actions * outcomes].
    """
    return Rows._make((*_edges(chance, targets, floor), reward))


@kernel
def _edges(chance: Any, targets: Any, floor: float) -> tuple[Any, Any, Any, Any]:
    nodes, actions, outcomes = chance.shape
    room = np.count_nonzero(chance)
    offsets, kept = np.zeros(nodes * actions + 1, np.uint32), np.empty(room)
    observation, target = np.empty(room, np.uint32), np.empty(room, np.uint32)
    edges = 0
    for z in range(nodes):
        for a in range(actions):
            least, first, total = 0.0, edges, 0.0
            for o in range(outcomes):
                least = max(least, floor * chance[z, a, o])
            for o in range(outcomes):
                if chance[z, a, o] > least:
                    kept[edges], observation[edges], target[edges] = chance[z, a, o], o, targets[z, a * outcomes + o]
                    total, edges = total + kept[edges], edges + 1
            for edge in range(first, edges):
                kept[edge] /= total
            offsets[z * actions + a + 1] = edges
    return offsets, kept[:edges], observation[:edges], target[:edges]
