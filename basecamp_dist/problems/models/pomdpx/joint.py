"""Expands a small factored model into a tabular one, over all combinations of its variables."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from basecamp_dist.problems.limits import LIMITS
from basecamp_dist.problems.models.pomdpx.model import Factor, FactoredModel
from basecamp_dist.problems.models.tables import outcome_counts, spans
from basecamp_dist.problems.models.tabular import TabularModel, tabulate_rewards
from workers.arrays import Floats, Indices

MAX_ROWS = 1_000_000  # A model with several state variables is expanded up to this many state-action pairs.
MAX_ENTRIES = 8_000_000  # A product of several factors may have this many non-zero probabilities.
MAX_NAMED_STATES = 100_000  # With more states than this, they get no names, to save memory.

Values = dict[int, NDArray[Any]]  # This maps a variable's index to an array of its values.


class _TooLarge(Exception):
    pass


def joint_model(model: FactoredModel) -> TabularModel | None:
    """Return the equivalent tabular model, or None if its tables would be too large.

    Its observation combines the fully observed state variables and the observation variables.
    """
    actions, states, observations = len(model.action_names), model.states, math.prod(model.sizes(model.shown))
    if (
        states * actions > (LIMITS["rows"] if len(model.after) == 1 else MAX_ROWS)
        or observations > LIMITS["observations"]
    ):
        return None
    try:
        start = _product(model, [], model.start, model.after).toarray()[0]
        moves = _product(model, [*model.actions, *model.before], model.transition, model.after)
        sensor = _product(model, [*model.actions, *model.after], model.sensor, model.shown)
    except _TooLarge:
        return None
    if outcome_counts(moves, sensor).sum() > LIMITS["entries"]:
        return None

    def reward_at(row: Indices, next_state: Indices, observation: Indices) -> Floats:
        values = _split_index(model, model.shown, observation) | _split_index(model, model.after, next_state)
        values |= _split_index(model, [*model.actions, *model.before], row)
        return sum((term.table[term.at(values, len(row))] for term in model.rewards), np.zeros(len(row)))

    by_observation = any(parent in model.observations for term in model.rewards for parent in term.parents)
    return TabularModel._of(
        start=start,
        moves=moves,
        sensor=sensor,
        rewards=tabulate_rewards(moves, sensor, reward_at, by_observation),
        discount=model.discount,
        horizon=None,
        state_names=model.names(model.after) if states <= MAX_NAMED_STATES else None,
        action_names=model.action_names,
        observation_names=model.names(model.shown) if model.shown else ("nothing",),
        shown_at_start=_joint_index(model, model.visible, _split_index(model, model.after, np.arange(states)), states),
    )


def _split_index(model: FactoredModel, slots: Sequence[int], numbers: NDArray[Any]) -> Values:
    """Split joint indices into the values of the variables `slots`. The last variable changes fastest."""
    values = {}
    for slot, size in zip(slots[::-1], model.sizes(slots)[::-1], strict=True):
        numbers, digit = np.divmod(numbers, size)
        values[slot] = digit.astype(np.min_scalar_type(size))
    return values


def _joint_index(model: FactoredModel, slots: Sequence[int], values: Values, count: int) -> NDArray[np.int64]:
    """Combine the values of the variables `slots` into `count` joint indices. This inverts `_split_index`."""
    numbers = np.zeros(count, np.int64)
    for slot, size in zip(slots, model.sizes(slots), strict=True):
        numbers = numbers * size + values[slot]
    return numbers


def _product(model: FactoredModel, given: Sequence[int], factors: list[Factor], drawn: Sequence[int]) -> csr_array:
    """Multiply the factors into P(drawn | given), [combinations of `given`, combinations of `drawn`]."""
    height = math.prod(model.sizes(given))
    row, chance = np.arange(height), np.ones(height)
    values = _split_index(model, given, row)
    for factor in factors:
        at, table = factor.at(values, len(row)), factor.table
        counts = np.diff(table.indptr)[at]
        if counts.sum() > (LIMITS["entries"] if len(factors) == 1 else MAX_ENTRIES):
            raise _TooLarge
        entries = spans(table.indptr[at], counts)
        if len(entries) > len(row):
            row, chance = np.repeat(row, counts), np.repeat(chance, counts)
            values = {slot: np.repeat(column, counts) for slot, column in values.items()}
        assert factor.child is not None
        chance, values[factor.child] = chance * table.data[entries], table.indices[entries]
    columns = _joint_index(model, drawn, values, len(row))
    return csr_array((chance, (row, columns)), shape=(height, math.prod(model.sizes(drawn))))
