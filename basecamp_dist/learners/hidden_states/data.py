"""The episodes that a round fits its model to: a fresh batch, or all that the run has kept."""

from __future__ import annotations

from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from basecamp_dist.learners.hidden_states import budget
from basecamp_dist.learners.hidden_states.defaults import DEFAULTS
from basecamp_dist.loop import kept
from basecamp_dist.loop.sampler import Behaviour, OutOfSteps, Sampler
from storage.shards import Block
from workers.arrays import Ints
from workers.reducers.steps import Steps
from workers.work import Job, Reducer, WorkItem

T = TypeVar("T")


@dataclass(frozen=True)
class Fresh:
    """Episodes that are played when they are first read. Their shards stay on the workers."""

    sampler: Sampler
    items: list[WorkItem]

    def reduce(self, reducer: Reducer[T]) -> Job[T]:
        return self.sampler.reduce(self.items, reducer, hold=True)

    def for_searches(self) -> list[Fresh]:
        return [Fresh(self.sampler, [item]) for item in self.items]


@dataclass(frozen=True)
class Replayed:
    """Kept episodes. They are few, so each search reads them all."""

    sampler: Sampler
    blocks: list[Block]

    def reduce(self, reducer: Reducer[T]) -> Job[T]:
        return self.sampler.call(partial(reducer.reduce, self.blocks))

    def for_searches(self) -> list[Replayed]:
        return [self] * DEFAULTS.searches * self.sampler.width


class Data(NamedTuple):
    whole: Fresh | Replayed
    training: Fresh | Replayed
    held_out: Fresh | Replayed


def can_replay(sampler: Sampler) -> bool:
    """The model numbers the actions, and a network's action with parts may have no number."""
    return sampler.kept is not None and not sampler.shape.action_size


def fresh(sampler: Sampler, mixture: list[Behaviour], size: budget.Round, number: int, cleanup: ExitStack) -> Data:
    searches = DEFAULTS.searches * sampler.width
    training = sampler.items(mixture, size.training_episodes, "refit", number, count=searches)
    held_out = sampler.items(mixture, size.held_out_episodes, "refit-held", number, count=searches)
    cleanup.callback(sampler.release, [*training, *held_out])
    return Data(Fresh(sampler, [*training, *held_out]), Fresh(sampler, training), Fresh(sampler, held_out))


def replayed(sampler: Sampler, mixture: list[Behaviour], reads_parts: bool, number: int) -> Data | None:
    """Play a few more episodes, and return them with the earlier ones, or None if they are still too few to fit.

    Whichever policy played them, their likelihood given their actions is the same. But of the episodes that share their
    luck, as in a race, only one is taken, or a model could learn a held-out episode's noise from its twin.
    """
    shape, rng = sampler.shape, np.random.default_rng(sampler.seed("refit-data", number))
    kept.play(sampler, mixture, max(kept.batch_steps(sampler), 2 * sampler.length), "refit", number)
    if not sampler.kept:
        raise OutOfSteps
    steps = kept.drawn(sampler.kept, shape, DEFAULTS.max_batch_floats / shape.row_size, rng)
    if reads_parts:  # It needs only a symbol's action, and whether the episode ended.
        moves = np.where(steps.step > 0, steps.rows[:, len(shape.parts)].astype(np.int64), shape.actions)
        stand_ins = moves * shape.observations + shape.end * steps.ended
        steps = steps._replace(symbol=np.where(steps.symbol < 0, stand_ins, steps.symbol))
    starts = steps.starts
    usable = rng.permutation(np.flatnonzero(steps.symbol[starts] >= 0))
    episodes = rng.permutation(usable[np.unique(steps.luck[starts[usable]], return_index=True)[1]])
    if len(episodes) < 4:
        return None
    held = max(len(episodes) // DEFAULTS.episodes_per_held_out, 2)
    training, held_out = (_blocks(sampler, steps, each) for each in (episodes[held:], episodes[:held]))
    return Data(Replayed(sampler, training + held_out), Replayed(sampler, training), Replayed(sampler, held_out))


def _blocks(sampler: Sampler, steps: Steps, episodes: Ints) -> list[Block]:
    """Episodes whose lengths are within a factor of two share a block, which bounds its padding."""
    classes = np.log2(steps.lengths[episodes]).astype(int)
    return [steps.only(episodes[classes == each]).block(sampler.shape) for each in np.unique(classes)]
