"""Plays a network policy inside a world model, for a few steps on from real histories."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from workers.arrays import Ints, Keys, Singles
from workers.compiled import bare_kernel, kernel
from workers.policies.history import InputArrays, Inputs, observe
from workers.policies.network import Model, NetworkController, Scratch, choose, standardised
from workers.reducers.network.decisions import Decisions
from workers.reducers.network.gradients import forward
from workers.reducers.steps import Steps
from workers.reducers.world.model import WorldModel, conditions_of, draw
from workers.reducers.world.targets import end_column, reward_column
from workers.shape import Shape

RECENCY = 0.7  # At 1 all steps are as likely, and at 0.5 the chance is in proportion to the position.


class Situations(NamedTuple):
    """Histories at which an action is due. Each array has one entry for each."""

    features: Singles  # [situations, units, features]
    memory: Singles  # [situations, units, numbers]: all that `observe` needs to go on from there.
    rows: Singles
    steps: Ints

    @staticmethod
    def of(recorded: Steps, shape: Shape, inputs: Inputs) -> Situations:
        rows, steps = recorded.rows[recorded.acting], recorded.step[recorded.acting]
        features = np.empty((len(rows), inputs.units, inputs.features), np.float32)
        found = Situations(features, inputs.memory(len(rows)), rows, steps)
        observe_all(inputs.arrays(), shape.clock_horizon, found, True)
        return found

    def pick(self, which: Ints) -> Situations:
        return Situations._make(each[which] for each in self)


def favouring_recent(steps: int, count: int, rng: np.random.Generator) -> Ints:
    """Draw `count` of so many steps. Later ones are likelier, since better policies played them."""
    return (steps * rng.random(count) ** RECENCY).astype(np.int64).clip(max=steps - 1)


def imagine(
    shape: Shape,
    world: WorldModel,
    policy: NetworkController,
    starts: Situations,
    twins: int,
    length: int,
    rng: np.random.Generator,
) -> Decisions:
    """Play on from each start `twins` times, with the same luck and other draws of the actions."""
    count, model = len(starts.steps), policy.model(shape)
    lanes, scratch, steps = np.arange(count * twins), policy.scratch(model.heads), []
    luck = np.tile(rng.integers(2**64, size=count, dtype=np.uint64), twins)
    keys, now = rng.integers(2**64, size=len(lanes), dtype=np.uint64), starts.pick(lanes % count)
    for step in range(length + 1):
        outputs = forward(model.layers, standardised(now.features, policy.centre, policy.spread)).outputs
        played = _choose(model, outputs, now.rows, keys[lanes], step, scratch)
        outcomes = np.zeros((len(lanes), end_column(shape) + 1 + len(shape.parts)), np.float32)
        is_last = now.steps == shape.clock_horizon - 1  # An ongoing process has no last step.
        outputs = world.outputs(conditions_of(shape, policy.inputs, now.features, played, is_last))
        draw(world.targets, world.among, outputs, luck[lanes], step, outcomes)
        over = (outcomes[:, end_column(shape)] != 0) | is_last
        cut = ~over & (step == length)
        rewards, numbers = outcomes[:, reward_column(shape)].astype(float), np.full(len(lanes), step)
        steps.append((lanes, *Decisions(now.features, now.rows, played, rewards, numbers, over | cut, cut)))
        if not len(going := np.flatnonzero(~(over | cut))):
            break
        rows, lanes = outcomes[going, : shape.row_size], lanes[going]
        rows[:, shape.action_columns] = played[going]
        features = np.empty((len(going), *now.features.shape[1:]), np.float32)
        now = Situations(features, now.memory[going], rows, now.steps[going] + 1)
        observe_all(model.inputs, shape.clock_horizon, now, False)
    owners, *columns = map(np.concatenate, zip(*steps, strict=True))
    order = np.argsort(owners, kind="stable")
    return Decisions._make(column[order] for column in columns)


@bare_kernel
def observe_all(inputs: InputArrays, horizon: int, situations: Situations, in_sequence: bool) -> None:
    """Write the features and update the memory. If `in_sequence`, each situation follows from the one before it."""
    features, memory, rows, steps = situations
    for i in range(len(rows)):
        if in_sequence and i:
            for unit in range(memory.shape[1]):
                for number in range(memory.shape[2]):
                    memory[i, unit, number] = memory[i - 1, unit, number]
        observe(inputs, horizon, rows[i], steps[i], steps[i], memory[i], features[i])


@kernel
def _choose(model: Model, outputs: Singles, rows: Singles, keys: Keys, step: int, scratch: Scratch) -> Singles:
    played = np.empty((len(rows), len(scratch.vector)), np.float32)
    for i in range(len(rows)):
        choose(model, outputs[i], rows[i], False, keys[i], step, scratch)
        for part in range(played.shape[1]):
            played[i, part] = scratch.vector[part]
    return played
