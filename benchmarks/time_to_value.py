"""How long each learner takes to get 90% and 98% of the way from random play to the best value that any reached.

    python -m benchmarks.time_to_value --results FILE.json [--compiled] [--only NAME...] [--learners NAME...]

The learners are `basecamp learn`, the same with only the learner that won it, a PPO in JAX over the same features, and
sb3-contrib's RecurrentPPO. Each is a process of its own, on the cores that this one may use, and its time includes
start-up. Measuring a policy takes none of its time. Curves that the file already holds are not run again.

With --compiled, our simulators are `Simulator`s, the PPO's are in JAX, and RecurrentPPO stays out.

Each curve is noisy, so a level counts as reached at the first point after which the mean of the rest is above it.
"""

from __future__ import annotations

import argparse
import json
import subprocess
import sys
from collections import defaultdict
from pathlib import Path
from statistics import median
from typing import Any

import basecamp_dist as bc
from benchmarks.simulators import factory
from benchmarks.watching import Curve, lasting, seconds_to, watch

PROBLEMS = {
    "Pumps": "examples.pumps:Pumps",
    "Gauges": "benchmarks.plants:Gauges",
    "Heater": "benchmarks.plants:Heater",
    "Tanks": "benchmarks.plants:Tanks",
    "Crane": "benchmarks.actuated:Crane",
    "Bridges": "benchmarks.actuated:Bridges",
    "PositionOnlyPendulumEasy": "gym:popgym:popgym-PositionOnlyPendulumEasy-v0",
    "InvManagementBacklog": "gym:or_gym_inventory:or_gym_inventory/InvManagementBacklog-v0",
}
COMPILED = {name: f"benchmarks.compiled_problems:{name}" for name in ("presses", "heater", "crane")}
LEARNERS = "basecamp", "alone", "jax", "recurrent"
RECURRENT_PATIENCE = 4  # RecurrentPPO gets this many times the seconds of the others.
LEVELS = 0.9, 0.98
EPISODES = 200  # For each point of a curve.
Entry = dict[str, Any]  # A learner's curve on a problem, and for ours the kind of the policy that won.


def own_entry(program: list[str], problem: str, seconds: float, seed: int) -> Entry:
    command = [*program, "learn", problem, "--time-limit", seconds, "--seed", seed]
    watched = watch(command, lambda policy: bc.evaluate(policy, problem, episodes=EPISODES, seed=1).value)
    return {"curve": watched.curve, "kind": watched.result["policy_kind"]}


def peer_entry(learner: str, problem: str, seconds: float, seed: int) -> Entry:
    words: list[object] = ["benchmarks.jax_ppo", problem, seconds]
    if learner == "recurrent":
        words = ["benchmarks.recurrent_ppo", "curve", problem, "--seconds", RECURRENT_PATIENCE * seconds]
    command = [sys.executable, "-m", *map(str, words), "--episodes", str(EPISODES), "--seed", str(seed)]
    lines = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout.splitlines()
    points = (json.loads(line) for line in lines if line.startswith("{"))
    return {"curve": [(point["seconds"], point["value"]) for point in points]}


def random_value(problem: str) -> float:
    env = bc.make_env(problem) if problem in COMPILED.values() else factory(problem)()
    env.action_space.seed(0)
    return bc.evaluate(lambda seen: env.action_space.sample(), problem, episodes=EPISODES).value


def curves_on(name: str, problem: str, learners: list[str], options: argparse.Namespace) -> dict[str, Curve]:
    """Run the learners whose curves the file lacks, and add those to it."""
    results: dict[str, Entry] = json.loads(options.results.read_text()) if options.results.exists() else {}
    for learner in learners:
        if (key := f"{learner} {name}") in results:
            continue
        if learner == "basecamp":
            results[key] = own_entry(["basecamp_dist"], problem, options.seconds, options.seed)
        elif learner == "alone":
            program = ["benchmarks.alone", results[f"basecamp {name}"]["kind"]]
            results[key] = own_entry(program, problem, options.seconds, options.seed)
        else:
            results[key] = peer_entry(learner, problem, options.seconds, options.seed)
        options.results.write_text(json.dumps(results))
    return {learner: results[f"{learner} {name}"]["curve"] for learner in learners}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--results", type=Path, required=True, metavar="FILE.json")
    parser.add_argument("--compiled", action="store_true")
    parser.add_argument("--only", nargs="+", choices=[*PROBLEMS, *COMPILED])
    parser.add_argument("--learners", nargs="+", choices=LEARNERS, default=LEARNERS)
    parser.add_argument("--seconds", type=float, default=30)
    parser.add_argument("--seed", type=int, default=0)
    options, times = parser.parse_args(), defaultdict[tuple[str, float], list[float]](list)
    for name in options.only or (COMPILED if options.compiled else PROBLEMS):
        problem = (PROBLEMS | COMPILED)[name]
        learners = [each for each in LEARNERS if each in options.learners and (each != "recurrent" or name in PROBLEMS)]
        curves = curves_on(name, problem, learners, options)
        low, high = random_value(problem), max(value for each in curves.values() for _, value in lasting(each))
        print(f"{name}: random play earns {low:.4g}, and the best {high:.4g}")
        for learner, curve in curves.items():
            for level in LEVELS:
                times[learner, level].append(seconds_to(curve, low + level * (high - low)))
            reached = ", ".join(f"{level:.0%} in {times[learner, level][-1]:.1f} s" for level in LEVELS)
            print(f"  {learner:10}{reached}; at the end {curve[-1][1]:.4g}", flush=True)
    for (learner, level), seconds in times.items():
        print(f"median for {learner} to {level:.0%}: {median(seconds):.1f} s")


if __name__ == "__main__":
    main()
