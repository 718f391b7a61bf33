"""Gymnasium simulators: what choosing and recording add to a bare `env.step` loop, and what learned policies earn.

    python -m benchmarks.simulators policies PROBLEM... [--seeds 0 1 2] [--time-limit 180] [--flags=--see-rewards]
    python -m benchmarks.simulators overhead PROBLEM... [--time-limit 60]

A PROBLEM is gym:ID or module:factory. `popgym` stands for all of POPGym's Easy tasks that have discrete actions.
"""

from __future__ import annotations

import argparse
import json
import math
from collections.abc import Callable, Iterator
from functools import partial
from itertools import count, cycle
from statistics import median
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

import basecamp_dist as bc
from basecamp_dist.problems.load import load_problem
from basecamp_dist.problems.problem import Senses
from basecamp_dist.problems.user_code.factories import resolve
from benchmarks.commands import learn, limit_flag
from benchmarks.timing import interleaved_rates, spread
from workers.work import Segment

SEGMENT_STEPS = 15_000  # as in one large work item


def factory(problem: str) -> Callable[..., Any]:
    if problem.startswith("gym:"):
        return partial(gym.make, problem.removeprefix("gym:"), disable_env_checker=True)
    return resolve(problem)


def popgym_easy() -> Iterator[str]:
    import popgym  # noqa: F401

    for name in sorted(name for name in gym.registry if name.startswith("popgym-") and "Easy" in name):
        if not isinstance(gym.make(name).action_space, gym.spaces.Box):
            yield f"gym:popgym:{name}"


def play_back(
    policy: bc.Policy, env: Any, episodes: int, seed: int = 0, played: list[Any] | None = None
) -> NDArray[np.float64]:
    """Each episode's total reward [episodes], as a user would play the policy. `played` gets the actions."""
    agent, totals = policy.agent(seed=seed), np.zeros(episodes)
    for episode in range(episodes):
        action = agent.reset(env.reset(seed=None if episode else seed)[0])
        while True:
            if played is not None:
                played.append(action)
            observation, reward, terminated, truncated, _ = env.step(action)
            totals[episode] += float(reward)
            if terminated or truncated:
                break
            action = agent.step(observation, reward=reward)
    return totals


def pilot(policy: bc.Policy, env: Any, steps: int) -> tuple[int, list[Any]]:
    """How many episodes take about this many steps, and the actions of the first few."""
    played: list[Any] = []
    play_back(policy, env, 10, played=played)
    return math.ceil(10 * steps / len(played)), played


def overhead(problem: str, policy: bc.Policy) -> str:
    """The bare loop repeats ten of the policy's episodes. Ours reads the parts, asks the policy, checks and records."""
    env, seeds = factory(problem)(), count()
    simulator = load_problem(problem, horizon=policy.horizon, senses=Senses(like=policy.vocabulary)).simulator
    episodes, played = pilot(policy, env, SEGMENT_STEPS)

    def bare() -> int:
        actions, steps = cycle(played), 0
        for episode in range(episodes):
            env.reset(seed=None if episode % 10 else 0)
            over = cut = False
            while not (over or cut):
                _, _, over, cut, _ = env.step(next(actions))
                steps += 1
        return steps

    def record() -> int:
        segment = Segment(policy.controller, next(seeds), 0, episodes, policy.horizon, parts=True)
        return sum(block.steps for block in simulator.record(segment, math.inf))

    rates = interleaved_rates({"bare": bare, "record": record}, 5, seconds=0)
    micros = {name: 1e6 / np.array(each) for name, each in rates.items()}
    added = micros["record"] - micros["bare"]
    share = spread((added / micros["bare"]).tolist(), ".0%")
    return f"a bare step takes {median(micros['bare']):.1f} µs, and we add {median(added):.1f}: {share}"


def earned(env: Any, policy: bc.Policy, steps: int, seed: int) -> str:
    totals = play_back(policy, env, max(pilot(policy, env, steps)[0], 200), seed + 1)
    return f"played back {totals.mean():.4g} ± {totals.std(ddof=1) / math.sqrt(len(totals)):.2g}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("measures", choices=["policies", "overhead", "both"])
    parser.add_argument("problems", nargs="+", metavar="PROBLEM")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    parser.add_argument("--time-limit", type=float, default=180)
    parser.add_argument("--max-steps", type=int, help="in place of the time limit")
    parser.add_argument("--played-back", type=int, default=60_000, help="steps, but at least 200 episodes")
    parser.add_argument("--env-arg", action="append", default=[], metavar="NAME=JSON", help="only with `policies`")
    parser.add_argument("--flags", default="", help="more for `basecamp learn`")
    options = parser.parse_args()
    problems = [each for name in options.problems for each in (popgym_easy() if name == "popgym" else [name])]
    keywords = {name: json.loads(value) for name, value in (each.split("=", 1) for each in options.env_arg)}
    flags = " ".join([options.flags, *(f"--env-arg {each}" for each in options.env_arg)])
    for seed in options.seeds:
        for problem in problems:
            done = learn(problem, f"{limit_flag(options)} --seed {seed} {flags}")
            found = [f"reported {done}, from {done.result['steps']:.2g} steps"]
            if options.measures != "overhead":
                found.append(earned(factory(problem)(**keywords), done.policy, options.played_back, seed))
            found += [overhead(problem, done.policy)] if options.measures != "policies" else []
            print(f"{problem}, seed {seed}: {'; '.join(found)}", flush=True)


if __name__ == "__main__":
    main()
