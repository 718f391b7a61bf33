"""The smallest graph that keeps a policy's value, found and measured by playing episodes."""

from __future__ import annotations

from dataclasses import asdict
from typing import Any

import numpy as np

from basecamp_dist.loop.candidate import RANDOM_PLAY
from basecamp_dist.loop.evaluation import default_episodes, measure
from basecamp_dist.loop.sampler import Behaviour, Sampler
from basecamp_dist.planning.policy_graph import Graph, imitations
from workers.policies.window import WindowController
from workers.reducers.episodes import EpisodeReader
from workers.shape import Shape
from workers.work import Controller

KEPT = 0.98  # of the policy's value, and of its gain over random play
STEPS, SLOW_STEPS = 400_000, 100_000  # that are imitated
RACED = 1.4  # the least ratio between the sizes of two graphs that are both tried


def compress(sampler: Sampler, policy: Controller, most: int, episodes: int | None) -> tuple[Graph, dict[str, Any]]:
    """A graph of at most `most` nodes, and its figures. `episodes` is for each measurement."""
    shape = sampler.shape
    # Steps of no weight teach nothing. Nor need they be played.
    stop = min(shape.horizon, max(round(4 / max(1 - shape.discount, 1e-9)), 20))
    sampled, left = [], SLOW_STEPS if shape.slow else STEPS
    while left > 0:
        items = sampler.items([Behaviour(policy, stop=stop)], left // stop + 100, "imitate", left)
        sampled += (fresh := sampler.reduce(items, EpisodeReader(shape)).result())
        left -= sum(len(each.symbols) for each in fresh)
    graphs = _thinned(imitations([each.symbols for each in sampled], shape, most))
    count = episodes or min(default_episodes(sampler, policy), 100_000)
    scores = sampler.score([policy, RANDOM_PLAY.controller, *(played(each, shape) for each in graphs)], count, "choose")
    slack = (1 - KEPT) * min(abs(scores.mean[0]), abs(scores.mean[0] - scores.mean[1]))
    best = 2 + int(scores.mean[2:].argmax())
    chosen = next(
        (i for i in range(2, best) if scores.mean[i] - scores.stderr(i, 0) >= scores.mean[0] - slack),
        next(i for i in range(2, best + 1) if scores.mean[best] - scores.mean[i] <= scores.stderr(i, best) / 2),
    )
    graph = graphs[chosen - 2]
    controller = played(graph, shape)
    earned = measure(sampler, controller, episodes or default_episodes(sampler, controller), "graph").evaluation
    value, error = float(scores.mean[0]), scores.stderr(0)
    figures = {"nodes": len(graph.actions), **asdict(earned), "policy_value": value, "policy_stderr": error}
    figures |= {"start": graph.first.tolist() if len(set(graph.first.tolist())) > 1 else int(graph.first[0])}
    lost = value - earned.value
    warning = (
        f"The graph earns {earned.value:.4g} where the policy earns {value:.4g} and random play {scores.mean[1]:.4g}: "
        f"no graph of up to {most} nodes was found that keeps {KEPT:.0%}. --format python loses nothing."
    )
    return graph, figures | {"warnings": [warning] * bool(lost > slack + np.hypot(error, earned.stderr) + 1e-12)}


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
