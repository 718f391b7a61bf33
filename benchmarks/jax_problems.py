"""Some of `benchmarks.compiled_problems` again, written in JAX for one episode. They never end before the horizon."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import random

from benchmarks import compiled_problems as c


class JaxProblem(NamedTuple):
    reset: Callable[[Any], Any]  # From a key to the state.
    step: Callable[[Any, Any, Any], tuple[Any, Any]]  # From a key, the state and the action to the state and reward.
    read: Callable[[Any, Any], Any]  # From a key and the state to the observation.


def _run_presses(key: Any, wear: Any, action: Any) -> tuple[Any, Any]:
    aging, luck = random.split(key)
    wear = jnp.where(action[0] == jnp.arange(1, 4), 0, wear)
    wear += random.uniform(aging, (3,)) > jnp.asarray(c.LASTS)[wear]
    return wear, jnp.asarray(c.OUTPUT)[wear].sum() - c.SERVICE * (action[0] > 0) + 2 * random.normal(luck)


def _read_gauges(key: Any, wear: Any) -> Any:
    noise = random.normal(key, (10,))
    return jnp.hstack([jnp.asarray(c.HEAT)[wear] + 6 * noise[:3], noise[3:7], wear + noise[7:]])


def _enter_room(key: Any) -> Any:
    low, high = jnp.array([16, 18, 0.2, 0.5, 0.5, 0.5]), jnp.array([24, 22, 0.8, 0.5, 0.5, 0.5])
    return random.uniform(key, (6,), minval=low, maxval=high)


def _heat(key: Any, state: Any, action: Any) -> tuple[Any, Any]:
    room = state[0] + state[3] - state[2] + 0.1 * random.normal(key)
    return jnp.hstack([room, state[1:3], state[4:], action / 2]), -jnp.minimum(abs(room - state[1]), 5)


def _read_room(key: Any, state: Any) -> Any:
    noise = random.normal(key, (4,))
    return jnp.hstack([state[0] + noise[0] / 2, state[1], noise[1:]])


def _swing(key: Any, state: Any, action: Any) -> tuple[Any, Any]:
    speed = 0.97 * state[1] + 0.2 * state[2] + 0.04 * random.normal(key, (2,))
    place = state[0] + speed
    return jnp.stack([place, speed, action]), -abs(place).sum() - 0.1 * action @ action


PROBLEMS = {
    "presses": JaxProblem(lambda key: jnp.zeros(3, int), _run_presses, _read_gauges),
    "heater": JaxProblem(_enter_room, _heat, _read_room),
    "crane": JaxProblem(
        lambda key: jnp.zeros((3, 2)).at[0].set(3 * random.normal(key, (2,))),
        _swing,
        lambda key, state: state[0] + random.normal(key, (2,)) / 2,
    ),
}
