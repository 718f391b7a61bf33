"""Symbols for observations that have too many values to number, learned from random play before a run.

A small tree sorts observations by what they foretell: the next observation and the reward. So a reading of pure noise
gets no split, and no reading needs a scale.
"""

from __future__ import annotations

import math
import time
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from basecamp_dist.problems.numbering import with_vocabulary
from basecamp_dist.problems.problem import Problem
from basecamp_dist.problems.vocabulary import MOST_PAIRS, ONE_SYMBOL
from storage.shards import Block
from workers.policies.trees import Forest
from workers.policies.uniform import UniformController
from workers.reducers.steps import Steps
from workers.reducers.trees.growing import Binned, grow
from workers.simulators.gym.sensor import fields_of, parts_of
from workers.work import OutOfTime, Segment

STEPS = 20_000
DEPTH = 5
FEW = 1000  # distinct observations, which keep a symbol each
TARGETS = 12  # directions in which the next observation is foretold


def with_alphabet(problem: Problem, most_steps: float, seconds: float) -> Problem:
    vocabulary, shape = problem.vocabulary, problem.simulator.shape
    if not shape.parts:
        return problem
    parts = len(shape.parts) - shape.sees_rewards
    numbered = vocabulary["observations"] != ONE_SYMBOL
    binned = vocabulary["observations"] != vocabulary["parts"]
    settled = numbered and (binned or parts == 1 or shape.observations <= FEW)
    if settled and not shape.sees_rewards:
        return problem
    blocks = _random_play(problem, min(STEPS, most_steps), time.time() + seconds)
    steps, changes = Steps.of(blocks, shape), {"sampled": sum(block.steps for block in blocks)}
    seen = steps.rows[~steps.ended]
    if settled or (numbered and len(np.unique(seen[:, :parts], axis=0)) <= FEW):
        room = MOST_PAIRS // (shape.actions * shape.observations)
        learned = {"alphabet": _reward_levels(seen[:, parts], parts, room)} if shape.sees_rewards else {}
    else:
        learned = {"observations": ONE_SYMBOL, "alphabet": _foretelling(steps, len(shape.parts), shape.actions)}
    problem = replace(problem, warnings=(*problem.warnings, *_beyond_bounds(problem, seen)))
    return with_vocabulary(problem, vocabulary | learned | changes)


def _random_play(problem: Problem, steps: float, deadline: float) -> list[Block]:
    """The deadline cuts off any batch but the first, which is one episode."""
    horizon, blocks, done, episodes = problem.simulator.shape.horizon, list[Block](), 0, 0
    with suppress(OutOfTime):
        while (size := int(min(episodes, (steps - done) // horizon)) if blocks else 1) > 0:
            segment = Segment(UniformController(), 1, episodes, size, horizon, uniform_from=0, parts=True)
            blocks += list(problem.simulator.record(segment, deadline if blocks else math.inf))
            done, episodes = sum(block.steps for block in blocks), episodes + size
    return blocks


def _foretelling(steps: Steps, parts: int, actions: int) -> dict[str, Any]:
    acting = steps.acting
    data, later = Binned.of(np.ascontiguousarray(steps.rows[acting, :parts])), steps.rows[acting + 1]
    action, going = later[:, parts].astype(np.int64), np.flatnonzero(~steps.ended[acting + 1])
    rows, outputs, targets = [np.arange(len(acting))], [action], [_centred(steps.rewards[acting + 1, None], action)]
    foretold = _centred(Binned.of(later[going, :parts]).bins, action[going]) if len(going) > 1 else np.zeros((0, 0))
    if foretold.shape[1] > TARGETS:  # keep the directions that the observation before explains best
        before = _centred(data.bins[going], action[going])
        fitted = before @ np.linalg.lstsq(before.T @ before + np.eye(before.shape[1]), before.T @ foretold)[0]
        foretold = _centred(foretold @ np.linalg.eigh(fitted.T @ fitted)[1][:, -TARGETS:], action[going])
    for i, column in enumerate(foretold.T):
        rows, outputs, targets = [*rows, going], [*outputs, np.full(len(going), actions + i)], [*targets, column]
    data, target = data._replace(bins=data.bins[np.concatenate(rows)]), np.concatenate([t.ravel() for t in targets])
    return _stored(grow(data, np.concatenate(outputs), target, actions + foretold.shape[1], DEPTH, 50).forest)


def _centred(columns: NDArray[Any], action: NDArray[np.int64]) -> NDArray[np.float64]:
    """Less the mean after each action, in standard deviations. columns: [rows, columns]."""
    sums = np.zeros((action.max() + 1, columns.shape[1]))
    np.add.at(sums, action, columns)
    centred = columns - (sums / np.maximum(np.bincount(action), 1)[:, None])[action]
    spread = centred.std(axis=0)
    return centred / np.where(spread > 1e-9 * np.abs(columns).max(axis=0, initial=0), spread, np.inf)


def _reward_levels(rewards: NDArray[np.float32], part: int, room: int) -> dict[str, Any]:
    """A few ranges of the reward, which refine symbols that are numbered exactly."""
    data = Binned.of(np.ascontiguousarray(rewards[:, None]))
    ranks = data.bins.sum(axis=1) - data.bins.sum(axis=1).mean()
    depth = min(3 if np.isfinite(data.cuts).sum() < 8 else 2, max(room, 1).bit_length() - 1)
    forest = grow(data._replace(kept=data.kept + part), np.zeros(len(ranks)), ranks, 1, depth, 1e-3).forest
    return _stored(forest)


def _stored(tree: Forest) -> dict[str, Any]:
    return {"part": tree.feature.tolist(), "cut": tree.cut.tolist(), "left": tree.left.tolist()}


def _beyond_bounds(problem: Problem, rows: NDArray[np.float32]) -> list[str]:
    if not problem.bounds:
        return []
    names, _, starts = parts_of(problem.vocabulary)
    count = sum(len(field.sizes) for field in fields_of(problem.vocabulary["parts"]))
    values = rows[:, :count] + np.array(starts[:count])
    low, high = np.array(problem.bounds, np.float32).reshape(-1, 2).T
    if not (beyond := np.flatnonzero(((values < low) | (values > high)).any(axis=0))).size:
        return []
    more = f", and so do {len(beyond) - 1} more parts" * (len(beyond) > 1)
    return [
        f"{names[beyond[0]]} goes beyond the bounds that its space declares{more}. Such readings are used as given."
    ]
