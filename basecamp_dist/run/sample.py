"""What a policy does, summed up from a few episodes. The summary is JSON, in indices and symbols."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from basecamp_dist.loop.sampler import Behaviour, OutOfSteps, Sampler
from workers.playing import Controller
from workers.reducers.episodes import Episode, EpisodeReader
from workers.shape import Shape
from workers.work import OutOfTime

FILE = "sample.json"
MOST_EPISODES, MOST_STEPS, LONGEST_EPISODE = 2000, 200_000, 10_000
SLOW_STEPS = 5000  # the most from a slow simulator, whose episodes are also cut to a fifth of this
SITUATIONS, DEEPEST = 10, 3  # that are listed, and the steps in one
SHOWN, HEAD, TAIL = 3, 14, 4  # episodes that are kept, and their first and last steps
TRAILED = 30_000  # steps that are kept whole, for the report to fit a graph to
BINS = 100  # of steps


def record_sample(sampler: Sampler, controller: Controller) -> dict[str, Any]:
    """Play and sum up. Takes a twentieth of the steps left at most, and returns {} if the limits allow no episode."""
    shape, steps, stop = sampler.shape, MOST_STEPS, min(sampler.shape.horizon, LONGEST_EPISODE)
    if shape.slow:
        steps, stop = min(SLOW_STEPS, sampler.spent.steps // 200), min(stop, SLOW_STEPS // 5)
    wanted = min(max(steps / min(sampler.length, stop), SHOWN), MOST_EPISODES)
    spare = (sampler.max_steps - sampler.spent.steps - sampler.promised) / shape.horizon / 20
    sampler = replace(sampler)  # a job that is cut short must not keep its steps promised
    try:
        items = sampler.items([Behaviour(controller, stop=stop)], sampler.affordable(min(wanted, spare)), "sample")
        return summarise(sampler.reduce(items, EpisodeReader(shape)).result(), shape)
    except (OutOfSteps, OutOfTime):
        return {}


def summarise(episodes: Sequence[Episode], shape: Shape) -> dict[str, Any]:
    lengths = np.array([len(episode.symbols) for episode in episodes])
    symbols, rewards = (np.concatenate(column) for column in zip(*episodes, strict=True))
    row = np.concatenate([np.arange(length) for length in lengths])
    step = row + shape.first_step
    acted = step >= 0
    before = np.column_stack([np.where(row >= back, np.roll(symbols, back), -1) for back in range(DEEPEST, 0, -1)])
    actions = symbols[acted] // shape.observations
    return {
        "episodes": len(episodes),
        "steps": int(acted.sum()),
        "situations": _situations(before[acted], actions),
        "by_step": _by_step(step[acted], before[acted, -1], actions, rewards[acted] / len(episodes), shape),
        "shown": _shown(episodes, shape),
        "trails": [episode.symbols.tolist() for episode in episodes[: int(np.sum(lengths.cumsum() <= TRAILED)) or 1]],
    }


def _situations(before: NDArray[np.int64], actions: NDArray[np.int64]) -> list[dict[str, Any]]:
    """The commonest runs of recent steps, as long as helps to explain the action and still covers most decisions.

    before: [decisions, DEEPEST], symbols, oldest first, and -1 before the start; actions: [decisions].
    """
    listed: list[dict[str, Any]] = []
    which, explained = np.zeros(len(actions), np.int64), 0.0
    for depth in range(1, DEEPEST + 1):
        keys = which * (before.max() + 2) + before[:, -depth] + 1
        _, example, which, counts = np.unique(keys, return_index=True, return_inverse=True, return_counts=True)
        top = np.argsort(-counts, kind="stable")[:SITUATIONS]
        chosen = [np.bincount(actions[which == each]) for each in top]
        clarity = sum(each.max() for each in chosen) / counts[top].sum()
        if listed and (counts[top].sum() < len(actions) / 2 or clarity < explained + 0.02):
            break
        explained = clarity
        listed = [
            {
                "symbols": before[example[each], -depth:].tolist(),
                "count": int(counts[each]),
                "actions": [[int(a), int(took[a])] for a in np.argsort(-took, kind="stable")[:3] if took[a]],
            }
            for each, took in zip(top, chosen, strict=True)
        ]
    return listed


def _by_step(
    step: NDArray[Any], latest: NDArray[Any], actions: NDArray[Any], rewards: NDArray[Any], shape: Shape
) -> dict[str, Any]:
    """Over at most BINS ranges of steps. The arrays are [decisions]; `latest` is the symbol before each, or -1."""
    reached = int(step.max()) + 1
    width = -(-reached // BINS)
    edges, place = np.append(np.arange(0, reached, width), reached), step // width
    totals = np.bincount(actions)
    commonest = [int(a) for a in np.argsort(-totals, kind="stable")[:7] if totals[a]]
    sights = np.unique((step * shape.observations + latest % shape.observations)[latest >= 0]) // shape.observations
    return {
        "edges": edges.tolist(),
        "decisions": np.bincount(place).tolist(),
        "actions": [[a, np.bincount(place[actions == a], minlength=len(edges) - 1).tolist()] for a in commonest],
        "observations": (np.bincount(sights // width, minlength=len(edges) - 1) / np.diff(edges)).tolist(),
        "reward": np.bincount(place, rewards * shape.discount**step).tolist(),
    }


def _shown(episodes: Sequence[Episode], shape: Shape) -> list[dict[str, Any]]:
    """A good, a typical and a poor episode, as rows of [step, symbol, reward]. A long one loses its middle."""
    first = shape.first_step
    returns = [float(e.rewards[-first:] @ shape.discount ** np.arange(len(e.rewards) + first)) for e in episodes]
    order, shown = np.argsort(returns, kind="stable"), {}
    for percentile in (90, 50, 10):
        index = order[round(percentile / 100 * (len(order) - 1))]
        symbols, rewards = episodes[index]
        rows = [r for r in range(len(symbols)) if r < HEAD or r >= len(symbols) - TAIL]
        steps = [[r + first, int(symbols[r]), float(rewards[r])] for r in rows]
        shown[index] = {"percentile": percentile, "return": returns[index], "steps": steps}
    return list(shown.values())
