"""Other ways to simulate a tabular problem under a window policy, recording each step's symbol and reward.

Each function returns a `Batch`: given a seed, it plays some episodes and returns symbols and rewards,
both [horizon, episodes]. The array simulators draw by inverse CDF from sparse rows.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from basecamp_dist.problems.environments.tabular import TabularEnv
from basecamp_dist.problems.models.tabular import TabularModel
from workers.policies.window import WindowController
from workers.shape import Shape

Batch = Callable[[int], tuple[Any, Any]]


class Padded(NamedTuple):
    """Sparse rows, padded to one width."""

    edges: Any  # [rows, width]: cumulative chances; 2 from each row's last entry on
    columns: Any  # [rows, width]


def _pad(rows: csr_array, values: NDArray[Any], dtype: type) -> NDArray[Any]:
    """values: [entries]. Returns [rows, width]."""
    lengths = np.diff(rows.indptr)
    padded: NDArray[Any] = np.zeros((len(lengths), lengths.max()), dtype)
    padded[np.arange(lengths.max()) < lengths[:, None]] = values
    return padded


def _padded(rows: csr_array) -> Padded:
    edges = _pad(rows, rows.data, np.float64).cumsum(axis=1).astype(np.float32)
    edges[np.arange(edges.shape[1]) >= np.diff(rows.indptr)[:, None] - 1] = 2
    return Padded(edges, _pad(rows, rows.indices, np.int32))


def _draw(xp: Any, edges: Any, rows: Any, fractions: Any, bisect: bool) -> Any:
    """The flat position of the entry that each fraction picks, by binary search or by comparing whole rows."""
    width = edges.shape[1]
    if not bisect:
        return rows * width + (xp.take(edges, rows, axis=0) <= fractions[:, None]).sum(axis=1)
    flat, at = edges.ravel(), rows * width
    while width > 1:
        half = width // 2
        at, width = at + half * (xp.take(flat, at + (half - 1)) <= fractions), width - half
    return at


class ArraySimulator:
    """One step of many episodes, in the array language `xp`: NumPy or JAX's."""

    def __init__(self, xp: Any, model: TabularModel, policy: WindowController, bisect: bool) -> None:
        if model.horizon or model.rewards_by_observation:
            raise ValueError("the peers need tables that are fixed in time, and rewards that ignore the observation")
        self._xp, self._model, self._bisect = xp, model, bisect
        self._moves, self._sensor = (Padded(*map(xp.asarray, _padded(rows))) for rows in (model.moves, model.sensor))
        self._rewards = xp.asarray(_pad(model.moves, model.rewards, np.float32))
        self._start = xp.asarray(np.cumsum(model.start)[:-1])
        self._successor, self._actions = (
            xp.asarray(policy.successor.astype(np.int32)),
            xp.asarray(policy.actions.astype(np.int32)),
        )
        self._first_node, self.offsets = int(policy.starts[0]), xp.asarray(policy.offsets + policy.bases[0])

    def begin(self, fractions: Any) -> tuple[Any, Any]:
        """fractions: [episodes]. Returns the states and the policy's nodes."""
        xp = self._xp
        return xp.searchsorted(self._start, fractions, side="right"), xp.full(len(fractions), self._first_node, "int32")

    def step(self, state: Any, node: Any, offset: Any, fractions: Any) -> tuple[Any, Any, Any, Any]:
        """fractions: [2, episodes]. Returns the new states and nodes, the symbols and the rewards."""
        take, model = self._xp.take, self._model
        action = take(self._actions, offset + node)
        move = _draw(self._xp, self._moves.edges, action * model.states + state, fractions[0], self._bisect)
        state = take(self._moves.columns, move)
        seen = _draw(self._xp, self._sensor.edges, action * model.states + state, fractions[1], self._bisect)
        symbol = action * model.observations + take(self._sensor.columns, seen)
        return state, take(self._successor, node * self._successor.shape[1] + symbol), symbol, take(self._rewards, move)


def numpy_batch(model: TabularModel, shape: Shape, policy: WindowController, episodes: int, bisect: bool) -> Batch:
    simulator = ArraySimulator(np, model, policy, bisect)
    symbols = np.empty((shape.horizon, episodes), shape.code_type)
    rewards = np.empty((shape.horizon, episodes), np.float32)

    def play(seed: int) -> tuple[Any, Any]:
        rng = np.random.default_rng(seed)
        state, node = simulator.begin(rng.random(episodes))
        for t, offset in enumerate(simulator.offsets):
            fractions = rng.random((2, episodes), np.float32)
            state, node, symbols[t], rewards[t] = simulator.step(state, node, offset, fractions)
        return symbols, rewards

    return play


def jax_batch(model: TabularModel, shape: Shape, policy: WindowController, episodes: int, bisect: bool) -> Batch:
    import jax

    simulator = ArraySimulator(jax.numpy, model, policy, bisect)

    def step(carry: tuple[Any, Any], inputs: tuple[Any, Any]) -> tuple[Any, Any]:
        offset, key = inputs
        state, node, symbol, reward = simulator.step(*carry, offset, jax.random.uniform(key, (2, episodes)))
        return (state, node), (symbol.astype(shape.code_type), reward)

    @jax.jit
    def play(seed: int) -> tuple[Any, Any]:
        keys = jax.random.split(jax.random.key(seed), shape.horizon + 1)
        first = simulator.begin(jax.random.uniform(keys[0], (episodes,)))
        return jax.lax.scan(step, first, (simulator.offsets, keys[1:]))[1]

    return lambda seed: jax.block_until_ready(play(seed))


def gymnasium_batch(model: TabularModel, shape: Shape, policy: WindowController, episodes: int) -> Batch:
    """An environment without wrappers, and the policy's tables as Python lists."""
    env = TabularEnv(model, shape.horizon)
    successor, actions = policy.successor.tolist(), policy.actions.tolist()
    offsets, first_node = (policy.offsets + policy.bases[0]).tolist(), int(policy.starts[0])

    def play(seed: int) -> tuple[Any, Any]:
        symbols, rewards, observations = [], [], shape.observations
        for episode in range(episodes):
            env.reset(seed=None if episode else seed)
            node = first_node
            for offset in offsets:
                action = actions[offset + node]
                observation, reward, _, _, _ = env.step(action)
                symbol = action * observations + observation
                node = successor[node][symbol]
                symbols.append(symbol)
                rewards.append(reward)
        return np.reshape(symbols, (episodes, -1)).T, np.reshape(rewards, (episodes, -1)).T

    return play
