"""The fast path: a window policy on a table, with acting, exploring, stepping and recording fused in one kernel.

It writes the same bytes as `workers.rollout` does, several times faster.
"""

from __future__ import annotations

import numpy as np

from workers.arrays import Indices, Ints
from workers.compiled import kernel
from workers.draws import ALWAYS, SENSOR, WORLD, U, explore, word
from workers.tape import Tables, Tape, cell_of, draw, first_state, side_of, unpack

TILE = 4096  # The number of episodes that advance side by side.


@kernel
def roll_window(
    tables: Tables, tape: Tape, successor: Indices, actions: Indices, offsets: Ints, starts: Ints, bases: Ints
) -> None:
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
            rate, length = (tape.burst_rate, tape.burst_length) if follows else (ALWAYS, 1)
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
