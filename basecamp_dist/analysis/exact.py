"""Exact values, by dynamic programming over a model's tables."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from basecamp_dist.problems.models.tabular import TabularModel
from storage.errors import InputError


def random_value(model: TabularModel, horizon: int, discount: float) -> float:
    """The value of uniformly random actions."""
    return _backward(model, horizon, discount, np.mean)


def observed_bound(model: TabularModel, horizon: int, discount: float) -> float:
    """The optimum for an agent that sees the hidden state. No policy earns more."""
    return _backward(model, horizon, discount, np.max)


def _backward(model: TabularModel, horizon: int, discount: float, over_actions: Callable[..., Any]) -> float:
    moves, height = model.moves, model.actions * model.states
    values = np.zeros(model.states)
    for step in reversed(range(weighty_steps(model, horizon, discount))):
        if model.horizon:  # slicing a sparse array costs more than a small layer's sums
            offsets = moves.indptr[step * height : (step + 1) * height + 1]
            entries = slice(offsets[0], offsets[-1])
            later = np.add.reduceat(moves.data[entries] * values[moves.indices[entries]], offsets[:-1] - offsets[0])
        else:
            later = moves @ values
        values = over_actions(model.mean_reward[step % model.layers] + discount * later.reshape(-1, model.states), 0)
    return float(model.start @ values)


def weighty_steps(model: TabularModel, horizon: int, discount: float) -> int:
    """The horizon, less the steps whose weight is below 1e-30."""
    if model.horizon and horizon > model.horizon:
        raise InputError(f"the model has tables for {model.horizon} steps, not {horizon}")
    return horizon if discount == 1 else min(horizon, 1 + math.ceil(-30 / math.log10(max(discount, 1e-30))))
