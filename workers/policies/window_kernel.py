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
    """Play the tape's episodes, a tile of them at a time.

    Each step is several short loops over the tile. Table look-ups and arithmetic are kept in separate loops, so that
    the arithmetic compiles to SIMD instructions. `index` holds each lane's position in whichever table is read next.
    """
    rows, cells, levels = tables.rows, tables.cells, tables.levels
    states, observations = U(tables.states), U(tables.observations)
    symbols = U(tables.actions) * observations
    observation_shift, reward_shift = tables.observation_shift, tables.reward_shift
    for first in range(0, len(tape.keys), TILE):
        keys, base = tape.keys[first : first + TILE], bases[first : first + TILE]
        lanes = len(keys)
        state, node, action = np.empty(lanes, np.uint32), np.empty(lanes, np.uint32), np.empty(lanes, np.uint32)
        index, fraction, burst = np.empty(lanes, np.uint32), np.empty(lanes, np.uint32), np.zeros(lanes, np.uint32)
        row, outcome = np.empty(lanes, np.uint64), np.empty(lanes, cells.dtype)
        for i in range(lanes):
            state[i], node[i] = first_state(tables, keys[i]), starts[first + i]
        discount_weight = 1.0
        for step in range(tape.stop):
            uses_policy = step < tape.uniform_from
            if uses_policy:
                offset = offsets[step]
                for i in range(lanes):
                    action[i] = actions[U(base[i] + offset + node[i])]
            rate, length = (tape.burst_rate, tape.burst_length) if uses_policy else (ALWAYS, 1)
            if rate:
                for i in range(lanes):
                    left, drawn = explore(keys[i], step, burst[i], rate, length, tables.actions)
                    burst[i], action[i] = left, drawn if left else U(action[i])

            # Draw each lane's outcome from the alias tables.
            layer = U(step * tables.layer_rows)
            for i in range(lanes):
                index[i] = layer + action[i] * states + state[i]
            for i in range(lanes):
                row[i] = rows[index[i]]
            for i in range(lanes):
                bits = word(keys[i], WORLD, step)
                index[i], fraction[i] = cell_of(row[i], bits), bits
            for i in range(lanes):
                outcome[i] = side_of(cells, index[i], fraction[i])
            if tables.sensor_row:
                for i in range(lanes):
                    next_state = unpack(outcome[i], observation_shift, 63)[0]
                    sensor_row = U(tables.sensor_row) + layer + action[i] * states + next_state
                    outcome[i] |= draw(rows, cells, sensor_row, word(keys[i], SENSOR, step))

            # Record the step, and move each lane to its next window.
            tape_row = max(step - tape.record_from, 0)
            codes, rewards = tape.codes[tape_row, first : first + lanes], tape.rewards[tape_row, first : first + lanes]
            for i in range(lanes):
                state[i], observation, rewards[i] = unpack(outcome[i], observation_shift, reward_shift)
                symbol = action[i] * observations + observation
                codes[i], index[i] = U(2) * symbol + U(burst[i] > 0), node[i] * symbols + symbol
            if step + 1 < tape.uniform_from:
                for i in range(lanes):
                    node[i] = successor[index[i]]
            if len(tape.returns):
                returns = tape.returns[first : first + lanes]
                for i in range(lanes):
                    returns[i] += discount_weight * levels[rewards[i]]
                discount_weight *= tape.discount
