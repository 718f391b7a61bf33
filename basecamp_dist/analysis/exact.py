"""Exact values, by dynamic programming over a model's tables."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from basecamp_dist.problems.models.tabular import TabularModel
from storage.errors import InputError


def random_value(model: TabularModel, horizon: int, discount: float) -> float:
    """Return the expected return of uniformly random actions."""
    return _backward_induction(model, horizon, discount, np.mean)


def observed_bound(model: TabularModel, horizon: int, discount: float) -> float:
    """Return the optimal value of the underlying MDP, in which the agent sees the state. No policy earns more."""
    return _backward_induction(model, horizon, discount, np.max)


def _backward_induction(model: TabularModel, horizon: int, discount: float, over_actions: Callable[..., Any]) -> float:
    """Return the value at the start. `over_actions` reduces Q-values to state values: the mean or the maximum."""
    moves, rows_per_step = model.moves, model.actions * model.states
    values = np.zeros(model.states)
    for step in reversed(range(effective_horizon(model, horizon, discount))):
        if model.horizon:  # The sums are done by hand, since slicing a sparse array costs more for a small layer.
            offsets = moves.indptr[step * rows_per_step : (step + 1) * rows_per_step + 1]
            entries = slice(offsets[0], offsets[-1])
            next_values = np.add.reduceat(
                moves.data[entries] * values[moves.indices[entries]], offsets[:-1] - offsets[0]
            )
        else:
            next_values = moves @ values
        values = over_actions(
            model.mean_reward[step % model.layers] + discount * next_values.reshape(-1, model.states), 0
        )
    return float(model.start @ values)


def effective_horizon(model: TabularModel, horizon: int, discount: float) -> int:
    """Return the effective horizon, which leaves out the steps whose discount factor is below 1e-30."""
    if model.horizon and horizon > model.horizon:
        raise InputError(f"the model has tables for {model.horizon} steps, not {horizon}")
    return horizon if discount == 1 else min(horizon, 1 + math.ceil(-30 / math.log10(max(discount, 1e-30))))
