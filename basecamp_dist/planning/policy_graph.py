"""Policy iteration for finite-state controllers (after Hansen, 1998), used here to imitate a policy's episodes.

A controller is a graph: each node plays one action, and each observation selects an edge. The reward is agreement with
the policy, so the value of node n at step t of an episode is

    value[t, n] = 1 + AGREEMENT_DISCOUNT * value[t + 1, successor(n, next observation)]

if n plays the policy's action, and 0 otherwise. Each edge is redirected to the node with the highest value over the
steps that take it. Nodes are added where a new one would have a higher value still.

This copes with policies that no small graph matches, but it cannot learn to remember a fact for many steps. That takes
a whole chain of new nodes, none of which helps alone. `state_merging` finds those graphs.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from workers.arrays import Flags, Floats, Ints
from workers.compiled import kernel
from workers.policies.window import GraphController
from workers.shape import Shape

ENTRY = -1  # This stands for the graph's position before the first action.
MAX_NODES = 300  # A graph has at most this many nodes.
MAX_SYMBOLS = 2000  # Callers build no graph for a problem with more distinct observations than this.
AGREEMENT_DISCOUNT = 0.9  # Agreement one step later counts this much as agreement now.
MAX_GROWTH_ROUNDS = 60  # Nodes are added at most this many times.
MAX_EDGE_ROUNDS = 8  # After each addition, policy iteration on the edges runs at most this many rounds.
CANDIDATE_EDGES = 40  # A new node is tried at this many edges, those with the most regret.
MAX_EPISODE_STEPS = 20_000  # Only this many steps of each episode are imitated.


@dataclass(frozen=True)
class Graph:
    """A finite-state controller. Node 0 is the commonest first node."""

    actions: Ints  # [nodes]
    successor: Ints  # [nodes, observations]
    # [observations]: the first node, by the observation from reset. It is [1] if reset gives no observation.
    first: Ints
    taken: Floats  # [nodes + 1, observations]: how often each edge was taken. The last row is the entry.
    # The share of the policy's decisions that the graph repeats, each counted as if the graph had agreed until then.
    agreement: float

    def edges(self) -> dict[tuple[int, int], list[int]]:
        """Map each pair of nodes to the observations that led from one to the other, the commonest first."""
        found = defaultdict[tuple[int, int], list[int]](list)
        for node, onward in [(ENTRY, self.first), *enumerate(self.successor)]:
            order = np.argsort(-self.taken[node], kind="stable")[: np.count_nonzero(self.taken[node])]
            for observation in order.tolist():
                found[node, int(onward[observation])].append(observation)
        entries = [pair for pair in found if pair[0] == ENTRY]
        return dict(found) | ({entries[0]: []} if len(entries) == 1 else {})


class Decisions(NamedTuple):
    """The steps of many episodes, laid end to end."""

    offsets: Ints  # [episodes + 1]
    before: Ints  # [decisions]: the observation before each
    actions: Ints  # [decisions]
    weights: Floats  # [decisions]


class _Sums(NamedTuple):
    """Weighted sums for each edge, over the decisions that it leads to. The last node is the entry."""

    value: Floats  # [nodes + 1, observations, nodes]: the value of each possible target.
    played: Floats  # [nodes + 1, observations, actions]: the weight of each of the policy's actions
    regret: Floats  # [nodes + 1, observations]: how far the current target falls short of agreeing for ever.
    onward: Floats  # [tried edges, observations, nodes]: each node's value one step later, by the next observation.


def imitations(episodes: Sequence[Ints], shape: Shape, most: int) -> list[Graph]:
    """Return graphs of up to `most` nodes, each larger and in better agreement than the one before.

    Each episode is an array of symbols.
    """
    data, observations = decisions_of(episodes, shape), shape.observations - shape.terminates
    # Renumber the actions that the policy plays, the commonest first, and leave out the others.
    counts = np.bincount(data.actions, data.weights)
    original_actions = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]
    number = np.zeros(len(counts), np.int64)
    number[original_actions] = np.arange(len(original_actions))
    data, graphs = data._replace(actions=number[data.actions]), list[Graph]()
    actions = np.arange(min(len(original_actions), most))
    successor = np.zeros((len(actions) + 1, observations), np.int64)
    rng = np.random.default_rng(0)
    for _ in range(MAX_GROWTH_ROUNDS):
        successor, sums = _improve_edges(data, actions, successor, len(original_actions), rng)
        taken = sums.played.sum(axis=2)
        agreement = np.take_along_axis(sums.played, actions[successor][..., None], 2).sum() / taken.sum()
        graph = tidied(original_actions[actions], successor, taken, float(agreement), shape.first_observation)
        if not graphs or graph.agreement > graphs[-1].agreement:
            graphs = [*(each for each in graphs if len(each.actions) < len(graph.actions)), graph]
        used = np.isin(np.arange(len(actions)), successor[sums.played.any(axis=2)]) | (
            np.arange(len(actions)) < len(original_actions)
        )
        room = min(most - used.sum(), max(used.sum() // 4, 1))
        tries = (
            _add_nodes(data, actions, successor, sums, room, used, rank)
            for rank in range(min(len(original_actions), 2))
        )
        if room <= 0 or not (grown := next(filter(None, tries), None)):
            break
        actions, successor = grown
    return graphs


def decisions_of(episodes: Sequence[Ints], shape: Shape) -> Decisions:
    """Split episodes of symbols into decisions, each weighted by its discount plus a small constant."""
    befores, actions, first = [], [], int(shape.first_observation)
    for symbols in episodes:
        action, observation = np.divmod(symbols[:MAX_EPISODE_STEPS], shape.observations)
        actions.append(action[first:])
        befores.append(observation[:-1] if first else np.append(0, observation[:-1]))
    weights = np.concatenate([shape.discount ** np.arange(len(each), dtype=float) + 0.01 for each in actions])
    return Decisions(np.cumsum([0, *map(len, actions)]), np.concatenate(befores), np.concatenate(actions), weights)


def replay(data: Decisions, actions: Ints, successor: Ints) -> tuple[Ints, Floats]:
    """Follow a graph through each episode, until its action first differs from the policy's.

    `successor` is [nodes + 1, observations], with the entry last. Returns the number of decisions that the graph
    repeated in each episode, and their total weight on each edge.
    """
    followed, taken = np.zeros(len(data.offsets) - 1, np.int64), np.zeros(successor.shape)
    _replay(data, actions, successor, followed, taken)
    return followed, taken


@kernel
def _replay(data: Decisions, actions: Ints, successor: Ints, followed: Ints, taken: Floats) -> None:
    for episode in range(len(followed)):
        node = len(actions)
        for at in range(data.offsets[episode], data.offsets[episode + 1]):
            target = successor[node, data.before[at]]
            if actions[target] != data.actions[at]:
                break
            taken[node, data.before[at]] += data.weights[at]
            followed[episode] += 1
            node = target


def _evaluate(
    data: Decisions,
    actions: Ints,
    successor: Ints,
    action_count: int,
    tried: Ints | tuple[()] = (),
    with_action: Ints | tuple[()] = (),
) -> _Sums:
    """Run policy evaluation. `tried` lists edges by flat index, and `with_action` the action of a new node at each."""
    edges, trial_index = successor.shape, np.full(successor.shape, -1)
    trial_index.flat[list(tried)] = np.arange(len(tried))
    tables = np.zeros((*edges, len(actions))), np.zeros((*edges, action_count)), np.zeros(edges)
    sums = _Sums(*tables, np.zeros((len(tried), edges[1], len(actions))))
    _accumulate(data, actions, np.ascontiguousarray(successor.T), trial_index, np.array(with_action, np.int64), sums)
    return sums


@kernel
def _accumulate(
    data: Decisions, actions: Ints, successor: Ints, trial_index: Ints, with_action: Ints, sums: _Sums
) -> None:
    """Add every episode to `sums`. Here `successor` is transposed, to [observations, nodes + 1].

    Where the graph disagrees with the policy, it continues from the node with the highest value.
    """
    offsets, before, played, weights = data
    total, counts, regret, onward = sums
    nodes = len(actions)
    value = np.zeros((np.diff(offsets).max() + 1, nodes))
    for episode in range(len(offsets) - 1):
        first, steps = offsets[episode], offsets[episode + 1] - offsets[episode]
        value[steps] = 1 / (1 - AGREEMENT_DISCOUNT)
        for t in range(steps - 1, -1, -1):
            observation = before[first + min(t + 1, steps - 1)]
            for n in range(nodes):
                value[t, n] = (
                    1 + AGREEMENT_DISCOUNT * value[t + 1, successor[observation, n]]
                    if actions[n] == played[first + t]
                    else 0
                )
        node = nodes
        for t in range(steps):
            observation, action, weight = before[first + t], played[first + t], weights[first + t]
            for n in range(nodes):
                total[node, observation, n] += weight * value[t, n]
            tried, target = trial_index[node, observation], successor[observation, node]
            counts[node, observation, action] += weight
            regret[node, observation] += weight * (1 / (1 - AGREEMENT_DISCOUNT) - value[t, target])
            if tried >= 0 and with_action[tried] == action:
                for n in range(nodes):
                    onward[tried, before[first + min(t + 1, steps - 1)], n] += weight * value[t + 1, n]
            node = target if actions[target] == action else value[t].argmax()


def _mean_values(actions: Ints, sums: _Sums) -> Floats:
    """Return each target's mean value after an action and an observation, [actions + 1, observations, nodes].

    The last row is for the entry. Each mean is shrunk toward the mean over all actions.
    """
    after = np.append(actions, sums.played.shape[2])
    value, weight = np.zeros((after[-1] + 1, *sums.value.shape[1:])), np.zeros((after[-1] + 1, sums.value.shape[1], 1))
    np.add.at(value, after, sums.value)
    np.add.at(weight, after, sums.played.sum(axis=2, keepdims=True))
    overall = (value.sum(axis=0) + value.sum(axis=(0, 1)) / weight.sum()) / (weight.sum(axis=0) + 1)
    return (value + overall) / (weight + 1)


def _improve_edges(
    data: Decisions, actions: Ints, successor: Ints, action_count: int, rng: np.random.Generator
) -> tuple[Ints, _Sums]:
    """Run policy iteration on the edges, and return the new successors with their evaluation.

    Edges that all change at once can oscillate, so from the third round on only a random half of them may change.
    """
    for iteration in range(MAX_EDGE_ROUNDS):
        sums = _evaluate(data, actions, successor, action_count)
        # A seldom taken edge is shrunk toward the mean for its action and observation.
        value = sums.value + 0.3 * _mean_values(actions, sums)[np.append(actions, -1)]
        gain = value.max(axis=2) - np.take_along_axis(value, successor[..., None], 2)[..., 0]
        if iteration == MAX_EDGE_ROUNDS - 1 or (iteration and gain.sum() < 0.003 * sums.regret.sum() + 1e-9):
            break
        may_change = (rng.random(gain.shape) < (0.5 if iteration > 1 else 1)) | (gain == gain.max())
        successor = np.where(may_change & (gain > 0), value.argmax(axis=2), successor)
    return successor, sums


def _add_nodes(
    data: Decisions, actions: Ints, successor: Ints, sums: _Sums, room: int, used: Flags, rank: int
) -> tuple[Ints, Ints] | None:
    """Add up to `room` nodes and drop those that are not `used`. Returns the new actions and successors.

    The result is None if no new node would help. A new node plays the policy's commonest action at its edge, or the
    second commonest if `rank` is 1.
    """
    tried = np.argsort(-sums.regret, axis=None, kind="stable")[:CANDIDATE_EDGES]
    played = sums.played.reshape(successor.size, -1)[tried]
    action = np.argsort(-played, axis=1, kind="stable")[:, rank]
    onward = _evaluate(data, actions, successor, played.shape[1], tried, action).onward
    edges = (onward + 0.3 * _mean_values(actions, sums)[action] - 1e9 * ~used).argmax(axis=2)
    new_value = played[np.arange(len(tried)), action] + AGREEMENT_DISCOUNT * np.take_along_axis(
        onward, edges[..., None], 2
    ).sum(axis=(1, 2))
    gain = new_value - sums.value.reshape(successor.size, -1)[tried].max(axis=1)
    chosen = [i for i in np.argsort(-gain, kind="stable")[:room] if gain[i] > 2e-5 * sums.played.sum()]
    if not chosen:
        return None
    successor = successor.copy()
    successor.flat[tried[chosen]] = len(actions) + np.arange(len(chosen))
    kept = np.append(used, np.ones(len(chosen), bool))
    rows = np.vstack([successor[:-1][used], edges[chosen], successor[-1:]])
    return np.append(actions[used], action[chosen]), np.maximum(np.cumsum(kept) - 1, 0)[rows]


def tidied(actions: Ints, successor: Ints, taken: Floats, agreement: float, first_observation: bool) -> Graph:
    """Merge equivalent nodes, drop those that no episode reaches, and number the rest breadth first.

    The last row of `successor` and of `taken` is the entry.
    """
    nodes, classes = len(actions), actions
    for _ in range(nodes):  # This is Moore's algorithm for minimising an automaton.
        class_count = len(np.unique(classes))
        classes = np.unique(np.column_stack([classes, classes[successor[:-1]]]), axis=0, return_inverse=True)[1].ravel()
        if classes.max() + 1 == class_count:
            break
    representative = np.append(np.unique(classes, return_index=True)[1][classes], nodes)
    successor, taken = (
        representative[successor],
        np.stack([taken[representative == node].sum(axis=0) for node in range(nodes + 1)]),
    )
    order = [nodes]
    for node in order:  # The list grows during the loop, and serves as the queue.
        onward = successor[node, np.argsort(-taken[node], kind="stable")[: np.count_nonzero(taken[node])]]
        order += [each for each in dict.fromkeys(onward.tolist()) if each not in order]
    kept, number = order[1:], np.zeros(nodes, np.int64)
    number[kept] = np.arange(len(kept))  # An edge to a dropped node was never taken, and now leads to node 0.
    first = number[successor[-1, : None if first_observation else 1]]
    if len(set(first[taken[-1, : len(first)] > 0].tolist())) == 1:
        first[:] = 0
    return Graph(actions[kept], number[successor[kept]], first, taken[[*kept, nodes]], agreement)


def completed(graph: Graph) -> Graph:
    """Guess the edges that no episode took.

    An observation that has always led to one node leads there from everywhere. After any other, the node stays.
    """
    successor, is_taken = graph.successor.copy(), graph.taken[:-1] > 0
    for observation in np.flatnonzero(is_taken.any(axis=0)):
        known, untaken = np.unique(successor[is_taken[:, observation], observation]), ~is_taken[:, observation]
        successor[untaken, observation] = known[0] if len(known) == 1 else np.flatnonzero(untaken)
    return replace(graph, successor=successor)


def played(graph: Graph, shape: Shape) -> GraphController:
    """Convert a graph to a controller. An extra last node is the state before the observation from reset."""
    nodes, seen = graph.successor.shape
    successor = np.zeros((nodes + 1, shape.actions + shape.first_observation, shape.observations), np.uint16)
    successor[:nodes, :, :seen], successor[nodes, :, :seen] = graph.successor[:, None], graph.first
    actions, start = np.append(graph.actions, 0)[None, None], nodes if shape.first_observation else int(graph.first[0])
    return GraphController.of(successor.reshape(nodes + 1, -1), actions, np.zeros(shape.horizon), start)
