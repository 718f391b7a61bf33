"""Random play as a policy. It can beat every policy that forgets, such as where repeating an action is punished."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

from workers.arrays import Ints, Keys, LaneNumbers
from workers.compiled import bare_kernel
from workers.draws import ALWAYS, explore
from workers.playing import BatchPolicy, Export, Lanes, PartUse, PolicyKind
from workers.policies.binding import bound
from workers.shape import Shape


@dataclass(frozen=True)
class UniformController:
    """The uniformly random policy. It draws exactly the actions that exploration would draw in the same episode."""

    kind: ClassVar[PolicyKind] = PolicyKind("random", lambda _: "random play", learned=False, outlasts_windows=False)
    reads_parts: ClassVar[bool] = False
    step_cost: ClassVar[float] = 0.0

    def bind(self, shape: Shape, lanes: Lanes) -> BatchPolicy:
        return bound(_act, shape.actions, lanes.keys, lanes.actions)

    def export(self, shape: Shape) -> Export:
        return Export("random", {"actions": shape.actions})

    def part_uses(self, shape: Shape, action_names: Sequence[str]) -> list[PartUse]:
        return []


@bare_kernel
def _act(action_count: int, keys: Keys, actions: Ints, step: int, stage: int, live: LaneNumbers) -> None:
    for i in live:
        actions[i] = explore(keys[i], step, 0, ALWAYS, 1, action_count)[1]
