"""Compresses a policy into the smallest finite-state controller (a graph) that keeps its value.

Graphs are both fitted and evaluated on simulated episodes.
"""

from __future__ import annotations

import itertools
from dataclasses import asdict
from typing import Any, NamedTuple

import numpy as np

from basecamp_dist.loop.candidate import RANDOM_PLAY
from basecamp_dist.loop.evaluation import default_episodes, measure
from basecamp_dist.loop.sampler import Behaviour, Sampler
from basecamp_dist.planning.policy_graph import Graph, imitations, played
from basecamp_dist.planning.state_merging import merged_graphs
from storage.errors import InputError
from workers.arrays import Ints
from workers.playing import Controller
from workers.reducers.episodes import EpisodeReader
from workers.work import Scores

VALUE_TO_KEEP = 0.98  # A graph should keep this share of the policy's value, and of its gain over random play.
IMITATED_STEPS = 400_000  # Graphs are fitted to this many steps of the policy's play.
SLOW_IMITATED_STEPS = 100_000  # A slow simulator plays fewer, to keep the export quick.
MIN_SIZE_RATIO = 1.4  # To save episodes, large graphs are evaluated only if their sizes differ by this factor.
# State merging also gets episodes this many times as long, since all of the reward may come late.
MERGING_LENGTH_FACTOR = 5
ROUNDING = 1e-9  # Values that differ by less than this share are equal.
POLICY = 0  # The policy's index in a race's scores.
RANDOM = 1  # Random play's index. The graphs follow it.


class _Race(NamedTuple):
    """The scores of the policy, random play and some graphs, in that order, evaluated on the same seeds."""

    graphs: list[Graph]  # The smallest comes first.
    scores: Scores

    @property
    def allowed_loss(self) -> float:
        """The value that a graph may lose."""
        policy, random = self.scores.mean[[POLICY, RANDOM]]
        return (1 - VALUE_TO_KEEP) * float(min(abs(policy), abs(policy - random)))

    def index_of(self, graph: Graph) -> int:
        return next(index for index, each in enumerate(self.graphs, RANDOM + 1) if each is graph)

    def keeps(self, graph: Graph) -> bool:
        """Whether the graph's loss against the policy, plus one standard error, is within the allowed loss."""
        lead, error = self.scores.lead(self.index_of(graph), POLICY)
        return lead - error >= -self.allowed_loss - ROUNDING * abs(self.scores.mean[POLICY])

    def beats(self, index: int, other: int) -> bool:
        """Whether one contestant leads another by more than two standard errors of their paired difference."""
        lead, error = self.scores.lead(index, other)
        return lead > 2 * error + ROUNDING * abs(self.scores.mean[other])

    def winner(self, graphs: list[Graph]) -> Graph:
        """Return the smallest graph that keeps the policy's value, or else the smallest that is near the best."""
        best = max(map(self.index_of, graphs), key=lambda index: self.scores.mean[index])
        leads = [self.scores.lead(best, self.index_of(each)) for each in graphs]
        close = (each for each, (lead, error) in zip(graphs, leads, strict=True) if lead <= error / 2)
        smaller = (each for each in graphs if self.index_of(each) <= best and self.keeps(each))
        return next(itertools.chain(smaller, close))


def compress(
    sampler: Sampler, policy: Controller, max_nodes: int, episodes: int | None
) -> tuple[Graph, dict[str, Any]]:
    """Return a graph of at most `max_nodes` nodes, and its figures for the JSON output.

    `episodes` is the size of each evaluation. Raises InputError if the best graph loses value and is not shown to be
    better than random play.
    """
    graph, race = _search(sampler, policy, max_nodes, episodes or min(default_episodes(sampler, policy), 100_000))
    controller = played(graph, sampler.shape)
    earned = measure(sampler, controller, episodes or default_episodes(sampler, controller), "graph").evaluation
    (value, random), error = race.scores.mean[[POLICY, RANDOM]].tolist(), race.scores.stderr(POLICY)
    loses = value - earned.value > race.allowed_loss + np.hypot(error, earned.stderr) + ROUNDING * abs(value)
    useful = race.beats(race.index_of(graph), RANDOM) and earned.value > random

    values = f"earns {earned.value:.4g} where the policy earns {value:.4g} and random play {random:.4g}"
    remedy = "--format python exports the policy exactly."
    if larger := next(
        (len(each.actions) for each in race.graphs if len(each.actions) > max_nodes and race.keeps(each)), 0
    ):
        remedy = f"A graph of {larger} nodes would do: use --nodes {larger}."
    if not useful and (loses or not race.keeps(graph)):
        raise InputError(
            f"no graph was written: in {race.scores.episodes:,} episodes, none of up to {max_nodes} nodes was clearly "
            f"better than random play. The best {values}. {remedy}"
        )
    warnings = []
    if loses:
        warnings.append(
            f"The graph {values}: no graph of up to {max_nodes} nodes was found that keeps "
            f"{VALUE_TO_KEEP:.0%} of the policy's value. {remedy}"
        )
    elif not useful:
        warnings.append(
            f"The graph does as well as the policy, but is not clearly better than random play: it {values}."
        )
    figures = {"nodes": len(graph.actions), **asdict(earned), "policy_value": value, "policy_stderr": error}
    figures |= {"start": graph.first.tolist() if len(set(graph.first.tolist())) > 1 else int(graph.first[0])}
    return graph, figures | {"warnings": warnings}


def _search(sampler: Sampler, policy: Controller, max_nodes: int, episodes: int) -> tuple[Graph, _Race]:
    """Grow graphs node by node, and if none keeps the policy's value, try state merging as well."""
    shape = sampler.shape

    def raced(graphs: list[Graph]) -> _Race:
        graphs = sorted(graphs, key=lambda graph: len(graph.actions))
        controllers = [policy, RANDOM_PLAY.controller, *(played(each, shape) for each in graphs)]
        return _Race(graphs, sampler.score(controllers, episodes, "choose"))

    # Heavily discounted steps matter little, so the first sample stops after four effective horizons.
    stop = min(shape.horizon, max(round(4 / max(1 - shape.discount, 1e-9)), 20))
    sampled = _sample(sampler, policy, stop, "imitate")
    race = raced(_spread_sizes(imitations(sampled, shape, max_nodes)))
    if race.keeps(grown := race.winner(race.graphs)):
        return grown, race
    sampled += _sample(sampler, policy, min(shape.horizon, MERGING_LENGTH_FACTOR * stop), "merge")
    race = raced([grown, *merged_graphs(sampled, shape)])
    allowed = [each for each in race.graphs if len(each.actions) <= max_nodes]
    better = [each for each in allowed if race.beats(race.index_of(each), race.index_of(grown))]
    return race.winner(better or [grown]), race


def _sample(sampler: Sampler, policy: Controller, stop: int, purpose: str) -> list[Ints]:
    """Play the policy, and return each episode's symbols up to step `stop`."""
    sampled, left = [], SLOW_IMITATED_STEPS if sampler.shape.slow else IMITATED_STEPS
    while left > 0:
        items = sampler.items([Behaviour(policy, stop=stop)], left // stop + 100, purpose, left)
        sampled += (fresh := [each.symbols for each in sampler.reduce(items, EpisodeReader(sampler.shape)).result()])
        left -= sum(map(len, fresh))
    return sampled


def _spread_sizes(graphs: list[Graph]) -> list[Graph]:
    """Keep every small graph, and only those large graphs whose sizes are MIN_SIZE_RATIO apart."""
    kept = graphs[-1:]
    for graph in graphs[-2::-1]:
        if len(graph.actions) <= max(len(kept[0].actions) / MIN_SIZE_RATIO, 8):
            kept.insert(0, graph)
    return kept
