"""Whole episodes of a network policy in jitted JAX: the simulator, the features of the history and the draws."""

from __future__ import annotations

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import random

from benchmarks.jax_problems import JaxProblem
from workers.policies.history import EDGE_STEPS, KEPT, RATES, UNDECIDED, Inputs


def first_memory(inputs: Inputs) -> Any:
    units, count = inputs.columns.shape
    return jnp.zeros((units, 5, count)), jnp.zeros((units, 2, len(inputs.gates), len(inputs.summed) + 1))


def observe(inputs: Inputs, horizon: int, row: Any, step: Any, memory: Any) -> tuple[Any, Any]:
    """Return the memory and the features, as `workers.policies.history.observe` does without codes."""
    memory, features = jax.vmap(partial(_observe_unit, inputs, horizon, step))(row[inputs.columns], memory)
    if inputs.units == 1:
        return memory, features
    means = memory[0][:, (0, 3), :].mean(axis=0).ravel()
    return memory, jnp.hstack([features, jnp.tile(means, (inputs.units, 1))])


def _observe_unit(inputs: Inputs, horizon: int, step: Any, values: Any, memory: Any) -> tuple[Any, Any]:
    now = jnp.where(inputs.is_amount, values, values == inputs.matches)
    now = jnp.where(step == 0, now.at[inputs.gates].set(UNDECIDED), now)
    past = jnp.where(step == 0, now, memory[0])
    quick, middle, slow = means = past[2:] + jnp.maximum(jnp.array(RATES), 1 / (step + 1))[:, None] * (now - past[2:])
    gates, added, (since, brought) = now[inputs.gates, None], jnp.append(now[inputs.summed], 1), memory[1]
    sums = jnp.stack([KEPT * (gates == 0) * since + added, jnp.where(gates == 1, KEPT * brought + added, brought)])
    clocks = step / horizon, 1 / (1 + (horizon - 1 - step) / EDGE_STEPS) ** 2, 1 / (1 + step / EDGE_STEPS)
    moves = now - past[0], past[0] - past[1], quick - middle, middle - slow
    return (jnp.vstack([now, past[0], means]), sums), jnp.hstack([now, *moves, slow, sums.ravel(), *clocks])


def episode(problem: JaxProblem, inputs: Inputs, horizon: int, slots: int, act: Any, key: Any) -> tuple[Any, ...]:
    """Return each step's features, draws and reward. `act(key, features)` gives the draws and the action."""

    def one_step(carried: Any, step_and_key: Any) -> Any:
        (state, action, memory), (step, key) = carried, step_and_key
        reading, drawing, moving = random.split(key, 3)
        seen = problem.read(reading, state)
        # A row has a column for the index of the action, before any for its parts.
        row = jnp.hstack([seen, action[0], action])
        memory, features = observe(inputs, horizon, row, step, memory)
        draws, action = act(drawing, features)
        state, reward = problem.step(moving, state, action)
        return (state, action, memory), (features, draws, reward)

    first, rest = random.split(key)
    carried = problem.reset(first), jnp.zeros(slots), first_memory(inputs)
    return tuple(jax.lax.scan(one_step, carried, (jnp.arange(horizon), random.split(rest, horizon)))[1])
