"""How long `basecamp learn` takes to reach the value that sb3-contrib's RecurrentPPO has after ten minutes.

    python -m benchmarks.recurrent_ppo train PROBLEM... --results FOLDER
    python -m benchmarks.recurrent_ppo compare PROBLEM... --results FOLDER
    python -m benchmarks.recurrent_ppo curve PROBLEM --seconds S    its value over time, for `benchmarks.time_to_value`

A PROBLEM is a .pomdp file, gym:ID or module:factory. On a model the peer gets CPU time on one thread, and on a
simulator wall time on all cores. `train` saves its results. `compare` reuses them, and trains where one is missing.
On tiger, train with `--entropy 0.1`: with the default, the peer settles on always listening.
"""

from __future__ import annotations

import argparse
import json
import math
import re
import statistics
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from sb3_contrib import RecurrentPPO
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

from basecamp_dist.problems.environments.tabular import TabularEnv
from basecamp_dist.problems.load import load_problem
from basecamp_dist.run.cluster import usable_cores
from benchmarks.commands import learn
from benchmarks.marks import Marks
from benchmarks.simulators import factory

HORIZON = 100
TIME_LIMITS = (10, 14, 20, 30, 45, 60, 120)
SEEDS = (0, 1, 2)
ENTROPY = 0.01


class PreviousAction(gym.Wrapper[Any, Any, Any, Any]):
    """Shows the last action beside the observation, as a memory-based policy needs. Categories are one-hot."""

    def __init__(self, env: Any) -> None:
        super().__init__(env)
        self._none = np.zeros(gym.spaces.flatdim(env.action_space))
        width = gym.spaces.flatdim(env.observation_space) + len(self._none)
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, (width,))

    def _shown(self, observation: Any, action: Any) -> Any:
        flat: Any = gym.spaces.flatten(self.env.observation_space, observation)
        return np.concatenate([flat, action], dtype=np.float32)

    def reset(self, **options: Any) -> tuple[Any, dict[str, Any]]:
        observation, info = self.env.reset(**options)
        return self._shown(observation, self._none), info

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        observation, *rest = self.env.step(action)
        return self._shown(observation, gym.spaces.flatten(self.action_space, action)), *rest  # type: ignore[return-value]


class Budget(BaseCallback):
    def __init__(self, seconds: float, clock: Callable[[], float]) -> None:
        super().__init__()
        self._seconds, self._clock, self._began = seconds, clock, clock()

    def left(self) -> float:
        """The unspent share."""
        return max(0.0, 1 - (self._clock() - self._began) / self._seconds)

    def _on_training_start(self) -> None:
        self._began = self._clock()  # building the network is not counted

    def _on_step(self) -> bool:
        return self.left() > 0


class Marked(Budget):
    """A budget that includes start-up, and under which the peer measures itself between its updates."""

    def __init__(self, marks: Marks, value: Callable[[], float]) -> None:
        super().__init__(math.inf, time.time)
        self._marks, self._value = marks, value

    def left(self) -> float:
        return self._marks.left

    def _on_rollout_start(self) -> None:
        self._marks.measure_if_due(self._value)


def is_model(problem: str) -> bool:
    return problem.endswith(".pomdp")


def train(
    problem: str,
    seconds: float,
    episodes: int | None,
    seed: int,
    entropy: float = ENTROPY,
    steps: int | None = None,
    marks: Marks | None = None,
) -> dict[str, Any]:
    """Train for this many steps, or else seconds. Then score the better of greedy and sampled actions afresh."""
    make: Callable[[], Any]
    if tabular := is_model(problem):
        model = load_problem(problem, horizon=HORIZON).model
        assert model is not None
        make, discount, gamma = (lambda: TabularEnv(model, HORIZON)), model.discount, model.discount
    else:
        make, discount, gamma = factory(problem), 1.0, 0.99
    torch.set_num_threads(1 if tabular or steps else usable_cores())

    def environments(count: int) -> DummyVecEnv:
        return DummyVecEnv([lambda: PreviousAction(make())] * count)

    budget = Budget(seconds, time.process_time if tabular else time.perf_counter)
    budget = Marked(marks, lambda: score(True)["value"]) if marks else budget
    # A small budget gets small batches, so that it still has some dozens of updates.
    lanes = min(max(round(math.sqrt(steps) / 15), 2), 64) if steps else 16 if marks else 64
    normalised = VecNormalize(environments(lanes), norm_obs=not tabular, gamma=gamma)
    peer = RecurrentPPO(
        "MlpLstmPolicy",
        normalised,
        learning_rate=lambda left: 1e-3 * max(left if steps else budget.left(), 0),
        n_steps=32,
        batch_size=8 * lanes,
        n_epochs=4,
        gamma=gamma,
        gae_lambda=0.9,
        ent_coef=entropy,
        policy_kwargs={"lstm_hidden_size": 64, "net_arch": [64]},
        seed=seed,
        device="cpu",
    )
    episodes = episodes or (20_000 if tabular else 1000)
    fresh = environments(min(episodes, 1000))
    fresh.seed(seed + 10**6)

    def score(greedy: bool) -> dict[str, float]:
        returns = np.zeros((math.ceil(episodes / fresh.num_envs), fresh.num_envs))
        for batch in returns:
            observations: Any = fresh.reset()
            memory, weight = None, np.ones(fresh.num_envs)  # which is 0 once a lane's first episode is over
            while weight.any():
                actions, memory = peer.predict(normalised.normalize_obs(observations), memory, deterministic=greedy)
                observations, rewards, over, _ = fresh.step(actions)
                batch += weight * rewards
                weight *= discount * ~over
        return {"value": returns.mean(), "stderr": returns.std(ddof=1) / math.sqrt(returns.size)}

    peer.learn(steps or 2**40, callback=budget)
    best = max(score(True), score(False), key=lambda each: each["value"])
    return {"seconds": seconds, "seed": seed, "entropy": entropy, "steps": peer.num_timesteps, **best}


def time_to_reach(problem: str, target: float, seed: int, limits: list[float], flags: str) -> tuple[float, float]:
    """The wall time and value of the first whole command that reaches `target`. The time is infinite if none does."""
    flags += f" --horizon {HORIZON}" * is_model(problem)
    for limit in limits:
        done = learn(problem, f"--time-limit {limit} --seed {seed} {flags}")
        print(f"{problem}, seed {seed}, limit {limit} s: {done}", file=sys.stderr)
        if done.value >= target:
            return done.seconds, done.value
    return math.inf, done.value


def compare(problem: str, peer: dict[str, Any], seeds: list[int], limits: list[float], flags: str) -> str:
    """A value matches the peer's if it is at most one of the peer's standard errors below it."""
    runs = [time_to_reach(problem, peer["value"] - peer["stderr"], seed, limits, flags) for seed in seeds]
    ratio = peer["seconds"] / statistics.median(seconds for seconds, _ in runs)
    each = ", ".join(f"{value:.4g} in {seconds:.1f} s" for seconds, value in runs)
    return f"{problem}: basecamp {each}; the peer's time is {ratio:.0f} times the median"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("stage", choices=["train", "compare", "curve"])
    parser.add_argument("problems", nargs="+", metavar="PROBLEM")
    parser.add_argument("--results", type=Path, default=Path("peer-results"), help="the folder of the peer's results")
    parser.add_argument("--seconds", type=float, default=600, help="the peer's time")
    parser.add_argument("--episodes", type=int, help="to score the peer on")
    parser.add_argument("--seed", type=int, default=0, help="the peer's seed")
    parser.add_argument("--entropy", type=float, default=ENTROPY, help="the weight of the peer's entropy bonus")
    parser.add_argument("--seeds", type=int, nargs="+", default=SEEDS, help="ours")
    parser.add_argument("--limits", type=float, nargs="+", default=TIME_LIMITS, help="ours, tried in this order")
    parser.add_argument("--flags", default="", help="more for `basecamp learn`")
    options = parser.parse_args()
    if options.stage == "curve":
        marks = Marks(options.seconds)
        final = train(
            options.problems[0], options.seconds, options.episodes, options.seed, options.entropy, marks=marks
        )
        print(json.dumps({"seconds": options.seconds, "value": final["value"]}))
        return
    options.results.mkdir(parents=True, exist_ok=True)
    for problem in options.problems:
        saved = options.results / (re.sub(r"\W", "-", Path(problem).name) + ".json")
        if options.stage == "train" or not saved.exists():
            trained = train(problem, options.seconds, options.episodes, options.seed, options.entropy)
            saved.write_text(json.dumps(trained, indent=2))
        peer = json.loads(saved.read_text())
        print(f"{problem}: RecurrentPPO {peer['value']:.4g} ± {peer['stderr']:.2g} after {peer['steps']:,} steps")
        if options.stage == "compare":
            print(compare(problem, peer, options.seeds, options.limits, options.flags), flush=True)


if __name__ == "__main__":
    main()
