"""The joint tables of a factored model that is small enough to have them."""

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

MOST_ROWS, MOST_ENTRIES = 1_000_000, 8_000_000  # states times actions; and non-zero chances in one table
MOST_NAMED = 100_000  # states

Values = dict[int, NDArray[Any]]


class _TooLarge(Exception):
    pass


def joint_model(model: FactoredModel) -> TabularModel | None:
    """Its observation is every variable that is shown. None if the tables would be too large."""
    actions, states, observations = len(model.action_names), model.states, math.prod(model.sizes(model.shown))
    if (
        states * actions > (LIMITS["rows"] if len(model.after) == 1 else MOST_ROWS)
        or observations > LIMITS["observations"]
    ):
        return None
    try:
        start = _table(model, [], model.start, model.after).toarray()[0]
        moves = _table(model, [*model.actions, *model.before], model.transition, model.after)
        sensor = _table(model, [*model.actions, *model.after], model.sensor, model.shown)
    except _TooLarge:
        return None
    if outcome_counts(moves, sensor).sum() > LIMITS["entries"]:
        return None

    def reward_at(row: NDArray[Any], arrival: NDArray[Any], seen: NDArray[Any]) -> NDArray[Any]:
        values = _digits(model, model.shown, seen) | _digits(model, model.after, arrival)
        values |= _digits(model, [*model.actions, *model.before], row)
        return sum((term.table[term.at(values, len(row))] for term in model.rewards), np.zeros(len(row)))

    by_observation = any(parent in model.observations for term in model.rewards for parent in term.parents)
    return TabularModel._of(
        start=start,
        moves=moves,
        sensor=sensor,
        rewards=tabulate_rewards(moves, sensor, reward_at, by_observation),
        discount=model.discount,
        horizon=None,
        state_names=model.names(model.after) if states <= MOST_NAMED else None,
        action_names=model.action_names,
        observation_names=model.names(model.shown) if model.shown else ("nothing",),
        shown_at_start=_number(model, model.visible, _digits(model, model.after, np.arange(states)), states),
    )


def _digits(model: FactoredModel, slots: Sequence[int], numbers: NDArray[Any]) -> Values:
    values = {}
    for slot, size in zip(slots[::-1], model.sizes(slots)[::-1], strict=True):
        numbers, digit = np.divmod(numbers, size)
        values[slot] = digit.astype(np.min_scalar_type(size))
    return values


def _number(model: FactoredModel, slots: Sequence[int], values: Values, count: int) -> NDArray[np.int64]:
    numbers = np.zeros(count, np.int64)
    for slot, size in zip(slots, model.sizes(slots), strict=True):
        numbers = numbers * size + values[slot]
    return numbers


def _table(model: FactoredModel, given: Sequence[int], factors: list[Factor], drawn: Sequence[int]) -> csr_array:
    """[combinations of `given`, combinations of `drawn`]: the product of the factors."""
    height = math.prod(model.sizes(given))
    row, chance = np.arange(height), np.ones(height)
    values = _digits(model, given, row)
    for factor in factors:
        at, table = factor.at(values, len(row)), factor.table
        counts = np.diff(table.indptr)[at]
        if counts.sum() > (LIMITS["entries"] if len(factors) == 1 else MOST_ENTRIES):
            raise _TooLarge
        entries = spans(table.indptr[at], counts)
        if len(entries) > len(row):
            row, chance = np.repeat(row, counts), np.repeat(chance, counts)
            values = {slot: np.repeat(column, counts) for slot, column in values.items()}
        assert factor.child is not None
        chance, values[factor.child] = chance * table.data[entries], table.indices[entries]
    columns = _number(model, drawn, values, len(row))
    return csr_array((chance, (row, columns)), shape=(height, math.prod(model.sizes(drawn))))
