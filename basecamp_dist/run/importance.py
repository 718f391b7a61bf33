"""How much each part of the observation matters: the value that the policy loses when it is denied that part.

This is permutation importance (Breiman, 2001), measured by return. The policy plays the first episodes of the final
evaluation again, while it reads the part's values from other episodes.
"""

from __future__ import annotations

import re
import time
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from basecamp_dist.loop.interval import student_margin
from basecamp_dist.loop.sampler import OutOfSteps, Sampler
from basecamp_dist.run.time_limit import IMPORTANCE_SHARE
from workers.arrays import Ints
from workers.playing import Controller
from workers.policies.wrappers import Denied
from workers.reducers.steps import Steps
from workers.scores import Listing
from workers.work import OutOfTime

MAX_GROUPS = 16
FEWEST_EPISODES = 5  # For each group. Fewer give no usable standard error.
MOST_EPISODES = 2000
SMALL_COST = 2e7  # In table steps, a fraction of a second. The measurement may always cost this much.


class Importance(NamedTuple):
    name: str
    parts: Ints
    loss: float
    stderr: float


def measure_importance(
    sampler: Sampler, policy: Controller, vocabulary: dict[str, Any], sample: Steps, own: Listing, *purpose: str
) -> list[Importance]:
    """Return the importance of each group of parts, the largest first, or nothing if the budget does not allow it.

    `own` lists the policy's episodes for this purpose, and `sample` holds others of its episodes.
    """
    shape, record = sampler.shape, sample.rows[~sample.ended]
    cost_each = sampler.episode_cost(Denied(policy, np.zeros(0, np.int64), record, vocabulary))
    steps = IMPORTANCE_SHARE * sampler.spent.steps
    if sampler.limited:  # An episode can begin only while a whole horizon is left.
        steps = sampler.steps_left - shape.horizon + own.lengths.mean()
    run_cost = sampler.spent.steps / sampler.length * sampler.episode_cost(policy)
    episodes = min(steps / own.lengths.mean(), max(2 * IMPORTANCE_SHARE * run_cost, SMALL_COST) / cost_each)
    if not (groups := grouped(shape.part_names, min(int(episodes / FEWEST_EPISODES), MAX_GROUPS))):
        return []
    denied = [Denied(policy, parts, record[:, parts], vocabulary) for parts in groups.values()]
    wanted, size = min(int(episodes / len(groups)), MOST_EPISODES, len(own.returns)), FEWEST_EPISODES
    played = np.zeros((len(groups), 0))
    with suppress(OutOfSteps, OutOfTime):  # A round counts only if every group has played it.
        while (done := played.shape[1]) < wanted:
            began, size = time.time(), sampler.affordable(min(size, wanted - done), len(groups) * shape.horizon, 0)
            scores = [sampler.replay(each, range(done, done + size), *purpose, listed=()) for each in denied]
            played = np.hstack([played, [each.listing.returns for each in scores if each.listing]])
            size = max(int(size * min(4, (sampler.deadline - time.time()) / 2 / max(time.time() - began, 1e-9))), 1)
    sampler.settle()
    if (done := played.shape[1]) < FEWEST_EPISODES:
        return []
    losses = own.returns[:done] - played
    # The errors of a small sample are widened, so that 1.96 of them are Student's 95% margin.
    errors = losses.std(axis=1, ddof=1) / done**0.5 * student_margin(1 / 1.96, done - 1)
    figures = zip(groups.items(), losses.mean(axis=1).tolist(), errors.tolist(), strict=True)
    return sorted((Importance(*group, loss, stderr) for group, loss, stderr in figures), key=lambda each: -each.loss)


def grouped(names: Sequence[str], most: int) -> dict[str, Ints]:
    """Return at most so many named groups of parts: single parts, or else families, or else ranges of those.

    A *family* is the cells of one array, or the instances of one fluent in RDDL.
    """
    groups = {name: [part] for part, name in enumerate(names)}
    if len(groups) > most:
        families: dict[str, list[int]] = {}
        for part, name in enumerate(names):
            families.setdefault(re.sub(r"(\[[\d,]*\]|___.*)$", "", name), []).append(part)
        groups = families if len(families) > 1 else groups
    if len(groups) <= most:
        return {name: np.array(parts) for name, parts in groups.items()}
    labels, members = list(groups), list(groups.values())
    ranges = np.array_split(np.arange(len(labels)), most) if most > 1 else []
    return {
        " to ".join(dict.fromkeys([labels[each[0]], labels[each[-1]]])): np.concatenate([members[i] for i in each])
        for each in ranges
    }


def parts_that_matter(found: Sequence[Importance]) -> list[int]:
    """Return the parts whose loss exceeds its standard error, the most important first."""
    return [part for each in found if each.loss > each.stderr for part in each.parts.tolist()]
