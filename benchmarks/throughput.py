"""The rollout kernel beside JAX, NumPy and Gymnasium: one core, one learned window policy, every step recorded.

    python -m benchmarks.throughput MODEL...

A generated sparse model with 10,000 states, whose tables leave the cache, is measured after the given ones.
"""

from __future__ import annotations

import argparse
import math
import tempfile
from collections.abc import Callable
from functools import partial
from itertools import count
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

import basecamp_dist as bc
from basecamp_dist.problems.load import load_problem
from basecamp_dist.problems.models.tabular import TabularModel
from basecamp_dist.problems.problem import Problem
from benchmarks.peers import Batch, gymnasium_batch, jax_batch, numpy_batch
from benchmarks.timing import interleaved_rates, rate, spread, use_one_core
from workers.policies.window import WindowController
from workers.work import Segment

HORIZON = 100
OURS = "basecamp kernel"
CHECKED_EPISODES = 8192


def sparse_model(states: int, actions: int = 5, observations: int = 20, branches: int = 4) -> TabularModel:
    """Each move has a few random successors. The sensor hints at the state's class, which sets the paying action."""
    rng = np.random.default_rng(0)

    def table(columns: NDArray[Any], chances: NDArray[Any], width: int) -> csr_array:
        rows = np.repeat(np.arange(states), columns.shape[1])
        return csr_array((chances.ravel(), (rows, columns.ravel())), shape=(states, width))

    moves = [
        table(rng.integers(states, size=(states, branches)), rng.dirichlet(np.ones(branches), states), states)
        for _ in range(actions)
    ]
    kind = np.arange(states) % observations
    sensor = table((kind[:, None] + np.arange(3)) % observations, np.tile([0.8, 0.1, 0.1], states), observations)
    reward = kind % actions == np.arange(actions)[:, None]
    return TabularModel(np.full(states, 1 / states), moves, [sensor] * actions, reward.astype(float), 0.95)


def _stepper(batch: Batch) -> Callable[[], int]:
    seeds = count()
    return lambda: int(batch(next(seeds))[0].size)


def peers_of(problem: Problem, policy: WindowController) -> dict[str, Batch]:
    """Each array simulator draws in two ways, each with the batch size that suits it best here."""
    assert problem.model is not None
    setting = problem.model, problem.simulator.shape, policy

    def fastest(make: Callable[..., Batch], bisect: bool) -> Batch:
        variants = [make(*setting, episodes, bisect) for episodes in (1024, 8192)]
        for variant in variants:
            variant(0)  # compiles
        return max(variants, key=lambda variant: rate(_stepper(variant), 0.1))

    peers = {
        f"{name}, {way}": fastest(make, bisect)
        for name, make in (("JAX scan", jax_batch), ("vectorised NumPy", numpy_batch))
        for way, bisect in (("comparing rows", False), ("binary search", True))
    }
    return peers | {"Gymnasium loop": gymnasium_batch(*setting, 256)}


def mean_returns(problem: Problem, policy: WindowController, peers: dict[str, Batch]) -> dict[str, tuple[float, float]]:
    """Each contestant's mean return and its standard error, from what it records."""
    weights = problem.simulator.shape.discount ** np.arange(problem.simulator.shape.horizon)
    blocks = problem.simulator.record(Segment(policy, 0, 0, CHECKED_EPISODES, len(weights)), math.inf)
    returns = {OURS: [value for block in blocks for value in weights @ block.levels[block.rewards]]}
    for number, (name, batch) in enumerate(peers.items()):
        returns[name], seeds = [], count(1000 * number)
        while len(returns[name]) < CHECKED_EPISODES:
            returns[name].extend(weights @ np.asarray(batch(next(seeds))[1]))
    return {name: (np.mean(each), np.std(each) / math.sqrt(len(each))) for name, each in returns.items()}


def disagreements(means: dict[str, tuple[float, float]]) -> list[str]:
    """The peers whose mean return is not ours. The relative term allows for their float32 rewards."""
    ours, our_error = means[OURS]
    return [
        name
        for name, (mean, error) in means.items()
        if abs(mean - ours) > 4.5 * math.hypot(error, our_error) + 1e-6 * abs(ours)
    ]


def _record(problem: Problem, policy: WindowController) -> int:
    return sum(block.steps for block in problem.simulator.record(Segment(policy, 1, 0, 50_000, HORIZON), math.inf))


def measure(name: str, source: str | TabularModel, learning_steps: int, repeats: int) -> None:
    problem = load_problem(source, horizon=HORIZON)
    with tempfile.TemporaryDirectory() as folder:
        options: dict[str, Any] = {"horizon": HORIZON, "refit": False, "max_steps": learning_steps, "workers": 0}
        policy = bc.learn(source, out=f"{folder}/run", **options).policy.controller
    assert isinstance(policy, WindowController) and problem.model is not None
    peers = peers_of(problem, policy)
    means = mean_returns(problem, policy, peers)
    runs = {peer: _stepper(batch) for peer, batch in peers.items()}
    runs[OURS] = partial(_record, problem, policy)
    rates = interleaved_rates(runs, repeats, 0.2)

    print(f"\n{name}: {problem.model.states:,} states, a policy of {len(policy.successor):,} windows\n")
    print("| Simulator | Million steps a second | The kernel's speed-up | Mean return |\n| --- | --- | --- | --- |")
    for contestant, (mean, error) in means.items():
        speed = spread([each / 1e6 for each in rates[contestant]], ".3g")
        ratio = spread(np.divide(rates[OURS], rates[contestant]).tolist(), ".1f")
        print(f"| {contestant} | {speed} | {ratio} | {mean:.4g} ± {error:.2g} |", flush=True)
    if wrong := disagreements(means):
        raise SystemExit(f"the mean return differs from the kernel's for: {', '.join(wrong)}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("models", nargs="*", help="model files or built-in problems")
    parser.add_argument("--states", type=int, default=10_000, help="of the generated model; 0 leaves it out")
    parser.add_argument("--learning-steps", type=int, default=10**8, help="to learn each policy from")
    parser.add_argument("--repeats", type=int, default=7)
    options = parser.parse_args()
    use_one_core()
    print(f"Horizon {HORIZON}, one core, CPU time. Each figure is the median and range of {options.repeats} repeats.")
    for model in options.models:
        measure(model, model, options.learning_steps, options.repeats)
    if options.states:
        measure("generated", sparse_model(options.states), options.learning_steps, options.repeats)


if __name__ == "__main__":
    main()
