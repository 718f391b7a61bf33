"""Summarise what a policy does in a few episodes, as JSON for the report.

Actions are indices. A step is one symbol, which encodes an action and the observation after it: see `Shape`.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from basecamp_dist.loop.sampler import Behaviour, OutOfSteps, Sampler
from basecamp_dist.run import traces
from workers.arrays import Floats, Indices, Ints
from workers.playing import Controller
from workers.reducers.episodes import Episode, EpisodeReader
from workers.reducers.steps import StepReader, Steps
from workers.shape import Shape
from workers.work import OutOfTime, Reducer, WorkItem

FILE = "sample.json"
MAX_EPISODES = 2000  # This many are plenty for the report's charts.
MAX_STEPS = 200_000  # Long episodes are fewer, so that they take about this many steps in all.
MAX_NUMBERS = 4_000_000  # They are fewer still if their parts would be more numbers than this.
MAX_EPISODE_STEPS = 10_000  # A longer episode is cut here.
SLOW_STEPS = 5000  # This replaces MAX_STEPS on a slow simulator, whose episodes are cut at a fifth of it.
SITUATIONS = 10  # The report lists this many of the most frequent recent histories.
MAX_HISTORY_STEPS = 3  # Each of those histories has at most this many steps.
EXAMPLE_EPISODES = 3  # The report prints this many episodes step by step.
HEAD_STEPS = 14  # It prints this many steps from the start of each.
TAIL_STEPS = 4  # It prints this many steps from the end of each.
SHOWN_PARTS = 4  # It prints this many of the readings.
GRAPH_STEPS = 30_000  # Whole episodes are kept up to this many steps, for the report to fit a policy graph to.
FEWEST_SPARE = 0.5  # With less than this share of an episode to spare, the final evaluation needs them all.
MAX_TIME_BINS = 100  # Statistics over time are grouped into at most this many ranges of steps.


def _items(sampler: Sampler, controller: Controller) -> list[WorkItem]:
    """Return the work of playing the sample, which takes at most a twentieth of the steps that are left."""
    shape, steps, stop = sampler.shape, MAX_STEPS, min(sampler.shape.horizon, MAX_EPISODE_STEPS)
    if shape.slow:
        steps, stop = min(SLOW_STEPS, sampler.spent.steps // 200), min(stop, SLOW_STEPS // 5)
    steps = min(steps, MAX_NUMBERS // shape.row_size)
    wanted = min(max(steps / min(sampler.length, stop), EXAMPLE_EPISODES), MAX_EPISODES)
    if (spare := sampler.steps_left / shape.horizon / 20) < FEWEST_SPARE:
        raise OutOfSteps
    episodes = sampler.affordable(min(wanted, spare, traces.MAX_EPISODES if shape.action_size else MAX_EPISODES))
    return sampler.items([Behaviour(controller, stop=stop, parts=bool(shape.parts))], episodes, "sample")


def record_sample(sampler: Sampler, controller: Controller) -> Steps | list[Episode] | None:
    """Play some episodes, with their parts if the problem has any. Return None if the limits allow no episode."""
    sampler = replace(sampler)  # A job that is cut short leaves its steps reserved, so it gets a copy of the sampler.
    reader: Reducer[Any] = StepReader(sampler.shape) if sampler.shape.parts else EpisodeReader(sampler.shape)
    try:
        sample: Steps | list[Episode] = sampler.reduce(_items(sampler, controller), reader).result()
    except (OutOfSteps, OutOfTime):
        return None
    return sample


def summary_of(sample: Steps | list[Episode] | None, shape: Shape, important: Sequence[int] = ()) -> dict[str, Any]:
    """Return the contents of sample.json, or {} if there is no sample. Example episodes show the `important` parts."""
    if not isinstance(sample, Steps):
        return summarise(sample, shape) if sample else {}
    if shape.action_size:
        return traces.summarise_traces(sample, shape, important)
    cuts = sample.starts[1:]
    symbols, rewards, rows = np.split(sample.symbol, cuts), np.split(sample.rewards, cuts), np.split(sample.rows, cuts)
    episodes = [Episode(*each) for each in zip(symbols, rewards, strict=True)]
    summary = summarise(episodes, shape)
    if shape.learned_alphabet:  # A symbol then stands for ranges of readings, so the readings themselves are shown.
        parts = traces.shown_parts(sample.rows[~sample.ended, : len(shape.parts)], important)[:SHOWN_PARTS]
        summary["parts"] = [shape.part_names[part] for part in parts]
        for shown, index in zip(summary["shown"], _examples(episodes, shape), strict=True):
            shown["readings"] = [traces.as_json(rows[index][step + 1, parts]) for step, _, _ in shown["steps"]]
    return summary


def summarise(episodes: Sequence[Episode], shape: Shape) -> dict[str, Any]:
    lengths = np.array([len(episode.symbols) for episode in episodes])
    symbols, rewards = (np.concatenate(column) for column in zip(*episodes, strict=True))
    row = np.concatenate([np.arange(length) for length in lengths])
    step = row + shape.first_step
    acted = step >= 0
    before = np.column_stack(
        [np.where(row >= back, np.roll(symbols, back), -1) for back in range(MAX_HISTORY_STEPS, 0, -1)]
    )
    actions = symbols[acted] // shape.observations
    return {
        "episodes": len(episodes),
        "steps": int(acted.sum()),
        "situations": _situations(before[acted], actions),
        "by_step": _by_step(step[acted], before[acted, -1], actions, rewards[acted] / len(episodes), shape),
        "shown": _example_episodes(episodes, shape),
        "trails": [
            episode.symbols.tolist() for episode in episodes[: int(np.sum(lengths.cumsum() <= GRAPH_STEPS)) or 1]
        ],
    }


def _situations(before: Ints, actions: Ints) -> list[dict[str, Any]]:
    """List the most frequent recent histories, each with the actions that the policy took after it.

    Histories are lengthened while that predicts the action better, and the listed ones still cover half of the
    decisions. `before` is [decisions, MAX_HISTORY_STEPS]: the preceding symbols, oldest first, with -1 before the
    episode's start. `actions` is [decisions].
    """
    listed: list[dict[str, Any]] = []
    history_ids, previous_accuracy = np.zeros(len(actions), np.int64), 0.0
    for depth in range(1, MAX_HISTORY_STEPS + 1):
        keys = history_ids * (before.max() + 2) + before[:, -depth] + 1
        _, example, history_ids, counts = np.unique(keys, return_index=True, return_inverse=True, return_counts=True)
        top = np.argsort(-counts, kind="stable")[:SITUATIONS]
        chosen = [np.bincount(actions[history_ids == each]) for each in top]
        accuracy = sum(each.max() for each in chosen) / counts[top].sum()
        if listed and (counts[top].sum() < len(actions) / 2 or accuracy < previous_accuracy + 0.02):
            break
        previous_accuracy = accuracy
        listed = [
            {
                "symbols": before[example[each], -depth:].tolist(),
                "count": int(counts[each]),
                "actions": [
                    [int(a), int(action_counts[a])]
                    for a in np.argsort(-action_counts, kind="stable")[:3]
                    if action_counts[a]
                ],
            }
            for each, action_counts in zip(top, chosen, strict=True)
        ]
    return listed


def _by_step(step: Indices, latest: Indices, actions: Indices, rewards: Floats, shape: Shape) -> dict[str, Any]:
    """Tally actions, distinct observations and discounted reward for each range of steps.

    All arrays are [decisions]. `latest` holds the symbol before each decision, or -1 if there is none.
    """
    reached = int(step.max()) + 1
    bin_steps = -(-reached // MAX_TIME_BINS)
    edges, time_bin = np.append(np.arange(0, reached, bin_steps), reached), step // bin_steps
    totals = np.bincount(actions)
    commonest = [int(a) for a in np.argsort(-totals, kind="stable")[:7] if totals[a]]
    distinct_observation_steps = (
        np.unique((step * shape.observations + latest % shape.observations)[latest >= 0]) // shape.observations
    )
    return {
        "edges": edges.tolist(),
        "decisions": np.bincount(time_bin).tolist(),
        "actions": [[a, np.bincount(time_bin[actions == a], minlength=len(edges) - 1).tolist()] for a in commonest],
        "observations": (
            np.bincount(distinct_observation_steps // bin_steps, minlength=len(edges) - 1) / np.diff(edges)
        ).tolist(),
        "reward": np.bincount(time_bin, rewards * shape.discount**step).tolist(),
    }


def _examples(episodes: Sequence[Episode], shape: Shape) -> dict[int, dict[str, Any]]:
    first = shape.first_step
    return traces.examples(
        [float(e.rewards[-first:] @ shape.discount ** np.arange(len(e.rewards) + first)) for e in episodes]
    )


def _example_episodes(episodes: Sequence[Episode], shape: Shape) -> list[dict[str, Any]]:
    """Return a good, a typical and a poor episode, as rows of [step, symbol, reward]. Long ones lose their middle."""
    shown = []
    for index, about in _examples(episodes, shape).items():
        symbols, rewards = episodes[index]
        rows = [r for r in range(len(symbols)) if r < HEAD_STEPS or r >= len(symbols) - TAIL_STEPS]
        shown.append(about | {"steps": [[r + shape.first_step, int(symbols[r]), float(rewards[r])] for r in rows]})
    return shown
