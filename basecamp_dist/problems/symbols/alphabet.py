"""Symbols for observations that have too many values to number, learned from random play before a run.

A small tree sorts observations by what they foretell: the next observation and the reward. So a reading of pure noise
gets no split, and no reading needs a scale.
"""

from __future__ import annotations

import math
import time
from contextlib import closing, suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from basecamp_dist.problems.problem import Problem
from basecamp_dist.problems.symbols.numbering import with_vocabulary
from basecamp_dist.problems.symbols.screening import screened
from basecamp_dist.problems.symbols.vocabulary import MOST_PAIRS, ONE_SYMBOL, with_missing
from storage.readings import MISSING, is_ordinary
from storage.shards import Block
from workers.background import Background
from workers.policies.trees import Forest
from workers.policies.uniform import UniformController
from workers.reducers.steps import Steps
from workers.reducers.trees.growing import Binned, grow
from workers.simulators.lockstep.simulator import LockstepSimulator
from workers.spaces.numbering import space_of
from workers.spaces.sensor import fields_of, parts_of
from workers.work import OutOfTime, Segment

STEPS = 20_000
READINGS = 2e7  # Very wide observations get fewer steps, so that they hold at most this many numbers.
TRIAL_STEPS = 2000  # A compiled simulator is played this long to see which of its parts can be missing.
WIDE = 256  # With more parts than this that vary, only those that pass a screening are considered.
DEPTH = 5
FEW = 1000  # distinct observations, which keep a symbol each
TARGETS = 12  # directions in which the next observation is foretold


def with_alphabet(problem: Problem, most_steps: float, seconds: float, give_up_at: float = math.inf) -> Problem:
    """Random play gets so many steps and seconds. At `give_up_at`, a `time.time()`, the problem is left as it is."""
    with suppress(OutOfTime):
        return _with_alphabet(problem, most_steps, seconds, give_up_at)
    return problem


def _with_alphabet(problem: Problem, most_steps: float, seconds: float, give_up_at: float) -> Problem:
    if not problem.simulator.shape.parts:
        return problem
    if isinstance(problem.simulator, LockstepSimulator) and problem.factors is None:
        problem = _tried(problem, min(TRIAL_STEPS, most_steps / 5))
    vocabulary, shape = problem.vocabulary, problem.simulator.shape
    parts = len(shape.parts) - shape.sees_rewards
    numbered = vocabulary["observations"] != ONE_SYMBOL
    binned = vocabulary["observations"] != vocabulary["parts"]
    settled = numbered and (binned or parts == 1 or shape.observations <= FEW)
    if settled and not shape.sees_rewards:
        return problem
    wanted = min(STEPS, most_steps, READINGS / len(shape.parts))
    blocks = _random_play(problem, wanted, time.time() + seconds, give_up_at)
    steps, changes = Steps.of(blocks, shape), {"sampled": sum(block.steps for block in blocks)}
    seen = steps.rows[~steps.ended]
    if numbered and not settled:
        vocabulary = _with_missing_symbols(vocabulary, seen[:, :parts], shape.actions)
        numbered = vocabulary["observations"] != ONE_SYMBOL
    if settled or (numbered and len(np.unique(seen[:, :parts], axis=0)) <= FEW):
        room = MOST_PAIRS // (shape.actions * (space_of(vocabulary["observations"]).size + 1))
        learned = {"alphabet": _reward_levels(seen[:, parts], parts, room)} if shape.sees_rewards else {}
    else:
        with closing(Background()) as background:
            tree = background.run(partial(_foretelling, steps, len(shape.parts), shape.actions), give_up_at)
        learned = {"observations": ONE_SYMBOL, "alphabet": tree}
    problem = replace(problem, warnings=(*problem.warnings, *_beyond_bounds(problem, seen)))
    return with_vocabulary(problem, vocabulary | learned | changes)


def _tried(problem: Problem, steps: float) -> Problem:
    """A compiled simulator with what a Gymnasium environment's trial would have found."""
    shape = problem.simulator.shape
    stop = int(max(min(shape.horizon, steps), 1))
    segment = Segment(UniformController(), 2, 0, max(int(steps // stop), 1), stop, uniform_from=0, parts=True)
    played = Steps.of(list(problem.simulator.record(segment, math.inf)), shape)
    seen = played.rows[~played.ended, : len(shape.parts) - shape.sees_rewards]
    return with_vocabulary(problem, _with_missing_symbols(problem.vocabulary, seen, shape.actions) | {"lenient": True})


def _with_missing_symbols(vocabulary: dict[str, Any], seen: NDArray[np.float32], actions: int) -> dict[str, Any]:
    """Each numbered part that was missing in these rows gets a value for that. seen: [rows, parts]."""
    if vocabulary["observations"] != vocabulary["parts"]:
        return vocabulary
    parts = with_missing(vocabulary["parts"], iter((seen == MISSING).any(axis=0)))
    fits = actions * space_of(parts).size <= MOST_PAIRS
    return vocabulary | {"parts": parts, "observations": parts if fits else ONE_SYMBOL}


def _random_play(problem: Problem, steps: float, deadline: float, give_up_at: float) -> list[Block]:
    """The deadline cuts off any batch but the first, which is one episode."""
    horizon = problem.simulator.shape.horizon

    def played(first: int, episodes: int, until: float) -> list[Block]:
        segment = Segment(UniformController(), 1, first, episodes, horizon, uniform_from=0, parts=True)
        return list(problem.simulator.record(segment, until))

    blocks, episodes = played(0, 1, give_up_at), 1
    with suppress(OutOfTime):
        while (size := int(min(episodes, (steps - sum(block.steps for block in blocks)) // horizon))) > 0:
            blocks += played(episodes, size, deadline)
            episodes += size
    return blocks


def _foretelling(steps: Steps, parts: int, actions: int) -> dict[str, Any]:
    acting, columns = steps.acting, np.arange(parts)
    if parts > WIDE and (varies := (steps.rows[:, :parts] != steps.rows[0, :parts]).any(axis=0)).any():
        columns = screened(steps, parts) if varies.sum() > WIDE else columns[varies]
    data, later = Binned.of(steps.rows[np.ix_(acting, columns)]), steps.rows[np.ix_(acting + 1, columns)]
    data, action = data._replace(kept=columns[data.kept]), steps.rows[acting + 1, parts].astype(np.int64)
    going = np.flatnonzero(~steps.ended[acting + 1])
    rows, outputs, targets = [np.arange(len(acting))], [action], [_centred(steps.rewards[acting + 1, None], action)]
    foretold = _centred(Binned.of(later[going]).bins, action[going]) if len(going) > 1 else np.zeros((0, 0))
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
    outside = ((values < low) | (values > high)) & is_ordinary(rows[:, :count])
    if not (beyond := np.flatnonzero(outside.any(axis=0))).size:
        return []
    more = f", and so do {len(beyond) - 1} more parts" * (len(beyond) > 1)
    return [
        f"{names[beyond[0]]} goes beyond the bounds that its space declares{more}. Such readings are used as given."
    ]
