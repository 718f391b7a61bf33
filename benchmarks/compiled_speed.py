"""`Simulator`s beside the same problems in JAX and in Gymnasium.

python -m benchmarks.compiled_speed rollouts   one core, one window policy, every step recorded
python -m benchmarks.compiled_speed runs [--time-limit 60]   steps a second of whole default runs
"""

from __future__ import annotations

import argparse
import math
from collections.abc import Callable
from contextlib import closing
from functools import partial
from typing import Any

import gymnasium
import numpy as np

from basecamp_dist import Simulator, make_env
from basecamp_dist.learners.reactive import Reactive
from basecamp_dist.loop.cover import Cover
from basecamp_dist.loop.learner import Turn
from basecamp_dist.loop.sampler import Sampler, Spent
from basecamp_dist.problems.load import load_problem
from basecamp_dist.problems.problem import Problem
from benchmarks import compiled_problems as c
from benchmarks.commands import learn
from benchmarks.timing import interleaved_rates, spread, use_one_core
from workers.policies.window import WindowController
from workers.pools.inline_pool import InlinePool
from workers.work import Segment

EPISODES, HORIZON, NODES = 8192, 100, 1000


class Plain(gymnasium.Env[Any, Any]):
    """The same functions as an ordinary environment would call them: as Python, on lists."""

    def __init__(self, simulator: Simulator) -> None:
        self._simulator, self.max_episode_steps = simulator, simulator.horizon
        self.action_space, sizes = make_env(simulator).action_space, simulator.observation
        boxed = gymnasium.spaces.Box(-np.inf, np.inf, (len(sizes),))
        self.observation_space = gymnasium.spaces.MultiDiscrete([*sizes.values()]) if isinstance(sizes, dict) else boxed

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        self._state, self._seen = [0] * self._simulator.state_size, [0] * len(self._simulator.observation)
        self._simulator.reset(self._state, self._seen, self.np_random)
        return np.array(self._seen, self.observation_space.dtype), {}

    def step(self, action: int) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        reward, done = self._simulator.step(self._state, action, self._seen, self.np_random)
        return np.array(self._seen, self.observation_space.dtype), reward, done, False, {}


def plain(name: str) -> Plain:
    return Plain(getattr(c, name)(compiled=False))


def jax_presses(jax: Any) -> tuple[Callable[..., Any], Callable[..., Any]]:
    """`reset(key)` gives all the states; `step(key, states, actions)` the next, the symbols and the rewards."""
    xp = jax.numpy
    lasts, output, heat = map(xp.asarray, (c.LASTS, c.OUTPUT, c.HEAT))

    def step(key: Any, wear: Any, action: Any) -> Any:
        aging, reading = jax.random.split(key)
        wear = xp.where(action[:, None] == xp.arange(1, 4), 0, wear)
        wear += jax.random.uniform(aging, wear.shape) > lasts[wear]
        noise = jax.random.normal(reading, (len(wear), 11))
        seen = xp.hstack([heat[wear] + 6 * noise[:, :3], noise[:, 3:7], wear + noise[:, 7:10]])
        reward = output[wear].sum(axis=1) - c.SERVICE * (action > 0) + 2 * noise[:, 10]
        return wear, xp.isnan(seen).any(axis=1).astype(int), reward  # as ours checks them; there is one symbol

    return lambda key: xp.zeros((EPISODES, 3), int), step


def jax_rocksample(jax: Any) -> tuple[Callable[..., Any], Callable[..., Any]]:
    xp, rocks = jax.numpy, jax.numpy.asarray(c.ROCKS)
    moves = xp.asarray(np.pad(c.MOVES, ((0, len(c.ROCKS) + 1), (0, 0))))

    def reset(key: Any) -> Any:
        return (
            xp.tile(xp.array([0, 3]), (EPISODES, 1)),
            jax.random.bernoulli(key, 0.5, (EPISODES, len(rocks))),
            xp.ones(EPISODES, bool),
        )

    def step(key: Any, state: Any, action: Any) -> Any:
        (place, good, going), rock = state, xp.clip(action - len(c.MOVES), 0, len(rocks) - 1)
        place, sampling = place + moves[action], action == c.SAMPLE
        here, outside = (
            (place[:, None] == rocks).all(axis=2) & sampling[:, None],
            ((place < 0) | (place >= c.SIZE)).any(axis=1),
        )
        right = 2 * jax.random.uniform(key, (EPISODES,)) < 1 + 2 ** (
            -xp.linalg.norm(place - rocks[rock], axis=1) / c.HALF_RANGE
        )
        reading = (good[xp.arange(EPISODES), rock] == right) & (action >= len(c.MOVES)) & ~sampling
        over = outside | (sampling & ~here.any(axis=1))
        reward = xp.where(over, xp.where(place[:, 0] == c.SIZE, 10, -100), (here * (20 * good - 10)).sum(axis=1))
        place = xp.clip(place, 0, c.SIZE - 1)
        return (place, good & ~here, going & ~over), (place[:, 0] * c.SIZE + place[:, 1]) * 2 + reading, reward * going

    return reset, step


def learned(problem: Problem) -> WindowController:
    learner = Reactive()
    with closing(InlinePool(problem.simulator)) as pool:
        list(learner.update(Sampler(problem.simulator.shape, pool, 0, Spent()), Cover(), Turn(learner, 1, 1, None)))
    assert isinstance(policy := learner.candidates()[0].controller, WindowController)
    return policy


def rollouts(name: str, allowed: list[int] | None) -> None:
    """With a random policy that plays only these actions, or else with a learned one.

    JAX stops at the mean episode's length, and all its lanes count as steps, so it loses nothing to episodes that end.
    """
    import jax

    problem, rng = load_problem(getattr(c, name)), np.random.default_rng(0)
    simulator: Any = problem.simulator
    shape, (reset, step) = simulator.shape, {"presses": jax_presses, "rocksample": jax_rocksample}[name](jax)
    if allowed:
        successor = rng.integers(NODES, size=(NODES, shape.symbols)).astype(np.uint16)
        policy = WindowController.of(successor, rng.choice(allowed, (1, 1, NODES)), np.zeros(HORIZON), 0)
    else:
        policy = learned(problem)
    segment = Segment(policy, 0, 0, EPISODES, HORIZON)
    onward, plays = jax.numpy.asarray(policy.successor), jax.numpy.asarray(policy.actions, int)
    ours = simulator.returns(segment, math.inf)

    def advance(carried: Any, key: Any) -> Any:
        state, seen, reward = step(key, carried[0], action := plays[carried[1]])
        return (state, onward[carried[1], symbol := action * shape.observations + seen]), (symbol, reward)

    @partial(jax.jit, static_argnums=1)
    def batch(key: Any, steps: int) -> Any:
        first, later = jax.random.split(key)
        nodes = jax.numpy.full(
            EPISODES, onward[0, int(simulator.begin(0, 1)[1][0]) + shape.actions * shape.observations]
        )
        return jax.lax.scan(advance, (reset(first), nodes), jax.random.split(later, steps))[1]

    runs = {
        "ours": lambda: sum(block.steps for block in simulator.record(segment, math.inf)),
        "JAX": lambda: int(jax.block_until_ready(batch(jax.random.key(0), ours.steps // EPISODES))[0].size),
    }
    rates = interleaved_rates(runs, 5, 0.5)
    theirs = shape.discount ** np.arange(HORIZON) @ np.asarray(batch(jax.random.key(0), HORIZON)[1])
    means = f"mean returns {ours.values.mean():.4g} and {theirs.mean():.4g}"
    ratio = spread(np.divide(rates["ours"], rates["JAX"]).tolist(), ".2f")
    print(
        f"{name}, playing {allowed or 'well'}: {np.median(rates['ours']) / 1e6:.1f} million steps a second, "
        f"{ratio} times JAX; {means}",
        flush=True,
    )


def runs(name: str, seconds: float) -> None:
    flags = f"--time-limit {seconds} --discount {getattr(c, name)().discount}"
    ours = learn(f"benchmarks.compiled_problems:{name}", flags)
    theirs = learn("benchmarks.compiled_speed:plain", f"{flags} --env-arg name={name}")
    fast, slow = (each.result["steps"] / each.seconds for each in (ours, theirs))
    print(
        f"{name}: {fast:,.0f} steps a second ({ours}); in Gymnasium {slow:,.0f} ({theirs}): x{fast / slow:.1f}",
        flush=True,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("measure", choices=["rollouts", "runs"])
    parser.add_argument("--time-limit", type=float, default=60)
    options = parser.parse_args()
    if options.measure == "rollouts":
        use_one_core()
        rollouts("presses", [0, 1, 2, 3])
        rollouts("rocksample", None)
        rollouts("rocksample", list(range(len(c.MOVES), c.SAMPLE)))  # only checks, its dearest action
    else:
        for name in ("presses", "rocksample"):
            runs(name, options.time_limit)


if __name__ == "__main__":
    main()
