"""The built-in problems, and the `name:key=value,...` text that asks for one."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from basecamp_dist.problems.limits import check_limit, check_sizes
from basecamp_dist.problems.models.tabular import TabularModel
from basecamp_dist.problems.names import quoted, suggestion
from storage.errors import InputError


def tiger() -> TabularModel:
    """Build the tiger problem of Kaelbling, Littman and Cassandra."""
    even = np.full((2, 2), 0.5)
    return TabularModel(
        start=even[0],
        transition=[np.eye(2), even, even],
        observation=[[[0.85, 0.15], [0.15, 0.85]], even, even],
        reward=[[-1, -1], [-100, 10], [10, -100]],
        discount=0.95,
        state_names=["tiger-left", "tiger-right"],
        action_names=["listen", "open-left", "open-right"],
        observation_names=["tiger-left", "tiger-right"],
    )


def lock(horizon: int, *, actions: int = 2, accuracy: float = 0.9, seed: int = 0) -> TabularModel:
    """Build a combination lock: at each step, only one secret action keeps the agent alive.

    The reward is 1 for being alive after the last step.
    """
    check_sizes(2, actions, 2, horizon)
    alive, dead = 0, 1
    steps, code = np.arange(horizon), secret_code(seed, actions, horizon)
    transition = np.zeros((horizon, actions, 2, 2), bool)
    transition[..., dead] = True
    transition[steps, code, alive] = True, False
    reward = np.zeros((horizon, actions, 2), bool)
    reward[-1, code[-1], alive] = True
    sensor = np.broadcast_to([[accuracy, 1 - accuracy], [1 - accuracy, accuracy]], (actions, 2, 2))
    names = ["alive", "dead"]
    return TabularModel([1, 0], transition, sensor, reward, state_names=names, observation_names=names)


def chain(*, length: int = 30, actions: int = 3, accuracy: float = 0.9, seed: int = 0) -> TabularModel:
    """Build a chain: at each position one secret action advances, and any other returns to position 0.

    The reward is 1 for advancing from the last position.
    """
    check_sizes(length, actions, length)
    positions, code = np.arange(length), secret_code(seed, actions, length)
    sensor: Any = accuracy * sparse.eye_array(length, format="csr")
    if accuracy < 1:
        check_limit("entries", actions * length**2, "the chain's sensor")
        sensor += sparse.csr_array(np.full((length, length), (1 - accuracy) / length))
    arrivals = [np.where(code == action, (positions + 1) % length, 0) for action in range(actions)]
    transition = [sparse.csr_array((np.ones(length), (positions, to)), shape=(length, length)) for to in arrivals]
    reward = np.zeros((actions, length))
    reward[code[-1], -1] = 1
    return TabularModel(positions == 0, transition, [sensor] * actions, reward)


def secret_code(seed: int, actions: int, length: int) -> NDArray[np.int64]:
    """Draw the secret action for each of `length` steps or positions."""
    # NumPy keeps a bit generator's raw stream the same across versions; it makes no such promise for `integers`.
    return (np.random.PCG64(seed).random_raw(length) % np.uint64(actions)).astype(np.int64)


BUILTINS: dict[str, Callable[..., TabularModel]] = {"tiger": tiger, "lock": lock, "chain": chain}


def builtin_model(text: str, horizon: int) -> TabularModel:
    """Build the model that `name:key=value,...` asks for."""
    name, _, settings = text.partition(":")
    parameters = inspect.signature(BUILTINS[name]).parameters
    known = [key for key in parameters if key != "horizon"]
    values: dict[str, Any] = {}
    for setting in filter(str.strip, settings.split(",")):
        key, equals, value = (part.strip() for part in setting.partition("="))
        if not known:
            raise InputError(f"{name} takes no parameters")
        if not equals:
            raise InputError(
                f"{name}: write each parameter as key=value, with decimal points and no commas between thousands; "
                f"found {quoted(key)}"
            )
        if key not in known:
            hint = "; use --horizon" if key == "horizon" else suggestion(key, known)
            raise InputError(f"{name} has no parameter {quoted(key)} (it has {', '.join(known)}){hint}")
        if key in values:
            raise InputError(f"{name}: {key} is given twice")
        values[key] = _parse_parameter(name, key, value)
    if "horizon" in parameters:
        values["horizon"] = horizon
    return BUILTINS[name](**values)


def _parse_parameter(name: str, key: str, text: str) -> float:
    lowest = 0 if key == "seed" else 1
    try:
        value = float(text) if key == "accuracy" else int(text)
    except ValueError:
        value = -1
    if 0 <= value <= 1 if key == "accuracy" else lowest <= value < 2**64:
        return value
    wanted = "a number from 0 to 1" if key == "accuracy" else f"a whole number from {lowest} up"
    raise InputError(f"{name}: {key} must be {wanted}, not {quoted(text)}")
