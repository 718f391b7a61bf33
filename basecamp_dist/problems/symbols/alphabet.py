"""Learns an alphabet: a discretisation of observations that have too many values to number one by one.

Before a run, a small regression tree is fitted to random play, to predict the reward and the next observation from the
current one. Each leaf is a symbol. A part (one number of the observation) that is pure noise gets no split, and no part
needs to be scaled.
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
from basecamp_dist.problems.symbols.vocabulary import MAX_PAIRS, ONE_SYMBOL, with_missing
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
from workers.spaces.strays import BEYOND_BOUNDS
from workers.work import OutOfTime, Segment

MAX_STEPS = 20_000  # The tree is fitted to at most this many steps of random play.
MAX_READINGS = 2e7  # Very wide observations get fewer steps, so that they hold at most this many numbers.
TRIAL_STEPS = 2000  # A compiled simulator is played this long to see which of its parts can be missing.
SCREEN_ABOVE_PARTS = 256  # With more parts than this that vary, only those that pass a screening are considered.
TREE_DEPTH = 5  # This bounds the alphabet at 2**TREE_DEPTH symbols.
MAX_EXACT_OBSERVATIONS = 1000  # Up to this many distinct observations keep a symbol each, and need no tree.
MAX_TARGETS = 12  # The next observation is reduced to at most this many regression targets.
MAX_OUTPUTS = 4096  # The actions are told apart only if there are at most this many pairs of an action and a target.
LEAF_PRIOR_ROWS = 50  # A leaf's mean is shrunk as if it had this many more rows of 0, so tiny leaves gain little.


def with_alphabet(problem: Problem, most_steps: float, seconds: float, give_up_at: float = math.inf) -> Problem:
    """Return the problem with a learned alphabet, if it needs one.

    Random play is limited to `most_steps` and `seconds`. If `time.time()` reaches `give_up_at`, the problem is returned
    unchanged.
    """
    with suppress(OutOfTime):
        return _with_alphabet(problem, most_steps, seconds, give_up_at)
    return problem


def _with_alphabet(problem: Problem, most_steps: float, seconds: float, give_up_at: float) -> Problem:
    if not problem.simulator.shape.parts:
        return problem
    if isinstance(problem.simulator, LockstepSimulator) and problem.factors is None:
        problem = _with_trial_findings(problem, min(TRIAL_STEPS, most_steps / 5))
    vocabulary, shape = problem.vocabulary, problem.simulator.shape
    parts = len(shape.parts) - shape.sees_rewards
    numbered = vocabulary["observations"] != ONE_SYMBOL
    binned = vocabulary["observations"] != vocabulary["parts"]
    keeps_numbering = numbered and (binned or parts == 1 or shape.observations <= MAX_EXACT_OBSERVATIONS)
    if keeps_numbering and not shape.sees_rewards:
        return problem
    wanted = min(MAX_STEPS, most_steps, MAX_READINGS / len(shape.parts))
    blocks = _random_play(problem, wanted, time.time() + seconds, give_up_at)
    steps, changes = Steps.of(blocks, shape), {"sampled": sum(block.steps for block in blocks)}
    seen = steps.rows[~steps.ended]
    if numbered and not keeps_numbering:
        vocabulary = _with_missing_symbols(vocabulary, seen[:, :parts], shape.actions)
        numbered = vocabulary["observations"] != ONE_SYMBOL
    if keeps_numbering or (numbered and len(np.unique(seen[:, :parts], axis=0)) <= MAX_EXACT_OBSERVATIONS):
        max_reward_bins = MAX_PAIRS // (shape.actions * (space_of(vocabulary["observations"]).size + 1))
        learned = {"alphabet": _fit_reward_tree(seen[:, parts], parts, max_reward_bins)} if shape.sees_rewards else {}
    else:
        with closing(Background()) as background:
            tree = background.run(partial(_fit_prediction_tree, steps, len(shape.parts), shape.actions), give_up_at)
        learned = {"observations": ONE_SYMBOL, "alphabet": tree}
    opening = steps._replace(symbol=np.full_like(steps.symbol, -1))
    problem = replace(problem, warnings=(*problem.warnings, *_out_of_bounds_warnings(problem, seen)), opening=opening)
    return with_vocabulary(problem, vocabulary | learned | changes)


def _with_trial_findings(problem: Problem, steps: float) -> Problem:
    """Play a compiled simulator briefly to find which parts can be missing, as is done for Gymnasium."""
    shape = problem.simulator.shape
    stop = int(max(min(shape.horizon, steps), 1))
    segment = Segment(UniformController(), 2, 0, max(int(steps // stop), 1), stop, uniform_from=0, parts=True)
    played = Steps.of(list(problem.simulator.record(segment, math.inf)), shape)
    seen = played.rows[~played.ended, : len(shape.parts) - shape.sees_rewards]
    return with_vocabulary(problem, _with_missing_symbols(problem.vocabulary, seen, shape.actions) | {"lenient": True})


def _with_missing_symbols(vocabulary: dict[str, Any], seen: NDArray[np.float32], actions: int) -> dict[str, Any]:
    """Add a "missing" value to each discrete part that was ever missing in `seen`, [rows, parts]."""
    if vocabulary["observations"] != vocabulary["parts"]:
        return vocabulary
    parts = with_missing(vocabulary["parts"], iter((seen == MISSING).any(axis=0)))
    fits = actions * space_of(parts).size <= MAX_PAIRS
    return vocabulary | {"parts": parts, "observations": parts if fits else ONE_SYMBOL}


def _random_play(problem: Problem, steps: float, deadline: float, give_up_at: float) -> list[Block]:
    """Record up to `steps` random steps, in batches that double in size.

    The first batch is one episode, and runs until `give_up_at`. The others are cut off at `deadline`.
    """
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


def _fit_prediction_tree(steps: Steps, parts: int, actions: int) -> dict[str, Any]:
    """Fit one multi-output tree that predicts each action's reward and the next observation's quantile bins."""
    acting, columns = steps.acting, np.arange(parts)
    if parts > SCREEN_ABOVE_PARTS and (varies := (steps.rows[:, :parts] != steps.rows[0, :parts]).any(axis=0)).any():
        columns = screened(steps, parts) if varies.sum() > SCREEN_ABOVE_PARTS else columns[varies]
    data, next_rows = Binned.of(steps.rows[np.ix_(acting, columns)]), steps.rows[np.ix_(acting + 1, columns)]
    data, action = data._replace(kept=columns[data.kept]), steps.rows[acting + 1, parts].astype(np.int64)
    continuing = np.flatnonzero(~steps.ended[acting + 1])
    rewards = _standardised(steps.rewards[acting + 1, None], action)
    predicted = (
        _standardised(Binned.of(next_rows[continuing]).bins, action[continuing])
        if len(continuing) > 1
        else np.zeros((0, 0))
    )
    # Reduced-rank regression keeps the directions that the current observation predicts best.
    if predicted.shape[1] > MAX_TARGETS:
        before = _standardised(data.bins[continuing], action[continuing])
        fitted = before @ np.linalg.lstsq(before.T @ before + np.eye(before.shape[1]), before.T @ predicted)[0]
        predicted = _standardised(
            predicted @ np.linalg.eigh(fitted.T @ fitted)[1][:, -MAX_TARGETS:], action[continuing]
        )
    count = predicted.shape[1]
    data = data._replace(bins=data.bins[np.concatenate([np.arange(len(acting)), *[continuing] * count])])
    target = np.concatenate([rewards.ravel(), predicted.T.ravel()])

    def fitted_tree(group: NDArray[np.int64], groups: int) -> Forest:
        """Each group of steps has its own prediction of the next observation."""
        outputs = np.concatenate([action, *(actions + i * groups + group[continuing] for i in range(count))])
        return grow(data, outputs, target, actions + count * groups, TREE_DEPTH, LEAF_PRIOR_ROWS)

    tree = fitted_tree(np.zeros_like(action), 1)
    if len(tree.feature) <= 1 and actions * count <= MAX_OUTPUTS:
        # A reading may matter after only one action of many, as in a lock. Pooling the actions hides that.
        tree = fitted_tree(action, actions)
    return _tree_as_json(tree)


def _standardised(columns: NDArray[Any], action: NDArray[np.int64]) -> NDArray[np.float64]:
    """Subtract each action's mean from `columns`, [rows, columns], and scale them to unit variance."""
    sums = np.zeros((action.max() + 1, columns.shape[1]))
    np.add.at(sums, action, columns)
    centred = columns - (sums / np.maximum(np.bincount(action), 1)[:, None])[action]
    spread = centred.std(axis=0)
    return centred / np.where(spread > 1e-9 * np.abs(columns).max(axis=0, initial=0), spread, np.inf)


def _fit_reward_tree(rewards: NDArray[np.float32], part: int, room: int) -> dict[str, Any]:
    """Split the reward into at most `room` bins, to refine observations that already have a symbol each.

    `part` is the reward's index among the parts.
    """
    data = Binned.of(np.ascontiguousarray(rewards[:, None]))
    ranks = data.bins.sum(axis=1) - data.bins.sum(axis=1).mean()
    depth = min(3 if np.isfinite(data.cuts).sum() < 8 else 2, max(room, 1).bit_length() - 1)
    forest = grow(data._replace(kept=data.kept + part), np.zeros(len(ranks)), ranks, 1, depth, 1e-3)
    return _tree_as_json(forest)


def _tree_as_json(tree: Forest) -> dict[str, Any]:
    return {"part": tree.feature.tolist(), "cut": tree.cut.tolist(), "left": tree.left.tolist()}


def _out_of_bounds_warnings(problem: Problem, rows: NDArray[np.float32]) -> list[str]:
    """Return a warning if any reading in `rows` lies outside the bounds that its space declares."""
    if not problem.bounds:
        return []
    names, _, starts = parts_of(problem.vocabulary)
    count = sum(len(field.sizes) for field in fields_of(problem.vocabulary["parts"]))
    values = rows[:, :count] + np.array(starts[:count])
    low, high = np.array(problem.bounds, np.float32).reshape(-1, 2).T
    outside = ((values < low) | (values > high)) & is_ordinary(rows[:, :count])
    if not (beyond := np.flatnonzero(outside.any(axis=0))).size:
        return []
    more = f" ({len(beyond)} parts do in all)" if len(beyond) > 1 else ""
    return [f"{names[beyond[0]]} {BEYOND_BOUNDS} that its space declares{more}. Such readings are used as given."]
