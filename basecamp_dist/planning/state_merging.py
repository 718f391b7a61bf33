"""Finite-state controllers by state merging, which can remember a fact however long the policy waits to use it.

The histories in a policy's episodes form a prefix tree, which is merged in two passes.

1. Histories share a node if a likelihood-ratio test cannot tell their futures apart, as in the learning of
   probabilistic automata (ALERGIA; Carrasco and Oncina, 1994). Two histories that differ in a remembered fact have
   different futures, even if the observations in between are noise and no two episodes are alike.
2. Nodes are merged if they act alike on the observations that both have met, as in evidence-driven state merging
   (the blue-fringe algorithm; Lang, Pearlmutter and Price, 1998). This removes the distinctions that predict the future
   but change no action.
"""

from __future__ import annotations

import heapq
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import xlogy

from basecamp_dist.planning.policy_graph import ENTRY, MAX_NODES, Decisions, Graph, decisions_of, replay, tidied
from workers.arrays import Flags, Floats, Ints
from workers.compiled import kernel
from workers.shape import Shape

LOOKAHEADS = (4, 16, 64, 256, 1024)  # The steps of the future that are compared. Each gives its own graphs.
TOLERANCES = (0.0, 0.001, 0.01)  # The share of the policy's decisions that one merge of the second pass may change.
MAX_HISTORIES = 1000  # The first pass makes at most this many nodes, because on some policies it would never end.
MAX_EDGES = 5000  # For the same reason, it chooses targets for at most this many edges.
MAX_FUTURES = 255  # The most futures that describe a node, so that a count fits in a byte.
BUCKETS = 32  # Actions are hashed into this many events, and so are pairs of an observation and an action.
LOG_RATIO_THRESHOLD = 12.0  # Equal futures exceed this log-likelihood ratio for about one event in a million.


class _Node(NamedTuple):
    action: int
    # For each observation, this holds the next node and the share of all decisions that take the edge.
    edges: dict[int, tuple[int, float]]


def merged_graphs(episodes: Sequence[Ints], shape: Shape) -> list[Graph]:
    """Return candidate graphs of up to MAX_NODES nodes, smallest first. Each episode is an array of symbols."""
    data = decisions_of(episodes, shape)
    lengths = np.diff(data.offsets)
    terminated = np.array([each[-1] % shape.observations == shape.end for each in episodes])
    graphs = {}
    for lookahead in LOOKAHEADS:
        nodes = _merge_by_futures(data, np.repeat(data.offsets[1:], lengths), np.repeat(terminated, lengths), lookahead)
        for tolerance in TOLERANCES:
            if not (smaller := _merge_by_actions(nodes, tolerance)):
                continue
            nodes, graph = smaller, _completed(smaller, data, shape)
            graphs[graph.actions.tobytes(), graph.successor.tobytes(), graph.first.tobytes()] = graph
        if lookahead >= lengths.max():
            break
    return sorted(graphs.values(), key=lambda graph: len(graph.actions))


def _merge_by_futures(data: Decisions, ends: Ints, terminated: Flags, lookahead: int) -> dict[int, _Node]:
    """Run the first pass.

    For each decision, `ends` gives the index at which its episode ends, and `terminated` whether that episode
    terminated. Each episode waits at the first edge that has no target yet, and the edge with the most waiting episodes
    gets its target next. An episode is dropped once the graph's action differs from the policy's.
    """
    pairs = np.unique(data.before * (data.actions.max() + 1) + data.actions, return_inverse=True)[1]
    events = np.column_stack([data.actions % BUCKETS, BUCKETS + pairs % BUCKETS])
    futures = np.zeros((MAX_HISTORIES + 1, lookahead, 4 * BUCKETS + 1), np.uint8)
    actions = np.zeros(MAX_HISTORIES, np.int64)
    successor = np.full((MAX_HISTORIES + 1, data.before.max() + 1), -1)
    taken, count = np.zeros(successor.shape), 0
    x_log_x = xlogy(np.arange(2 * MAX_FUTURES + 1), np.arange(2 * MAX_FUTURES + 1))
    waiting, queue = defaultdict[tuple[int, int], list[int]](list), list[tuple[int, tuple[int, int]]]()

    def advance(node: int, decisions: Ints) -> None:
        stopped_at = np.full(len(decisions), node)
        _advance(data, ends, actions, successor, taken, stopped_at, decisions)
        going = decisions >= 0
        edges = list(zip(stopped_at[going].tolist(), data.before[decisions[going]].tolist(), strict=True))
        for edge, decision in zip(edges, decisions[going].tolist(), strict=True):
            waiting[edge].append(decision)
        for edge in set(edges):
            heapq.heappush(queue, (-len(waiting[edge]), edge))

    advance(ENTRY, data.offsets[:-1][np.diff(data.offsets) > 0])
    for _ in range(MAX_EDGES):
        if not waiting:
            break
        while (edge := heapq.heappop(queue)[1]) not in waiting:
            pass
        decisions = np.array(waiting.pop(edge))
        action = np.bincount(data.actions[decisions]).argmax()
        agreeing = decisions[data.actions[decisions] == action]
        sample = np.random.default_rng(0).permutation(agreeing)[:MAX_FUTURES]
        _count_events(events, ends, terminated, sample, futures[count])
        target = _closest(futures, np.flatnonzero(actions[:count] == action), futures[count], x_log_x)
        if target < 0:
            if count == MAX_HISTORIES:
                continue
            actions[count], target, count = action, count, count + 1
        successor[edge] = target
        advance(edge[0], agreeing)
    taken /= taken.sum()
    return {
        node: _Node(
            int(actions[node]),
            {
                observation: (int(successor[node, observation]), float(taken[node, observation]))
                for observation in np.flatnonzero(taken[node]).tolist()
            },
        )
        for node in (ENTRY, *range(count))
    }


@kernel
def _advance(
    data: Decisions, ends: Ints, actions: Ints, successor: Ints, taken: Floats, nodes: Ints, decisions: Ints
) -> None:
    """Advance each episode to the first edge that has no target, updating `nodes` and `decisions` in place.

    An episode's decision becomes -1 if it ends, or disagrees with the graph, before it reaches such an edge.
    """
    for i in range(len(decisions)):
        end = ends[decisions[i]]
        while decisions[i] >= 0:
            at = decisions[i]
            target = successor[nodes[i], data.before[at]]
            if target < 0:
                break
            agrees = actions[target] == data.actions[at]
            taken[nodes[i], data.before[at]] += agrees * data.weights[at]
            nodes[i], decisions[i] = target, at + 1 if agrees and at + 1 < end else -1


@kernel
def _count_events(events: Ints, ends: Ints, terminated: Flags, decisions: Ints, counts: NDArray[np.uint8]) -> None:
    """Count the events in the futures that start at `decisions`, into `counts` [lookahead, 4 * BUCKETS + 1].

    Row `lag` holds the number of futures that have each event at that lag, then the number that have had it by that
    lag, and last the number of futures. A future that the horizon cut off is unknown from there on. One that terminated
    is known to hold no more events.
    """
    counts[:] = 0
    for at in decisions:
        happened = np.zeros(2 * BUCKETS, np.uint8)
        for lag in range(len(counts)):
            if at + lag < ends[at]:
                for event in events[at + lag]:
                    counts[lag, event] += 1
                    happened[event] = 1
            elif not terminated[at]:
                break
            for event in range(2 * BUCKETS):
                counts[lag, 2 * BUCKETS + event] += happened[event]
            counts[lag, -1] += 1


@kernel
def _closest(futures: NDArray[np.uint8], nodes: Ints, counts: NDArray[np.uint8], x_log_x: Floats) -> int:
    """Return the node whose futures are most like `counts`, by the sum of binomial log-likelihood ratios.

    The result is -1 if every node differs clearly in how often some event happens.
    """
    best, least = -1, np.inf
    for node in nodes:
        total = 0.0
        for lag in range(len(counts)):
            n, m = np.int64(counts[lag, -1]), np.int64(futures[node, lag, -1])
            if total >= least or n == 0 or m == 0:
                break
            base = x_log_x[n + m] - x_log_x[n] - x_log_x[m]
            for event in range(4 * BUCKETS):
                a, b = np.int64(counts[lag, event]), np.int64(futures[node, lag, event])
                if a + b:
                    separate = x_log_x[a] + x_log_x[n - a] + x_log_x[b] + x_log_x[m - b]
                    log_ratio = base + separate - x_log_x[a + b] - x_log_x[n + m - a - b]
                    total += log_ratio if log_ratio < LOG_RATIO_THRESHOLD else np.inf
        if total < least:
            best, least = node, total
    return best


class _Merge:
    """A trial merge of two nodes, and of all the successors that must then be merged too. `nodes` is not changed."""

    def __init__(self, nodes: dict[int, _Node], aliases: dict[int, int]) -> None:
        self._nodes, self._earlier = nodes, aliases
        self.changed: dict[int, _Node] = {}
        self.aliases: dict[int, int] = {}  # This maps each removed node to the one that took its place.
        self.evidence = 0.0  # The share of all decisions on which the merged nodes agree.
        self.conflict = 0.0  # The share on which they disagree.

    def find(self, node: int) -> int:
        """Return the node that now stands for `node`, as in union-find."""
        while (other := self.aliases.get(node, self._earlier.get(node))) is not None:
            node = other
        return node

    def join(self, one: int, other: int, tolerance: float) -> bool:
        """Merge two nodes, and return False if that changes more than the share `tolerance` of all decisions.

        Where two edges lead to different actions, the commoner one wins.
        """
        pending = [(one, other)]
        while pending:
            kept, gone = sorted(map(self.find, pending.pop()))
            if kept == gone:
                continue
            self.aliases[gone] = kept
            edges = dict(self.changed.get(kept, self._nodes[kept]).edges)
            self.changed[kept] = _Node(self._nodes[kept].action, edges)
            for observation, (target, share) in self.changed.get(gone, self._nodes[gone]).edges.items():
                rival, rival_share = edges.get(observation, (target, 0.0))
                edges[observation] = (target if share > rival_share else rival, share + rival_share)
                if self._nodes[target].action == self._nodes[rival].action:
                    self.evidence += min(share, rival_share)
                    pending.append((target, rival))
                else:
                    self.conflict += min(share, rival_share)
                    if self.conflict > tolerance:
                        return False
        return True


def _merge_by_actions(nodes: dict[int, _Node], tolerance: float) -> dict[int, _Node] | None:
    """Run the second pass. Returns None if more than MAX_NODES nodes remain."""
    nodes, aliases, settled = dict(nodes), dict[int, int](), list[int]()
    find = _Merge(nodes, aliases).find
    while len(settled) <= MAX_NODES:
        settled = list(dict.fromkeys(map(find, settled)))
        fringe = defaultdict[int, float](float)
        for node in (ENTRY, *settled):
            for target, share in nodes[node].edges.values():
                fringe[find(target)] += share
        for node in settled:
            fringe.pop(node, None)
        if not fringe:
            return {
                node: _Node(
                    nodes[node].action,
                    {observation: (find(to), share) for observation, (to, share) in nodes[node].edges.items()},
                )
                for node in (ENTRY, *settled)
            }
        node = max(fringe, key=fringe.__getitem__)
        trials = ((other, _Merge(nodes, aliases)) for other in settled if nodes[other].action == nodes[node].action)
        merges = [merge for other, merge in trials if merge.join(other, node, tolerance)]
        if merges:
            best = min(merges, key=lambda merge: (merge.conflict, -merge.evidence))
            nodes.update(best.changed)
            aliases.update(best.aliases)
        else:
            settled.append(node)
    return None


def _completed(nodes: dict[int, _Node], data: Decisions, shape: Shape) -> Graph:
    """Build the graph, and fill in the edges that no episode took.

    Such an edge leads where most edges with its observation do, preferring those from nodes with the same action.
    """
    number = {node: index for index, node in enumerate([*(node for node in nodes if node != ENTRY), ENTRY])}
    actions = np.array([nodes[node].action for node in number if node != ENTRY])
    overall, after_action = Counter[tuple[int, int]](), defaultdict[int, Counter[tuple[int, int]]](Counter)
    for action, edges in nodes.values():
        for observation, (target, _) in edges.items():
            overall[observation, target] += 1
            after_action[action][observation, target] += 1
    successor = np.zeros((len(number), shape.observations - shape.terminates), np.int64)
    for (observation, target), _ in reversed(overall.most_common()):
        successor[:, observation] = number[target]
    for action, counts in after_action.items():
        rows = [index for node, index in number.items() if nodes[node].action == action]
        for (observation, target), _ in reversed(counts.most_common()):
            successor[rows, observation] = number[target]
    for node, index in number.items():
        for observation, (target, _) in nodes[node].edges.items():
            successor[index, observation] = number[target]
    taken = replay(data, actions, successor)[1]
    return tidied(actions, successor, taken, float(taken.sum() / data.weights.sum()), shape.first_observation)
