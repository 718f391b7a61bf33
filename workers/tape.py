"""What a policy's rollout kernel is given: a problem's alias tables to draw from, and the tape that it fills."""

from __future__ import annotations

from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np
from numpy.typing import NDArray

from workers.compiled import inline
from workers.draws import LOW32, SENSOR, WORLD, U, word


class Tables(NamedTuple):
    """Alias tables: the rows of `moves`, then those of `sensor`, then the start.

    An outcome is one word: from its low end, the next state, the observation and the reward's index. Words have 32
    bits where those fit, which keeps twice as much in the cache, and else 64.
    """

    rows: NDArray[np.uint64]  # [rows]: first cell << 32 | cells
    cells: NDArray[Any]  # [cells * 3]: a 32-bit threshold, the outcome below it, the outcome from it on
    levels: NDArray[np.float64]  # [distinct rewards]
    states: int
    actions: int
    observations: int
    layer_rows: int  # 0 if the tables do not vary with time
    sensor_row: int  # 0 if observations are drawn with the moves
    observation_shift: int
    reward_shift: int


class Tape(NamedTuple):
    """The episodes that one kernel call plays, and what it writes."""

    keys: NDArray[np.uint64]  # [episodes]
    members: NDArray[np.int64]  # [episodes]
    stop: int
    uniform_from: int
    burst_rate: int  # in units of 2**-16
    burst_length: int
    record_from: int  # step t is written to row max(t - record_from, 0), so unrecorded steps are overwritten
    codes: NDArray[Any]  # [rows, episodes]
    rewards: NDArray[Any]  # [rows, episodes]
    discount: float
    returns: NDArray[np.float64]  # [episodes], or empty if they are not wanted


@inline
def cell_of(row: Any, bits: Any) -> Any:
    """The cell that the high half of 64 random bits picks. `row` is an entry of `Tables.rows`."""
    return (row >> U(32)) + (((bits >> U(32)) * (row & LOW32)) >> U(32))


@inline
def side_of(cells: Any, cell: Any, fraction: Any) -> Any:
    """The outcome that 32 random bits pick from a cell."""
    return cells[U(3) * cell + U(1) + U(fraction >= cells[U(3) * cell])]


@inline
def draw(rows: Any, cells: Any, row: Any, bits: Any) -> Any:
    """The outcome that 64 random bits pick from a row."""
    return side_of(cells, cell_of(rows[row], bits), bits & LOW32)


@inline
def unpack(outcome: Any, observation_shift: Any, reward_shift: Any) -> tuple[Any, Any, Any]:
    """The next state, the observation and the reward's index."""
    low, high = U(observation_shift), U(reward_shift)
    return outcome & ((U(1) << low) - U(1)), (outcome & ((U(1) << high) - U(1))) >> low, outcome >> high


@inline
def first_state(tables: Any, key: Any) -> Any:
    return U(draw(tables.rows, tables.cells, len(tables.rows) - 1, word(key, WORLD, -1)))


@inline
def advance(tables: Any, key: Any, step: Any, state: Any, action: Any) -> tuple[Any, Any, Any]:
    """One step of one episode: the next state, the observation and the reward's index."""
    row = U(step * tables.layer_rows) + U(action) * U(tables.states)
    outcome = draw(tables.rows, tables.cells, row + U(state), word(key, WORLD, step))
    state, observation, reward = unpack(outcome, tables.observation_shift, tables.reward_shift)
    if tables.sensor_row:
        outcome = draw(tables.rows, tables.cells, row + U(tables.sensor_row) + state, word(key, SENSOR, step))
        observation = outcome >> U(tables.observation_shift)
    return state, observation, reward


@runtime_checkable
class FusedController(Protocol):
    """A controller that has its own kernel for tables, as a fast path beside `workers.rollout`."""

    def roll(self, tables: Tables, tape: Tape) -> None:
        """Fill the tape with exactly what the rollout loop would write. It must not go past the horizon."""
