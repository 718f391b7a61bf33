"""Gymnasium simulators: what recording adds to a bare `env.step` loop, and what learned policies earn.

python -m benchmarks.simulators overhead
python -m benchmarks.simulators policies [--time-limit 120]
"""

from __future__ import annotations

import argparse
import math
import tempfile
from dataclasses import replace
from functools import partial
from itertools import count, cycle
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

import basecamp_dist as bc
from basecamp_dist.problems.gym_problem import gym_problem
from benchmarks.timing import interleaved_rates, spread, use_one_core
from workers.policies.window import WindowController
from workers.simulators.gym.simulator import GymSimulator
from workers.work import Segment

TARGETS = {"FrozenLake-v1": 0.70, "Blackjack-v1": -0.06, "popgym:popgym-RepeatPreviousEasy-v0": 0.9, "Taxi-v4": 7.5}
BINS = {"CartPole-v1": "1,1,6,6:-2:2"}
SEGMENT_STEPS = 15_000  # as in one large work item


class BareLoop:
    """Steps and resets an environment with actions drawn beforehand, and keeps nothing."""

    def __init__(self, identifier: str, horizon: int) -> None:
        self._env, self._horizon = gym.make(identifier, disable_env_checker=True), horizon
        self._env.reset(seed=0)
        self._env.action_space.seed(0)
        self._actions = cycle([int(self._env.action_space.sample()) for _ in range(10_007)])

    def run(self, episodes: int) -> int:
        env, actions, steps = self._env, self._actions, 0
        for _ in range(episodes):
            env.reset()
            for _ in range(self._horizon):
                _, _, terminated, truncated, _ = env.step(next(actions))
                steps += 1
                if terminated or truncated:
                    break
        return steps


def overhead(identifier: str, repeats: int) -> None:
    """Ours builds and seeds the environment, asks a window policy at every step, explores, checks and records."""
    simulator = gym_problem(f"gym:{identifier}", bins=BINS.get(identifier)).simulator
    assert isinstance(simulator, GymSimulator)
    shape, seeds = simulator.shape, count()
    bare = BareLoop(identifier, shape.horizon)
    episodes = math.ceil(SEGMENT_STEPS / (3 + bare.run(200) / 200))

    def record(form: GymSimulator) -> int:
        # Bursts at every step give the bare loop's episodes, while the policy is still consulted.
        segment = Segment(WindowController.constant(shape), next(seeds), 0, episodes, shape.horizon, burst_rate=1.0)
        return sum(block.steps for block in form.record(segment, math.inf))

    runs = {identifier: partial(record, replace(simulator, vector_host=None))}
    if simulator.vector_host:
        runs[f"{identifier}, vector form"] = partial(record, simulator)
    rates = interleaved_rates({"bare": partial(bare.run, episodes), **runs}, repeats, seconds=0)
    for name in runs:
        micros = [spread([1e6 / rate for rate in rates[key]], ".1f") for key in ("bare", name)]
        added = spread((np.divide(rates["bare"], rates[name]) - 1).tolist(), "+.0%")
        print(f"| {name} | {micros[0]} | {micros[1]} | {added} |", flush=True)


def play_back(policy: Any, env: gym.Env[Any, Any], episodes: int, seed: int = 0) -> NDArray[np.float64]:
    """Each episode's total reward [episodes], as a user would play the policy."""
    agent, totals = policy.agent(), np.zeros(episodes)
    for episode in range(episodes):
        action = agent.reset(env.reset(seed=None if episode else seed)[0])
        while True:
            observation, reward, terminated, truncated, _ = env.step(action)
            totals[episode] += float(reward)
            if terminated or truncated:
                break
            action = agent.step(observation)
    return totals


def policy_row(identifier: str, options: argparse.Namespace, seed: int) -> None:
    with tempfile.TemporaryDirectory() as folder:
        settings = {"time_limit": options.time_limit, "workers": options.workers, "seed": seed}
        result = bc.learn(f"gym:{identifier}", out=f"{folder}/run", **settings)
        policy = bc.load_policy(f"{folder}/run")
    env = gym.make(identifier)
    # A pilot sizes the playback, for a standard error near 0.003.
    episodes = int(np.clip(play_back(policy, env, 300).var() / 0.003**2, 1000, 100_000))
    totals = play_back(policy, env, episodes, seed + 1)
    earned = f"{totals.mean():.3f} ± {totals.std(ddof=1) / math.sqrt(episodes):.3f}"
    target = f"{TARGETS[identifier]:g}: {'met' if totals.mean() >= TARGETS[identifier] else 'missed'}"
    print(f"| {identifier} | {seed} | {result.seconds:.0f} | {result.value:.3f} | {earned} | {target} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("measure", choices=["overhead", "policies"])
    parser.add_argument("--only", default="", help="keep the environments whose ID contains this")
    parser.add_argument("--repeats", type=int, default=15, help="for overhead")
    parser.add_argument("--seeds", type=int, default=1, help="for policies")
    parser.add_argument("--time-limit", type=float, default=120, help="for policies")
    parser.add_argument("--workers", type=int, help="for policies")
    options = parser.parse_args()
    if options.measure == "overhead":
        use_one_core()
        print("| Environment | Bare loop, µs a step | Recording, µs a step | Overhead |\n" + "| --- " * 4 + "|")
        for identifier in (name for name in (*TARGETS, *BINS) if options.only in name):
            overhead(identifier, options.repeats)
    else:
        print("| Environment | Seed | Seconds | Reported | Played back | Target |\n" + "| --- " * 6 + "|")
        for identifier in (name for name in TARGETS if options.only in name):
            for seed in range(options.seeds):
                policy_row(identifier, options, seed)


if __name__ == "__main__":
    main()
