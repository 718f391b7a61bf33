"""A peer: plain PPO with a jitted update in JAX, over the same features of the history as our network has.

    python -m benchmarks.jax_ppo PROBLEM SECONDS [--episodes 200] [--seed 0]

It has the advantages that a hand-written script has: it runs nothing else, holds no races, and knows its budget, so it
can lower its learning rate and its entropy bonus towards the end. Alike units share their weights. It prints the value
of its likeliest actions from time to time. On a problem of `benchmarks.compiled_problems`, the episodes are jitted too.
"""

from __future__ import annotations

import argparse
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from basecamp_dist.learners.network.units import alike_units, inputs_of, one_unit
from basecamp_dist.problems.load import load_problem
from benchmarks.jax_problems import PROBLEMS
from benchmarks.jax_rollouts import episode
from benchmarks.marks import Marks
from benchmarks.simulators import factory
from workers.arrays import Singles
from workers.reducers.world.imagining import Situations, observe_all
from workers.spaces.sensor import Sensor

BATCH_STEPS = 2000
DISCOUNT, GAE_LAMBDA, CLIP = 0.98, 0.8, 0.2
RATE, ENTROPY, LOG_DEVIATION = 3e-3, 0.03, -0.9
UPDATES, MINIBATCHES = 16, 4  # For each batch.
Tree = Any  # Nested arrays, as JAX takes them.


class Batch(NamedTuple):
    """Each array begins with [steps, lanes]."""

    features: Singles  # [..., units, features]
    draws: Singles  # [..., units, slots]: a category's value, or an amount in half-ranges before clipping.
    rewards: Singles
    alive: Singles


def mlp(layers: Tree, x: Any, xp: Any = jnp) -> Any:
    """Two hidden layers, and a linear path beside them."""
    (w1, b1), (w2, b2), (w3, b3), (direct, _) = layers
    return xp.tanh(xp.maximum(x @ w1 + b1, 0) @ w2 + b2) @ w3 + b3 + 0.3 * x @ direct


class Peer:
    def __init__(self, problem: str, seed: int) -> None:
        loaded = load_problem(problem)
        self._shape = shape = loaded.simulator.shape
        grouping = alike_units(shape) or one_unit(shape)
        self._inputs, self._slots = inputs_of(shape, grouping, set()), grouping.slots
        self._sizes, self._rng = shape.action_parts.sizes[self._slots[0]], np.random.default_rng(seed)
        # Each slot has as many outputs as the largest category has values. An amount uses the first for its mean.
        self._padding = np.where(np.arange(max(self._sizes.max(), 1)) < np.maximum(self._sizes, 1)[:, None], 0, -1e9)
        self._count = max(BATCH_STEPS // shape.horizon, 4)
        self._make_lane = lambda: (factory(problem)(), Sensor(loaded.vocabulary))
        self._weights = {"actor": self._layers(self._padding.size), "critic": self._layers(1)}
        self._weights["log_deviations"] = np.full(len(self._sizes), LOG_DEVIATION, np.float32)
        zeros = jax.tree.map(np.zeros_like, self._weights)
        self._adam, self._rounds = (zeros, zeros, np.float32(0)), 0
        self._centre, self._spread = np.zeros(self._inputs.features), np.ones(self._inputs.features)
        self._reward_centre, self._reward_spread = 0.0, 1.0
        self._update = jax.jit(partial(_update, self._sizes, self._padding.astype(np.float32)))

    @cached_property
    def _lanes(self) -> list[tuple[Any, Sensor]]:
        return [self._make_lane() for _ in range(self._count)]

    def _layers(self, outputs: int) -> Tree:
        inputs, hidden = self._inputs.features, 64 if self._inputs.units == 1 else 32
        sizes = (inputs, hidden, 1), (hidden, hidden, 1), (hidden, outputs, 0.01), (inputs, outputs, 0)
        return [
            ((gain / rows**0.5 * self._rng.normal(size=(rows, columns))).astype("f4"), np.zeros(columns, "f4"))
            for rows, columns, gain in sizes
        ]

    def _standardised(self, features: Singles) -> Any:
        return np.clip((features - self._centre.astype("f4")) / self._spread.astype("f4"), -6, 6)

    def play(self, noise: float) -> Batch:
        """Play one episode in each lane. With no noise, the actions are the likeliest."""
        shape, inputs, count, parts = self._shape, self._inputs, self._count, self._shape.action_parts
        cells, (centre, half_range) = (shape.horizon, count), parts.scale()
        sizes = (*cells, inputs.units, inputs.features), (*cells, *self._slots.shape), cells, cells
        batch = Batch._make(np.zeros(size, np.float32) for size in sizes)
        rows, vectors, memory = (
            np.zeros((count, shape.row_size), "f4"),
            np.zeros((count, self._slots.size)),
            inputs.memory(count),
        )
        for lane, (env, sensor) in enumerate(self._lanes):
            sensor.read(env.reset(seed=int(self._rng.integers(2**31)))[0], -1, 0.0, None)
            rows[lane] = sensor.row
        arrays, live = inputs.arrays(), list(range(count))
        for step in range(shape.horizon):
            observe_all(
                arrays, shape.horizon, Situations(batch.features[step], memory, rows, np.full(count, step)), False
            )
            out = mlp(self._weights["actor"], self._standardised(batch.features[step]), np)
            out = out.reshape(count, inputs.units, *self._padding.shape) + self._padding
            amounts = out[..., 0] + noise * np.exp(self._weights["log_deviations"]) * self._rng.normal(
                size=out.shape[:3]
            )
            categories = (out + noise * self._rng.gumbel(size=out.shape)).argmax(axis=-1)
            vectors[:, self._slots] = batch.draws[step] = np.where(self._sizes > 0, categories, amounts)
            played = np.where(parts.sizes > 0, vectors, centre + half_range * vectors)
            played = np.where(parts.whole, played.round(), played).clip(parts.low, parts.high).astype("f4")
            for lane in list(live):
                env, sensor = self._lanes[lane]
                seen, batch.rewards[step, lane], terminated, truncated, _ = env.step(parts.native(played[lane]))
                batch.alive[step, lane] = 1
                if terminated or truncated:
                    live.remove(lane)
                else:
                    sensor.read(seen, 0, 0.0, None)
                    rows[lane] = sensor.row
            rows[:, shape.action_columns] = played
            if not live:
                break
        return batch

    def train(self, left: float) -> None:
        """Take one round, with this share of the budget left. The first only measures the scales."""
        batch = self.play(noise=1)
        alive = batch.alive > 0
        if self._rounds:
            rewards = (batch.rewards - self._reward_centre * alive.all()) / self._reward_spread
            scaled = batch._replace(features=self._standardised(batch.features), rewards=rewards.astype("f4"))
            picks = self._rng.choice(np.flatnonzero(alive), (UPDATES, alive.size // MINIBATCHES))
            weights, self._adam = self._update(
                self._weights, self._adam, scaled, picks, RATE * (0.05 + left), ENTROPY * left
            )
            self._weights = jax.tree.map(np.asarray, weights)
        share, seen, paid = (
            max(1 / (self._rounds + 1), 0.1 * (left > 2 / 3)),
            batch.features[alive],
            batch.rewards[alive],
        )
        self._centre += share * (seen.mean(axis=(0, 1)) - self._centre)
        self._spread += share * (seen.std(axis=(0, 1)) + 0.05 - self._spread)
        self._reward_centre += share * (paid.mean() - self._reward_centre)
        self._reward_spread += share * (paid.std() + 1e-3 - self._reward_spread)
        self._rounds += 1

    def value(self, episodes: int) -> float:
        return float(np.mean([self.play(noise=0).rewards.sum(axis=0) for _ in range(-(-episodes // self._count))]))


class JittedPeer(Peer):
    """The same, with the simulator and the policy's steps in JAX too."""

    def __init__(self, problem: str, seed: int) -> None:
        super().__init__(problem, seed)
        self._problem = PROBLEMS[problem.rpartition(":")[2]]
        self._episodes = jax.jit(jax.vmap(self._episode, (None, None, None, None, 0), 1))

    def _episode(self, weights: Tree, centre: Any, spread: Any, noise: Any, key: Any) -> tuple[Any, ...]:
        parts = self._shape.action_parts
        middle, half_range = parts.scale()

        def act(key: Any, features: Any) -> tuple[Any, Any]:
            out = mlp(weights["actor"], jnp.clip((features - centre) / spread, -6, 6))
            out = out.reshape(len(features), *self._padding.shape) + self._padding
            if self._sizes.all():  # These problems do not mix categories and amounts.
                categories = (out + noise * jax.random.gumbel(key, out.shape)).argmax(axis=-1).astype("f4")
                return categories, categories.ravel()
            amounts = out[..., 0] + noise * jnp.exp(weights["log_deviations"]) * jax.random.normal(key, out.shape[:2])
            return amounts, jnp.clip(middle + half_range * amounts.ravel(), parts.low, parts.high)

        return episode(self._problem, self._inputs, self._shape.horizon, self._slots.size, act, key)

    def play(self, noise: float) -> Batch:
        keys = self._rng.integers(2**32, size=(self._count, 2), dtype=np.uint32)
        features, draws, rewards = map(
            np.asarray, self._episodes(self._weights, self._centre, self._spread, np.float32(noise), keys)
        )
        return Batch(features, draws, rewards, np.ones_like(rewards))


def _update(
    sizes: Any, padding: Any, weights: Tree, adam: Tree, batch: Batch, picks: Any, rate: float, entropy: float
) -> tuple[Tree, Tree]:
    """Estimate the advantages, and take a step of Adam on each row of `picks`."""

    def values(weights: Tree, x: Any) -> Any:
        return 3 * mlp(weights["critic"], x)[..., 0].sum(axis=-1) / x.shape[-2] ** 0.5

    def log_probabilities(weights: Tree, x: Any, draws: Any) -> tuple[Any, Any]:
        """Return each unit's, and a bonus for entropy that also keeps the means near their bounds."""
        out = mlp(weights["actor"], x).reshape(*x.shape[:-1], *padding.shape) + padding
        logs, mean, log_deviation = jax.nn.log_softmax(out), out[..., 0], weights["log_deviations"]
        of_category = (jax.nn.one_hot(draws, padding.shape[1]) * logs).sum(axis=-1)
        of_amount = -(((draws - mean) / jnp.exp(log_deviation)) ** 2) / 2 - log_deviation
        bonus = jnp.where(
            sizes > 0, -(jnp.exp(logs) * logs).sum(axis=-1), log_deviation - jax.nn.relu(abs(mean) - 1.1) ** 2
        )
        return jnp.where(sizes > 0, of_category, of_amount).sum(axis=-1), bonus.mean()

    value = values(weights, batch.features) * batch.alive
    errors = (batch.rewards + DISCOUNT * jnp.append(value[1:], 0 * value[:1], axis=0) - value) * batch.alive
    gains = jax.lax.scan(
        lambda later, error: (error + DISCOUNT * GAE_LAMBDA * later,) * 2, 0 * value[0], errors, reverse=True
    )[1]
    centred = gains - gains.sum() / batch.alive.sum()
    advantages = jnp.clip(centred / jnp.sqrt((centred**2 * batch.alive).sum() / batch.alive.sum() + 1e-12), -5, 5)
    before = log_probabilities(weights, batch.features, batch.draws)[0]
    data = [
        each.reshape(-1, *each.shape[2:])
        for each in (batch.features, batch.draws, before, advantages[..., None], gains + value)
    ]

    def loss(weights: Tree, x: Any, draws: Any, before: Any, advantage: Any, target: Any) -> Any:
        log, bonus = log_probabilities(weights, x, draws)
        ratio = jnp.exp(log - before)
        objective = jnp.minimum(ratio * advantage, jnp.clip(ratio, 1 - CLIP, 1 + CLIP) * advantage).mean()
        return ((values(weights, x) - target) ** 2).mean() - objective - entropy * bonus / draws[0].size ** 0.5

    def step(carried: Tree, rows: Any) -> tuple[Tree, None]:
        weights, (mean, square, count) = carried
        gradient, count = jax.grad(loss)(weights, *(each[rows] for each in data)), count + 1
        mean = jax.tree.map(lambda old, new: 0.9 * old + 0.1 * new, mean, gradient)
        square = jax.tree.map(lambda old, new: 0.99 * old + 0.01 * new**2, square, gradient)
        size = rate * jnp.sqrt(1 - 0.99**count) / (1 - 0.9**count)
        weights = jax.tree.map(lambda w, m, s: w - size * m / (jnp.sqrt(s) + 1e-7), weights, mean, square)
        return (weights, (mean, square, count)), None

    return jax.lax.scan(step, (weights, adam), picks)[0]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("problem")
    parser.add_argument("seconds", type=float)
    parser.add_argument("--episodes", type=int, default=200, help="for each measurement")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    kind = JittedPeer if options.problem.startswith("benchmarks.compiled_problems:") else Peer
    marks, peer = Marks(options.seconds), kind(options.problem, options.seed)
    while left := marks.left:
        peer.train(left)
        marks.measure_if_due(partial(peer.value, options.episodes))


if __name__ == "__main__":
    main()
