"""Small finite-state controllers that act as a policy did in its episodes.

A node is worth, at a step, how long it would go on choosing the policy's actions from there. Each edge is pointed at
the node that is worth most where the edge is taken, and nodes are added where a new one would be worth more still.
That is policy iteration, with agreement for the reward.

It copes with policies that no small graph matches, but it cannot learn to carry a fact over many steps: that takes a
whole chain of new nodes, of which none helps alone. `state_merging` finds those graphs.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from workers.compiled import kernel
from workers.shape import Shape

ENTRY = -1  # in place of a node: before the first action
MOST_NODES, MOST_SYMBOLS = 300, 2000
PATIENCE = 0.9  # the discount on agreement
GROWTHS, ROUNDS = 60, 8  # the most times that nodes are added, and that edges are pointed after each
TRIED = 40  # edges at which a new node is tried
LONGEST = 20_000  # steps of an episode that are imitated


@dataclass(frozen=True)
class Graph:
    """Node 0 is the commonest first one."""

    actions: NDArray[np.int64]  # [nodes]
    successor: NDArray[np.int64]  # [nodes, observations]
    first: NDArray[np.int64]  # [observations]: the node after the one from reset; or [1], if reset shows none
    taken: NDArray[np.float64]  # [nodes + 1, observations]: how often each edge was, the entry's last
    agreement: float  # the share of the policy's decisions, each counted on a graph that had agreed until then

    def edges(self) -> dict[tuple[int, int], list[int]]:
        """The observations that led from one node to another, the commonest first."""
        found = defaultdict[tuple[int, int], list[int]](list)
        for node, onward in [(ENTRY, self.first), *enumerate(self.successor)]:
            order = np.argsort(-self.taken[node], kind="stable")[: np.count_nonzero(self.taken[node])]
            for seen in order.tolist():
                found[node, int(onward[seen])].append(seen)
        entries = [pair for pair in found if pair[0] == ENTRY]
        return dict(found) | ({entries[0]: []} if len(entries) == 1 else {})


class Decisions(NamedTuple):
    """The steps of many episodes, laid end to end."""

    offsets: NDArray[np.int64]  # [episodes + 1]
    before: NDArray[np.int64]  # [decisions]: the observation before each
    actions: NDArray[np.int64]  # [decisions]
    weights: NDArray[np.float64]  # [decisions]


class _Sums(NamedTuple):
    """By edge, over the decisions that it leads to. The entry is the last node."""

    worth: NDArray[np.float64]  # [nodes + 1, observations, nodes]: of each target
    played: NDArray[np.float64]  # [nodes + 1, observations, actions]: the weight of each of the policy's actions
    regret: NDArray[np.float64]  # [nodes + 1, observations]: of the target, against agreeing for ever
    onward: NDArray[np.float64]  # [tried edges, observations, nodes]: the worth of each, one step on


def imitations(episodes: Sequence[NDArray[np.int64]], shape: Shape, most: int) -> list[Graph]:
    """Graphs of up to `most` nodes, each larger and in better agreement than the one before. Episodes are symbols."""
    data, observations = decisions_of(episodes, shape), shape.observations - shape.terminates
    # Only the actions that are played get a number here, the commonest first.
    counts = np.bincount(data.actions, data.weights)
    names = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]
    number = np.zeros(len(counts), np.int64)
    number[names] = np.arange(len(names))
    data, graphs = data._replace(actions=number[data.actions]), list[Graph]()
    actions = np.arange(min(len(names), most))
    successor = np.zeros((len(actions) + 1, observations), np.int64)
    rng = np.random.default_rng(0)
    for _ in range(GROWTHS):
        successor, sums = _settled(data, actions, successor, len(names), rng)
        taken = sums.played.sum(axis=2)
        agreement = np.take_along_axis(sums.played, actions[successor][..., None], 2).sum() / taken.sum()
        graph = tidied(names[actions], successor, taken, float(agreement), shape.first_observation)
        if not graphs or graph.agreement > graphs[-1].agreement:
            graphs = [*(each for each in graphs if len(each.actions) < len(graph.actions)), graph]
        used = np.isin(np.arange(len(actions)), successor[sums.played.any(axis=2)]) | (
            np.arange(len(actions)) < len(names)
        )
        room = min(most - used.sum(), max(used.sum() // 4, 1))
        tries = (_grown(data, actions, successor, sums, room, used, rank) for rank in range(min(len(names), 2)))
        if room <= 0 or not (grown := next(filter(None, tries), None)):
            break
        actions, successor = grown
    return graphs


def decisions_of(episodes: Sequence[NDArray[np.int64]], shape: Shape) -> Decisions:
    befores, actions, first = [], [], int(shape.first_observation)
    for symbols in episodes:
        action, seen = np.divmod(symbols[:LONGEST], shape.observations)
        actions.append(action[first:])
        befores.append(seen[:-1] if first else np.append(0, seen[:-1]))
    weights = np.concatenate([shape.discount ** np.arange(len(each), dtype=float) + 0.01 for each in actions])
    return Decisions(np.cumsum([0, *map(len, actions)]), np.concatenate(befores), np.concatenate(actions), weights)


def replay(data: Decisions, actions: Any, successor: Any) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
    """Follow a graph through each episode until it first plays another action than the policy did.

    successor: [nodes + 1, observations], with the entry last. Returns the number of decisions that it made in each
    episode, and their weight on each edge.
    """
    followed, taken = np.zeros(len(data.offsets) - 1, np.int64), np.zeros(successor.shape)
    _replay(data, actions, successor, followed, taken)
    return followed, taken


@kernel
def _replay(data: Decisions, actions: Any, successor: Any, followed: Any, taken: Any) -> None:
    for episode in range(len(followed)):
        node = len(actions)
        for at in range(data.offsets[episode], data.offsets[episode + 1]):
            target = successor[node, data.before[at]]
            if actions[target] != data.actions[at]:
                break
            taken[node, data.before[at]] += data.weights[at]
            followed[episode] += 1
            node = target


def _summed(data: Decisions, actions: Any, successor: Any, count: int, tried: Any = (), with_action: Any = ()) -> _Sums:
    edges, place = successor.shape, np.full(successor.shape, -1)
    place.flat[list(tried)] = np.arange(len(tried))
    tables = np.zeros((*edges, len(actions))), np.zeros((*edges, count)), np.zeros(edges)
    sums = _Sums(*tables, np.zeros((len(tried), edges[1], len(actions))))
    _sum(data, actions, np.ascontiguousarray(successor.T), place, np.array(with_action, np.int64), sums)
    return sums


@kernel
def _sum(data: Decisions, actions: Any, successor: Any, place: Any, with_action: Any, sums: _Sums) -> None:
    """successor: [observations, nodes + 1]. Where the graph disagrees, it goes on from the node that is worth most."""
    offsets, before, played, weights = data
    total, counts, regret, onward = sums
    nodes = len(actions)
    worth = np.zeros((np.diff(offsets).max() + 1, nodes))
    for episode in range(len(offsets) - 1):
        first, steps = offsets[episode], offsets[episode + 1] - offsets[episode]
        worth[steps] = 1 / (1 - PATIENCE)
        for t in range(steps - 1, -1, -1):
            seen = before[first + min(t + 1, steps - 1)]
            for n in range(nodes):
                worth[t, n] = 1 + PATIENCE * worth[t + 1, successor[seen, n]] if actions[n] == played[first + t] else 0
        node = nodes
        for t in range(steps):
            seen, action, weight = before[first + t], played[first + t], weights[first + t]
            for n in range(nodes):
                total[node, seen, n] += weight * worth[t, n]
            tried, target = place[node, seen], successor[seen, node]
            counts[node, seen, action] += weight
            regret[node, seen] += weight * (1 / (1 - PATIENCE) - worth[t, target])
            if tried >= 0 and with_action[tried] == action:
                for n in range(nodes):
                    onward[tried, before[first + min(t + 1, steps - 1)], n] += weight * worth[t + 1, n]
            node = target if actions[target] == action else worth[t].argmax()


def _usual(actions: Any, sums: _Sums) -> NDArray[np.float64]:
    """[actions + 1, observations, nodes]: a target's mean worth after an action and an observation, or any at all."""
    after = np.append(actions, sums.played.shape[2])
    worth, weight = np.zeros((after[-1] + 1, *sums.worth.shape[1:])), np.zeros((after[-1] + 1, sums.worth.shape[1], 1))
    np.add.at(worth, after, sums.worth)
    np.add.at(weight, after, sums.played.sum(axis=2, keepdims=True))
    overall = (worth.sum(axis=0) + worth.sum(axis=(0, 1)) / weight.sum()) / (weight.sum(axis=0) + 1)
    return (worth + overall) / (weight + 1)


def _settled(data: Decisions, actions: Any, successor: Any, count: int, rng: np.random.Generator) -> tuple[Any, _Sums]:
    """Edges that all move at once can chase each other, so from the third round on only some do."""
    for done in range(ROUNDS):
        sums = _summed(data, actions, successor, count)
        # An edge that is seldom taken leans on what its observation usually calls for.
        worth = sums.worth + 0.3 * _usual(actions, sums)[np.append(actions, -1)]
        gain = worth.max(axis=2) - np.take_along_axis(worth, successor[..., None], 2)[..., 0]
        if done == ROUNDS - 1 or (done and gain.sum() < 0.003 * sums.regret.sum() + 1e-9):
            break
        moves = (rng.random(gain.shape) < (0.5 if done > 1 else 1)) | (gain == gain.max())
        successor = np.where(moves & (gain > 0), worth.argmax(axis=2), successor)
    return successor, sums


def _grown(
    data: Decisions, actions: Any, successor: Any, sums: _Sums, room: int, used: Any, rank: int
) -> tuple[Any, Any] | None:
    """With up to `room` new nodes, and without those that are not `used`. None if no new node would help.

    A new node plays the commonest action at its edge, or for `rank` 1 the next.
    """
    tried = np.argsort(-sums.regret, axis=None, kind="stable")[:TRIED]
    played = sums.played.reshape(successor.size, -1)[tried]
    action = np.argsort(-played, axis=1, kind="stable")[:, rank]
    onward = _summed(data, actions, successor, played.shape[1], tried, action).onward
    edges = (onward + 0.3 * _usual(actions, sums)[action] - 1e9 * ~used).argmax(axis=2)
    new = played[np.arange(len(tried)), action] + PATIENCE * np.take_along_axis(onward, edges[..., None], 2).sum(
        axis=(1, 2)
    )
    gain = new - sums.worth.reshape(successor.size, -1)[tried].max(axis=1)
    chosen = [i for i in np.argsort(-gain, kind="stable")[:room] if gain[i] > 2e-5 * sums.played.sum()]
    if not chosen:
        return None
    successor = successor.copy()
    successor.flat[tried[chosen]] = len(actions) + np.arange(len(chosen))
    kept = np.append(used, np.ones(len(chosen), bool))
    rows = np.vstack([successor[:-1][used], edges[chosen], successor[-1:]])
    return np.append(actions[used], action[chosen]), np.maximum(np.cumsum(kept) - 1, 0)[rows]


def tidied(actions: Any, successor: Any, taken: Any, agreement: float, first_observation: bool) -> Graph:
    """With the nodes that episodes reach, in breadth-first order, and twins made one. The entry is the last row."""
    nodes, kind = len(actions), actions
    for _ in range(nodes):  # Moore's minimisation
        kinds = len(np.unique(kind))
        kind = np.unique(np.column_stack([kind, kind[successor[:-1]]]), axis=0, return_inverse=True)[1].ravel()
        if kind.max() + 1 == kinds:
            break
    twin = np.append(np.unique(kind, return_index=True)[1][kind], nodes)
    successor, taken = twin[successor], np.stack([taken[twin == node].sum(axis=0) for node in range(nodes + 1)])
    order = [nodes]
    for node in order:  # which grows meanwhile
        onward = successor[node, np.argsort(-taken[node], kind="stable")[: np.count_nonzero(taken[node])]]
        order += [each for each in dict.fromkeys(onward.tolist()) if each not in order]
    kept, number = order[1:], np.zeros(nodes, np.int64)
    number[kept] = np.arange(len(kept))  # an edge to any other node was never taken, and leads to the first
    first = number[successor[-1, : None if first_observation else 1]]
    if len(set(first[taken[-1, : len(first)] > 0].tolist())) == 1:
        first[:] = 0
    return Graph(actions[kept], number[successor[kept]], first, taken[[*kept, nodes]], agreement)
