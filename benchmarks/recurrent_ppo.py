"""How long `basecamp learn` takes to reach the value that sb3-contrib's RecurrentPPO has after ten minutes.

    python -m benchmarks.recurrent_ppo train MODEL... --results FOLDER
    python -m benchmarks.recurrent_ppo compare MODEL... --results FOLDER

`train` saves the peer's result for each model. `compare` reuses those files, and trains where one is missing.
On tiger, train with `--entropy 0.1`: with the default, the peer settles on always listening.
"""

from __future__ import annotations

import argparse
import json
import math
import statistics
import sys
import time
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from sb3_contrib import RecurrentPPO
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

from basecamp_dist.problems.gym_env import TabularEnv
from basecamp_dist.problems.load import load_problem
from benchmarks.commands import learn

HORIZON = 100
TIME_LIMITS = (10, 14, 20, 30, 45, 60, 90, 120)
SEEDS = (0, 1, 2)


class PreviousAction(gym.Wrapper[Any, Any, Any, Any]):
    """Shows the last action beside the observation, both one-hot, as a memory-based policy needs."""

    def __init__(self, env: TabularEnv) -> None:
        super().__init__(env)
        self._first_action, self._width = env.nothing_seen + 1, env.nothing_seen + 1 + env.actions
        self.observation_space = gym.spaces.Box(0, 1, (self._width,))

    def _one_hot(self, observation: int) -> Any:
        features = np.zeros(self._width, np.float32)
        features[observation] = 1
        return features

    def reset(self, **options: Any) -> tuple[Any, dict[str, Any]]:
        observation, info = self.env.reset(**options)
        return self._one_hot(observation), info

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        observation, reward, terminated, truncated, info = self.env.step(action)
        features = self._one_hot(observation)
        features[self._first_action + action] = 1
        return features, reward, terminated, truncated, info


class CpuBudget(BaseCallback):
    """Ends training after some CPU time, so that a busy machine does not handicap the peer."""

    def __init__(self, seconds: float) -> None:
        super().__init__()
        self._seconds, self._began = seconds, time.process_time()

    def left(self) -> float:
        """The unspent share of the budget."""
        return max(0.0, 1 - (time.process_time() - self._began) / self._seconds)

    def _on_step(self) -> bool:
        return self.left() > 0


def train(path: Path, seconds: float, episodes: int, seed: int, entropy: float) -> dict[str, Any]:
    """Train on one thread, then score the better of greedy and sampled actions on fresh episodes."""
    torch.set_num_threads(1)
    problem = load_problem(str(path), horizon=HORIZON)
    model, discount = problem.model, problem.simulator.shape.discount
    assert model is not None

    def environments(count: int) -> DummyVecEnv:
        return DummyVecEnv([lambda: PreviousAction(TabularEnv(model, HORIZON))] * count)

    budget = CpuBudget(seconds)
    peer = RecurrentPPO(
        "MlpLstmPolicy",
        VecNormalize(environments(64), norm_obs=False, gamma=discount),
        learning_rate=lambda _: 1e-3 * budget.left(),
        n_steps=32,
        batch_size=512,
        n_epochs=4,
        gamma=discount,
        gae_lambda=0.9,
        ent_coef=entropy,
        policy_kwargs={"lstm_hidden_size": 64, "net_arch": [64]},
        seed=seed,
        device="cpu",
    )
    peer.learn(2**40, callback=budget)
    fresh = environments(min(episodes, 1000))
    fresh.seed(seed + 10**6)
    scores = {name: _score(peer, fresh, episodes, name == "greedy") for name in ("greedy", "sampled")}
    best = max(scores.values(), key=lambda score: score["value"])
    setting = {"model": path.stem, "cpu_seconds": seconds, "seed": seed, "entropy": entropy}
    return {**setting, "steps": peer.num_timesteps, **best, **scores}


def _score(peer: RecurrentPPO, envs: DummyVecEnv, episodes: int, greedy: bool) -> dict[str, float]:
    returns = np.zeros((math.ceil(episodes / envs.num_envs), envs.num_envs))
    for batch in returns:
        observations: Any = envs.reset()
        memory = None
        for step in range(HORIZON):
            actions, memory = peer.predict(observations, memory, deterministic=greedy)
            observations, rewards, _, _ = envs.step(actions)
            batch += peer.gamma**step * rewards
    return {"value": returns.mean(), "stderr": returns.std(ddof=1) / math.sqrt(returns.size), "episodes": returns.size}


def time_to_reach(path: Path, target: float, seed: int, flags: str) -> tuple[float, float]:
    """The wall time and value of the first whole command that reaches `target`. The time is infinite if none does."""
    for limit in TIME_LIMITS:
        done = learn(path, f"--horizon {HORIZON} --time-limit {limit} --seed {seed} {flags}")
        seconds, value = done.seconds, done.value
        print(f"{path.stem}, seed {seed}, limit {limit} s: {value:.4g} in {seconds:.1f} s", file=sys.stderr)
        if value >= target:
            return seconds, value
    return math.inf, value


def compare(path: Path, peer: dict[str, Any], flags: str) -> str:
    """A value matches the peer's if it is at most one of the peer's standard errors below it."""
    runs = [time_to_reach(path, peer["value"] - peer["stderr"], seed, flags) for seed in SEEDS]
    ratio = peer["cpu_seconds"] / statistics.median(seconds for seconds, _ in runs)
    each = ", ".join(f"{value:.4g} in {seconds:.1f} s" for seconds, value in runs)
    return f"{path.stem}: basecamp {each}; the peer's time is {ratio:.0f} times the median"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("stage", choices=["train", "compare"])
    parser.add_argument("models", nargs="+", type=Path)
    parser.add_argument("--results", type=Path, required=True, help="the folder of the peer's results")
    parser.add_argument("--seconds", type=float, default=600, help="the peer's CPU time")
    parser.add_argument("--episodes", type=int, default=20_000, help="to score the peer on")
    parser.add_argument("--seed", type=int, default=0, help="the peer's seed")
    parser.add_argument("--entropy", type=float, default=0.01, help="the weight of the peer's entropy bonus")
    parser.add_argument("--workers", help="passed to `basecamp learn`")
    options = parser.parse_args()
    options.results.mkdir(parents=True, exist_ok=True)
    for path in options.models:
        saved = options.results / f"{path.stem}.json"
        if options.stage == "train" or not saved.exists():
            trained = train(path, options.seconds, options.episodes, options.seed, options.entropy)
            saved.write_text(json.dumps(trained, indent=2))
        peer = json.loads(saved.read_text())
        print(f"{path.stem}: RecurrentPPO {peer['value']:.4g} ± {peer['stderr']:.2g} after {peer['steps']:,} steps")
        if options.stage == "compare":
            print(compare(path, peer, f"--workers {options.workers}" if options.workers else ""), flush=True)


if __name__ == "__main__":
    main()
