"""Window policies as tables, so that a step is two look-ups and no hashing."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from workers.compiled import bare_kernel, frozen, kernel
from workers.draws import SENSOR, WORLD, U, explore, word
from workers.shape import Shape
from workers.tape import Tables, Tape, cell_of, draw, first_state, side_of, unpack

TILE = 4096  # episodes advanced in lockstep


@dataclass(frozen=True)
class WindowController:
    """Deterministic policies over a graph of windows.

    Member m starts at node `starts[m]`. At step t and node z it plays `actions[bases[m] + offsets[t] + z]`,
    and the step's symbol leads to `successor[z, symbol]`. The observation from reset moves the node too.
    """

    reads_parts: ClassVar[bool] = False

    successor: NDArray[Any]  # [nodes, symbols], of any integer type
    actions: NDArray[np.uint16]  # flat
    offsets: NDArray[np.int64]  # [horizon]
    starts: NDArray[np.int64]  # [members]
    bases: NDArray[np.int64]  # [members]

    @staticmethod
    def of(successor: NDArray[Any], actions: NDArray[Any], rows: NDArray[Any], start: int) -> WindowController:
        """actions: [members, rows, nodes]; rows: [horizon], the row that each step uses."""
        members, height, nodes = actions.shape
        return WindowController(
            successor,
            np.ascontiguousarray(actions, np.uint16).ravel(),
            rows.astype(np.int64) * nodes,
            np.full(members, start, np.int64),
            np.arange(members, dtype=np.int64) * height * nodes,
        )

    @staticmethod
    def constant(shape: Shape, action: int = 0) -> WindowController:
        index_type = np.int32 if shape.time_varying else np.uint16  # that of its peers, so that one kernel serves
        successor = np.zeros((1, shape.symbols), index_type)
        return WindowController.of(successor, np.full((1, 1, 1), action), np.zeros(shape.horizon), 0)

    @property
    def step_cost(self) -> float:
        return 0.0

    def player(self, shape: Shape, row: object = None) -> WindowPlayer:
        return WindowPlayer(self, shape)

    def team(self, shape: Shape) -> WindowTeam:
        return WindowTeam(self)

    def roll(self, tables: Tables, tape: Tape) -> None:
        arrays = frozen(self.successor.ravel()), frozen(self.actions), frozen(self.offsets)
        _roll(tables, tape, *arrays, self.starts[tape.members], self.bases[tape.members])


class WindowPlayer:
    def __init__(self, controller: WindowController, shape: Shape) -> None:
        # Memory views give Python integers several times faster than arrays do.
        self._successor, self._actions = controller.successor.ravel().data, controller.actions.data
        self._offsets, self._controller = controller.offsets.tolist(), controller
        self._symbols, self._observations, self._reset = shape.symbols, shape.observations, shape.actions
        self._node = self._base = self._step = 0
        self._shape = shape

    def __reduce__(self) -> tuple[Any, ...]:
        """Memory views cannot be copied or pickled, so a copy makes its own."""
        place = {"_node": self._node, "_base": self._base, "_step": self._step}
        return WindowPlayer, (self._controller, self._shape), place

    def start(self, member: int, observation: int, key: int = 0) -> int:
        self._node, self._base = self._controller.starts.item(member), self._controller.bases.item(member)
        if observation >= 0:
            self._step = -1
            return self.step(self._reset, observation)
        self._step = 0
        return self._actions[self._base + self._offsets[0] + self._node]

    def step(self, action: int, observation: int) -> int:
        self._node = node = self._successor[self._node * self._symbols + action * self._observations + observation]
        self._step = step = self._step + 1
        # Past the horizon, the first step's row is the one that looks furthest ahead.
        return self._actions[self._base + self._offsets[step if step < len(self._offsets) else 0] + node]


class WindowTeam:
    def __init__(self, controller: WindowController) -> None:
        self._controller, self._arrays = controller, (frozen(controller.successor), frozen(controller.actions))

    def start(self, keys: NDArray[np.uint64], members: NDArray[np.int64]) -> None:
        self._nodes, self._bases = self._controller.starts[members], self._controller.bases[members]

    def choose(self, step: int, live: Any, symbols: Any, rows: Any, actions: Any) -> None:
        _choose(*self._arrays, self._controller.offsets.item(step), self._nodes, self._bases, live, symbols, actions)


@bare_kernel
def _choose(
    successor: Any, table: Any, offset: int, nodes: Any, bases: Any, live: Any, symbols: Any, actions: Any
) -> None:
    for i in live:
        nodes[i] = successor[U(nodes[i]), U(symbols[i])]
        actions[i] = table[U(bases[i] + offset + nodes[i])]


@kernel
def _roll(tables: Tables, tape: Tape, successor: Any, actions: Any, offsets: Any, starts: Any, bases: Any) -> None:
    """Each step is a few short loops over a tile of episodes: look-ups in some, and SIMD arithmetic in the others."""
    rows, cells, levels = tables.rows, tables.cells, tables.levels
    states, observations = U(tables.states), U(tables.observations)
    symbols, shifts = U(tables.actions) * observations, (tables.observation_shift, tables.reward_shift)
    for low in range(0, len(tape.keys), TILE):
        keys, base = tape.keys[low : low + TILE], bases[low : low + TILE]
        lanes = len(keys)
        state, node, action = np.empty(lanes, np.uint32), np.empty(lanes, np.uint32), np.empty(lanes, np.uint32)
        place, fraction, burst = np.empty(lanes, np.uint32), np.empty(lanes, np.uint32), np.zeros(lanes, np.uint32)
        row, outcome = np.empty(lanes, np.uint64), np.empty(lanes, cells.dtype)
        for i in range(lanes):
            state[i], node[i] = first_state(tables, keys[i]), starts[low + i]
        weight = 1.0
        for step in range(tape.stop):
            follows = step < tape.uniform_from
            if follows:
                offset = offsets[step]
                for i in range(lanes):
                    action[i] = actions[U(base[i] + offset + node[i])]
            rate, length = (tape.burst_rate, tape.burst_length) if follows else (2**16, 1)
            if rate:
                for i in range(lanes):
                    left, drawn = explore(keys[i], step, burst[i], rate, length, tables.actions)
                    burst[i], action[i] = left, drawn if left else U(action[i])

            layer = U(step * tables.layer_rows)
            for i in range(lanes):
                place[i] = layer + action[i] * states + state[i]
            for i in range(lanes):
                row[i] = rows[place[i]]
            for i in range(lanes):
                bits = word(keys[i], WORLD, step)
                place[i], fraction[i] = cell_of(row[i], bits), bits
            for i in range(lanes):
                outcome[i] = side_of(cells, place[i], fraction[i])
            if tables.sensor_row:
                for i in range(lanes):
                    reached = U(tables.sensor_row) + layer + action[i] * states + unpack(outcome[i], shifts[0], 63)[0]
                    outcome[i] |= draw(rows, cells, reached, word(keys[i], SENSOR, step))

            at = max(step - tape.record_from, 0)
            codes, rewards = tape.codes[at, low : low + lanes], tape.rewards[at, low : low + lanes]
            for i in range(lanes):
                state[i], observation, rewards[i] = unpack(outcome[i], shifts[0], shifts[1])
                symbol = action[i] * observations + observation
                codes[i], place[i] = U(2) * symbol + U(burst[i] > 0), node[i] * symbols + symbol
            if step + 1 < tape.uniform_from:
                for i in range(lanes):
                    node[i] = successor[place[i]]
            if len(tape.returns):
                returns = tape.returns[low : low + lanes]
                for i in range(lanes):
                    returns[i] += weight * levels[rewards[i]]
                weight *= tape.discount
