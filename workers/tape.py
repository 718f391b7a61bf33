"""The arguments of the compiled functions (kernels) that simulate episodes of a tabular POMDP.

`Tables` holds the POMDP in a form that is quick to sample. A `Tape` says which episodes to play, and holds the arrays
in which they are recorded.
"""

from __future__ import annotations

from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np
from numpy.typing import NDArray

from workers.arrays import Floats, Indices, Ints, Keys, Words
from workers.compiled import inline
from workers.draws import LOW32, SENSOR, WORLD, U, word


class Tables(NamedTuple):
    """A tabular problem as alias tables, from which a draw takes constant time (Walker's alias method).

    Each row is one distribution. The rows of the transition model come first, then those of any separate observation
    model, and last the distribution of the first state. A draw picks one of a row's cells uniformly, and then one of
    that cell's two outcomes.

    An outcome is packed into one integer. From its lowest bits up, it holds the next state, the observation and the
    reward's index. It has 32 bits if those fit, which keeps twice as much in the cache, and otherwise 64.
    """

    rows: Words  # [rows]: the index of the row's first cell in the high 32 bits, and its number of cells in the low 32.
    cells: NDArray[Any]  # [cells * 3]: a 32-bit threshold, the outcome for a draw below it, and that for any other.
    levels: Floats  # [distinct rewards]: the reward that each reward index stands for.
    states: int
    actions: int
    observations: int
    layer_rows: int  # The number of rows for each step, or 0 if the tables do not vary with time.
    sensor_row: int  # The first row of the observation model, or 0 if observations are drawn with the next state.
    observation_shift: int  # The bit of an outcome at which the observation starts.
    reward_shift: int  # The bit at which the reward's index starts.


class Tape(NamedTuple):
    """The episodes that one kernel call plays, and the arrays that it writes.

    Exploration comes in *bursts*, which are runs of uniformly random actions. See `workers.work.Segment`.
    """

    keys: Keys  # [episodes]: the seed of each episode's random numbers.
    members: Ints  # [episodes]: which policy of a mixture plays each episode.
    stop: int  # Steps 0 to stop - 1 are played.
    uniform_from: int  # From this step on, every action is drawn uniformly.
    burst_rate: int  # The probability that a burst begins at a step, in units of 2**-16.
    burst_length: int  # The longest burst, in steps.
    record_from: int  # Step t is written to row max(t - record_from, 0), so earlier steps are overwritten.
    codes: Indices  # [rows, episodes]: 2 * (action * observations + observation), plus 1 for a uniform action.
    rewards: Indices  # [rows, episodes]: indices into `Tables.levels`
    discount: float
    returns: Floats  # [episodes], or empty if they are not wanted


@inline
def cell_of(row: np.uint64, bits: np.uint64) -> np.uint64:
    """The cell that the high half of 64 random bits picks. `row` is an entry of `Tables.rows`."""
    return (row >> U(32)) + (((bits >> U(32)) * (row & LOW32)) >> U(32))


@inline
def side_of(cells: NDArray[Any], cell: np.uint64, fraction: np.uint64) -> Any:
    """The outcome that 32 random bits pick from a cell."""
    return cells[U(3) * cell + U(1) + U(fraction >= cells[U(3) * cell])]


@inline
def draw(rows: Words, cells: NDArray[Any], row: Any, bits: np.uint64) -> Any:
    """The outcome that 64 random bits pick from a row."""
    return side_of(cells, cell_of(rows[row], bits), bits & LOW32)


@inline
def unpack(outcome: Any, observation_shift: int, reward_shift: int) -> tuple[Any, Any, Any]:
    """Split an outcome into the next state, the observation and the reward's index."""
    low, high = U(observation_shift), U(reward_shift)
    return outcome & ((U(1) << low) - U(1)), (outcome & ((U(1) << high) - U(1))) >> low, outcome >> high


@inline
def first_state(tables: Tables, key: np.uint64) -> np.uint64:
    return U(draw(tables.rows, tables.cells, len(tables.rows) - 1, word(key, WORLD, -1)))


@inline
def advance(tables: Tables, key: np.uint64, step: int, state: np.uint64, action: int) -> tuple[Any, Any, Any]:
    """Play one step of one episode. Returns the next state, the observation and the reward's index."""
    row = U(step * tables.layer_rows) + U(action) * U(tables.states)
    outcome = draw(tables.rows, tables.cells, row + U(state), word(key, WORLD, step))
    state, observation, reward = unpack(outcome, tables.observation_shift, tables.reward_shift)
    if tables.sensor_row:
        outcome = draw(tables.rows, tables.cells, row + U(tables.sensor_row) + state, word(key, SENSOR, step))
        observation = outcome >> U(tables.observation_shift)
    return state, observation, reward


@runtime_checkable
class FusedController(Protocol):
    """A policy with its own kernel that both acts and simulates, which is faster than the loop in `workers.rollout`."""

    def roll(self, tables: Tables, tape: Tape) -> None:
        """Fill the tape with exactly what that loop would write. The tape must not go past the horizon."""
