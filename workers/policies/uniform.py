"""Random play as a policy. It can beat every policy that forgets, such as where repeating an action is punished."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from workers.arrays import Floats, Ints, Keys, LaneNumbers, Singles
from workers.compiled import bare_kernel
from workers.draws import ALWAYS, explore
from workers.playing import BatchPolicy, Export, Lanes, PolicyKind
from workers.policies.binding import bound
from workers.policies.heads import Heads, draw_category, fraction, limit_active, settled
from workers.shape import Shape
from workers.spaces.actions import OFF_MENU


@dataclass(frozen=True)
class UniformController:
    """The uniformly random policy. It draws exactly the actions that exploration would draw in the same episode.

    If the action has parts, it draws each of them over its whole range instead.
    """

    kind: ClassVar[PolicyKind] = PolicyKind("random", lambda _: "random play", learned=False, outlasts_windows=False)
    reads_parts: ClassVar[bool] = False
    step_cost: ClassVar[float] = 0.0

    def bind(self, shape: Shape, lanes: Lanes) -> BatchPolicy:
        if shape.action_size:
            scratch = np.zeros(shape.action_parts.sizes.max(), np.float32), np.zeros(shape.action_size)
            return bound(_draw_parts, Heads.of(shape), *scratch, lanes.keys, lanes.rows, lanes.actions, lanes.vectors)
        return bound(_act, shape.actions, lanes.keys, lanes.actions)

    def export(self, shape: Shape) -> Export:
        if shape.action_size:
            tables = {f"head_{name}": value for name, value in Heads.of(shape)._asdict().items()}
            return Export("random_parts", tables, helpers=["heads"])
        return Export("random", {"actions": shape.actions})

    def without_clock(self) -> Self:
        return self


@bare_kernel
def _act(action_count: int, keys: Keys, actions: Ints, step: int, stage: int, live: LaneNumbers) -> None:
    for i in live:
        actions[i] = explore(keys[i], step, 0, ALWAYS, 1, action_count)[1]


@bare_kernel
def _draw_parts(
    heads: Heads,
    logits: Singles,
    urgency: Floats,
    keys: Keys,
    rows: Singles,
    actions: Ints,
    vectors: Singles,
    step: int,
    stage: int,
    live: LaneNumbers,
) -> None:
    """`logits` holds zeros, and `urgency` is scratch."""
    for i in live:
        for part in range(len(urgency)):
            size = heads.sizes[part]
            if size > 0:
                vectors[i, part], urgency[part] = draw_category(
                    heads, part, logits[:size], 0.0, rows[i], False, keys[i], step
                )
            else:
                reach = heads.half_range[part] + 0.5 * heads.whole[part]
                value = heads.centre[part] + reach * (2 * fraction(keys[i], step, part, 0) - 1)
                vectors[i, part], urgency[part] = settled(heads, part, value), fraction(keys[i], step, part, 1)
        limit_active(heads, urgency, vectors[i])
        actions[i] = OFF_MENU
