"""Finite-window policies, which act on the last few steps. As tables, a step takes two look-ups and no hashing."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import NDArray

from workers.arrays import Indices, Ints, LaneNumbers
from workers.compiled import bare_kernel, frozen
from workers.draws import U
from workers.playing import NOTHING_SEEN, BatchPolicy, Export, Lanes, PolicyKind, require_fit
from workers.policies.binding import bound
from workers.policies.window_kernel import roll_window
from workers.shape import Shape
from workers.tape import Tables, Tape


def _describe(length: int | None) -> str:
    if not length:
        return "a policy with no memory"
    return f"a policy that remembers {'the last step' if length == 1 else f'up to {length} steps'}"


@dataclass(frozen=True)
class WindowController:
    """One or more deterministic finite-state controllers that share a graph, whose nodes are windows of recent steps.

    Member m of the mixture starts at node `starts[m]`. At step t and node z it plays `actions[bases[m] + offsets[t] +
    z]`, and the step's symbol leads to the node `successor[z, symbol]`. An observation from reset leads to a new node
    too.
    """

    kind: ClassVar[PolicyKind] = PolicyKind(
        "window", _describe, size_key="window", why_overrated="the window is too short", outlasts_windows=False
    )
    reads_parts: ClassVar[bool] = False

    successor: Indices  # [nodes, symbols], of any integer type
    actions: NDArray[np.uint16]  # [members * rows * nodes]
    offsets: Ints  # [horizon]
    starts: Ints  # [members]
    bases: Ints  # [members]

    @classmethod
    def of(cls, successor: Indices, actions: NDArray[Any], rows: NDArray[Any], start: int) -> Self:
        """Make one from `actions` [members, rows, nodes] and `rows` [horizon], which gives the row for each step."""
        members, row_count, nodes = actions.shape
        return cls(
            successor,
            np.ascontiguousarray(actions, np.uint16).ravel(),
            rows.astype(np.int64) * nodes,
            np.full(members, start, np.int64),
            np.arange(members, dtype=np.int64) * row_count * nodes,
        )

    @staticmethod
    def constant(shape: Shape, action: int = 0) -> WindowController:
        """Return the policy that always plays one action."""
        # The other window policies of the problem have this type, so one compiled kernel serves them all.
        index_type = np.int32 if shape.time_varying else np.uint16
        successor = np.zeros((1, shape.symbols), index_type)
        return WindowController.of(successor, np.full((1, 1, 1), action), np.zeros(shape.horizon), 0)

    @property
    def step_cost(self) -> float:
        return 0.0

    def bind(self, shape: Shape, lanes: Lanes) -> BatchPolicy:
        require_fit(self.successor.shape[1] == shape.symbols and len(self.offsets) >= shape.horizon)
        tables = map(frozen, (self.successor, self.actions, self.offsets, self.starts, self.bases))
        return bound(_act, *tables, np.zeros_like(lanes.members), lanes.members, lanes.symbols, lanes.actions)

    def roll(self, tables: Tables, tape: Tape) -> None:
        """See `FusedController`."""
        require_fit(len(self.offsets) >= tape.stop)
        arrays = frozen(self.successor.ravel()), frozen(self.actions), frozen(self.offsets)
        roll_window(tables, tape, *arrays, self.starts[tape.members], self.bases[tape.members])

    def export(self, shape: Shape) -> Export:
        successor = self.successor.reshape(-1, shape.actions + shape.first_observation, shape.observations)
        offsets = self.offsets + self.bases[0]
        return Export(
            "window", {"start": self.starts[0], "successor": successor, "offsets": offsets, "actions": self.actions}
        )

    def without_clock(self) -> Self:
        return replace(self, offsets=np.full_like(self.offsets, self.offsets[0]))


class GraphController(WindowController):
    """A finite-state controller that was copied from a rule, so that its nodes need not be windows."""

    kind: ClassVar[PolicyKind] = PolicyKind("graph", lambda _: "a finite-state controller copied from the rule")


@bare_kernel
def _act(
    successor: Indices,
    action_table: Indices,
    offsets: Ints,
    starts: Ints,
    bases: Ints,
    nodes: Ints,
    members: Ints,
    symbols: Ints,
    actions: Ints,
    step: int,
    stage: int,
    live: LaneNumbers,
) -> None:
    offset = offsets[stage]
    for i in live:
        node = nodes[i] if step else starts[U(members[i])]
        nodes[i] = node if symbols[i] == NOTHING_SEEN else successor[U(node), U(symbols[i])]
        actions[i] = action_table[U(bases[U(members[i])] + offset + nodes[i])]
