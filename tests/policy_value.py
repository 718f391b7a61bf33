"""A window policy's exact value, against which sampled values are checked."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from basecamp_dist.analysis.exact import effective_horizon
from basecamp_dist.problems.models.tables import spans
from basecamp_dist.problems.models.tabular import TabularModel
from storage.errors import InputError
from workers.policies.window import WindowController

BATCH = 2**21  # table entries expanded at once, which bounds the memory


class _Spread(NamedTuple):
    """A sparse distribution over pairs of a controller's node and a hidden state."""

    node: NDArray[Any]  # [pairs]
    state: NDArray[Any]  # [pairs]
    mass: NDArray[Any]  # [pairs]


def policy_value(model: TabularModel, controller: WindowController, horizon: int, discount: float) -> float:
    """The value of the controller's member 0. The cost follows the (node, state) pairs that it can reach."""
    if controller.successor.shape[1] != model.actions * model.observations or len(controller.offsets) < horizon:
        raise InputError("the policy was made for other actions or observations, or for a shorter horizon")
    support = np.flatnonzero(model.start)
    spread = _Spread(np.full(len(support), controller.starts[0]), support, model.start[support])
    steps, total = effective_horizon(model, horizon, discount), 0.0
    # The most outcomes that one pair can have.
    branching = int(np.diff(model.moves.indptr).max()) * int(np.diff(model.sensor.indptr).max())
    batch = max(1, BATCH // branching)
    for step in range(steps):
        plays, layer = controller.actions[controller.bases[0] + controller.offsets[step] :], step % model.layers
        total += discount**step * float(spread.mass @ model.mean_reward[layer, plays[spread.node], spread.state])
        if step + 1 < steps:
            parts: list[_Spread] = []
            for low in range(0, len(spread.mass), batch):
                part = _Spread(*(column[low : low + batch] for column in spread))
                parts.append(_advance(model, layer, plays, controller.successor, part))
                if sum(len(part.mass) for part in parts[1:]) > max(BATCH, len(parts[0].mass)):
                    parts = [_merged(parts, model.states)]
            spread = _merged(parts, model.states) if len(parts) > 1 else parts[0]
    return total


def _advance(model: TabularModel, layer: int, plays: NDArray[Any], successor: NDArray[Any], spread: _Spread) -> _Spread:
    """One step. plays: [nodes or more], each node's action; successor: [nodes, symbols]."""

    def branch(table: csr_array, spread: _Spread) -> tuple[_Spread, NDArray[Any]]:
        """A copy of each pair for each entry of its row, and the entries' columns."""
        rows = (layer * model.actions + plays[spread.node].astype(np.int64)) * model.states + spread.state
        counts = table.indptr[rows + 1] - table.indptr[rows]
        entries = spans(table.indptr[rows], counts)
        node, state, mass = (np.repeat(column, counts) for column in spread)
        return _Spread(node, state, mass * table.data[entries]), table.indices[entries]

    moved, arrival = branch(model.moves, spread)
    sensed, seen = branch(model.sensor, _merged([moved._replace(state=arrival)], model.states))
    symbol = plays[sensed.node].astype(np.int64) * model.observations + seen
    return _merged([sensed._replace(node=successor[sensed.node, symbol])], model.states)


def _merged(parts: list[_Spread], states: int) -> _Spread:
    """With each pair once."""
    keys = np.concatenate([part.node.astype(np.int64) * states + part.state for part in parts])
    mass = np.concatenate([part.mass for part in parts])
    lowest = keys.min() if len(keys) else 0  # a batch's whole mass can underflow
    if keys.max(initial=0) - lowest < 16 * len(keys):  # dense enough to sum without sorting
        sums = np.bincount(keys - lowest, mass)
        keys, mass = np.flatnonzero(sums) + lowest, sums[sums > 0]
    else:
        keys, place = np.unique(keys, return_inverse=True)
        mass = np.bincount(place, mass)
    return _Spread(keys // states, keys % states, mass)
