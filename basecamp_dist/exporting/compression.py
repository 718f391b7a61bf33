"""The smallest graph that keeps a policy's value, found and measured by playing episodes."""

from __future__ import annotations

import itertools
from dataclasses import asdict
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from basecamp_dist.loop.candidate import RANDOM_PLAY
from basecamp_dist.loop.evaluation import default_episodes, measure
from basecamp_dist.loop.sampler import Behaviour, Sampler
from basecamp_dist.planning.policy_graph import Graph, imitations
from basecamp_dist.planning.state_merging import merged_graphs
from storage.errors import InputError
from workers.playing import Controller
from workers.policies.window import WindowController
from workers.reducers.episodes import EpisodeReader
from workers.shape import Shape
from workers.work import Scores

KEPT = 0.98  # of the policy's value, and of its gain over random play
STEPS, SLOW_STEPS = 400_000, 100_000  # that are imitated
RACED = 1.4  # the least ratio between the sizes of two graphs that are both tried
LONGER = 5  # State merging also gets episodes this many times as long, since all of the reward may come late.
ROUNDING = 1e-9  # Values that differ by less than this share are equal.
POLICY, RANDOM = 0, 1  # These are their places in a race.


class _Race(NamedTuple):
    """The policy, random play and some graphs, in that order, on the same episodes."""

    graphs: list[Graph]  # smallest first
    scores: Scores

    @property
    def slack(self) -> float:
        """The value that a graph may lose."""
        policy, random = self.scores.mean[[POLICY, RANDOM]]
        return (1 - KEPT) * float(min(abs(policy), abs(policy - random)))

    def place(self, graph: Graph) -> int:
        return next(place for place, each in enumerate(self.graphs, RANDOM + 1) if each is graph)

    def keeps(self, graph: Graph) -> bool:
        lead, error = self.scores.lead(self.place(graph), POLICY)
        return lead - error >= -self.slack - ROUNDING * abs(self.scores.mean[POLICY])

    def beats(self, place: int, other: int) -> bool:
        lead, error = self.scores.lead(place, other)
        return lead > 2 * error + ROUNDING * abs(self.scores.mean[other])

    def winner(self, graphs: list[Graph]) -> Graph:
        """The smallest of these that keeps the policy's value, or else the smallest that is about as good as any."""
        best = max(map(self.place, graphs), key=lambda place: self.scores.mean[place])
        leads = [self.scores.lead(best, self.place(each)) for each in graphs]
        close = (each for each, (lead, error) in zip(graphs, leads, strict=True) if lead <= error / 2)
        smaller = (each for each in graphs if self.place(each) <= best and self.keeps(each))
        return next(itertools.chain(smaller, close))


def compress(sampler: Sampler, policy: Controller, most: int, episodes: int | None) -> tuple[Graph, dict[str, Any]]:
    """A graph of at most `most` nodes, and its figures. `episodes` is for each measurement.

    Raises InputError if the best graph loses value and is not shown to be better than random play.
    """
    graph, race = _search(sampler, policy, most, episodes or min(default_episodes(sampler, policy), 100_000))
    controller = played(graph, sampler.shape)
    earned = measure(sampler, controller, episodes or default_episodes(sampler, controller), "graph").evaluation
    (value, random), error = race.scores.mean[[POLICY, RANDOM]].tolist(), race.scores.stderr(POLICY)
    loses = value - earned.value > race.slack + np.hypot(error, earned.stderr) + ROUNDING * abs(value)
    useful = race.beats(race.place(graph), RANDOM) and earned.value > random

    values = f"earns {earned.value:.4g} where the policy earns {value:.4g} and random play {random:.4g}"
    remedy = "--format python loses nothing."
    if larger := next((len(each.actions) for each in race.graphs if len(each.actions) > most and race.keeps(each)), 0):
        remedy = f"A graph of {larger} nodes would do: use --nodes {larger}."
    if not useful and (loses or not race.keeps(graph)):
        raise InputError(
            f"no graph was written: in {race.scores.episodes:,} episodes, none of up to {most} nodes was clearly "
            f"better than random play. The best {values}. {remedy}"
        )
    warnings = []
    if loses:
        warnings.append(f"The graph {values}: no graph of up to {most} nodes was found that keeps {KEPT:.0%}. {remedy}")
    elif not useful:
        warnings.append(
            f"The graph does as well as the policy, but is not clearly better than random play: it {values}."
        )
    figures = {"nodes": len(graph.actions), **asdict(earned), "policy_value": value, "policy_stderr": error}
    figures |= {"start": graph.first.tolist() if len(set(graph.first.tolist())) > 1 else int(graph.first[0])}
    return graph, figures | {"warnings": warnings}


def _search(sampler: Sampler, policy: Controller, most: int, episodes: int) -> tuple[Graph, _Race]:
    """Grow graphs node by node, and if none keeps the policy's value, try state merging as well."""
    shape = sampler.shape

    def raced(graphs: list[Graph]) -> _Race:
        graphs = sorted(graphs, key=lambda graph: len(graph.actions))
        controllers = [policy, RANDOM_PLAY.controller, *(played(each, shape) for each in graphs)]
        return _Race(graphs, sampler.score(controllers, episodes, "choose"))

    # Steps that the discount leaves little weight seldom teach anything, so at first they are not played.
    stop = min(shape.horizon, max(round(4 / max(1 - shape.discount, 1e-9)), 20))
    sampled = _sample(sampler, policy, stop, "imitate")
    race = raced(_thinned(imitations(sampled, shape, most)))
    if race.keeps(grown := race.winner(race.graphs)):
        return grown, race
    sampled += _sample(sampler, policy, min(shape.horizon, LONGER * stop), "merge")
    race = raced([grown, *merged_graphs(sampled, shape)])
    allowed = [each for each in race.graphs if len(each.actions) <= most]
    better = [each for each in allowed if race.beats(race.place(each), race.place(grown))]
    return race.winner(better or [grown]), race


def _sample(sampler: Sampler, policy: Controller, stop: int, purpose: str) -> list[NDArray[np.int64]]:
    """The symbols of the policy's episodes, each up to step `stop`."""
    sampled, left = [], SLOW_STEPS if sampler.shape.slow else STEPS
    while left > 0:
        items = sampler.items([Behaviour(policy, stop=stop)], left // stop + 100, purpose, left)
        sampled += (fresh := [each.symbols for each in sampler.reduce(items, EpisodeReader(sampler.shape)).result()])
        left -= sum(map(len, fresh))
    return sampled


def played(graph: Graph, shape: Shape) -> WindowController:
    """As a controller, whose last node stands before the observation from reset."""
    nodes, seen = graph.successor.shape
    successor = np.zeros((nodes + 1, shape.actions + shape.first_observation, shape.observations), np.uint16)
    successor[:nodes, :, :seen], successor[nodes, :, :seen] = graph.successor[:, None], graph.first
    actions, start = np.append(graph.actions, 0)[None, None], nodes if shape.first_observation else int(graph.first[0])
    return WindowController.of(successor.reshape(nodes + 1, -1), actions, np.zeros(shape.horizon), start)


def _thinned(graphs: list[Graph]) -> list[Graph]:
    """Each of the small ones, and fewer of the large."""
    kept = graphs[-1:]
    for graph in graphs[-2::-1]:
        if len(graph.actions) <= max(len(kept[0].actions) / RACED, 8):
            kept.insert(0, graph)
    return kept
