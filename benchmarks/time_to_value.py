"""How long each learner takes to get 90% and 98% of the way from random play to the best value that any reached.

    python -m benchmarks.time_to_value --results FILE.json [--only NAME...] [--learners NAME...] [--seconds 60]

The learners are `basecamp learn`, a PPO in JAX over the same features, and sb3-contrib's RecurrentPPO. Each is a
process of its own, on the cores that this one may use, and its time includes start-up. Measuring a policy takes none
of its time. Curves that the file already holds are not run again.

Each curve is noisy, so a level counts as reached at the first point after which the mean of the rest is above it.
"""

from __future__ import annotations

import argparse
import json
import math
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from statistics import fmean, median

import basecamp_dist as bc
from basecamp_dist.run.cluster import usable_cores
from benchmarks.marks import GROWTH
from benchmarks.simulators import factory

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
LEARNERS = "basecamp", "jax", "recurrent"
RECURRENT_PATIENCE = 3  # RecurrentPPO gets this many times the seconds of the others.
LEVELS = 0.9, 0.98
EPISODES = 200  # For each point of a curve.
Curve = list[tuple[float, float]]  # The seconds and the value of each point.


def own_curve(problem: str, seconds: float, seed: int) -> Curve:
    """Copy the run's policy whenever it changes, and measure some of the copies once the run has ended."""
    with tempfile.TemporaryDirectory() as folder:
        flags = ["--time-limit", str(seconds), "--seed", str(seed), "--out", folder, "--quiet"]
        flags += ["--workers", "0"] * (usable_cores() == 1)
        began, copies = time.time(), list[tuple[float, bytes]]()
        with subprocess.Popen(
            [sys.executable, "-m", "basecamp_dist", "learn", problem, *flags], stdout=sys.stderr
        ) as run:
            while run.poll() is None:
                time.sleep(0.2)
                with suppress(FileNotFoundError):
                    if (data := Path(folder, "policy.zip").read_bytes()) != (copies[-1][1] if copies else None):
                        copies.append((time.time() - began, data))
        if run.returncode:
            raise SystemExit(f"basecamp learn {problem} failed")
        curve: Curve = []
        for (when, data), (replaced, _) in zip(copies, [*copies[1:], (math.inf, b"")], strict=True):
            if not curve or replaced > GROWTH * curve[-1][0]:
                Path(folder, "copy.zip").write_bytes(data)
                curve.append((when, bc.evaluate(Path(folder, "copy.zip"), problem, episodes=EPISODES, seed=1).value))
    return curve


def curve_of(learner: str, problem: str, seconds: float, seed: int) -> Curve:
    if learner == "basecamp":
        return own_curve(problem, seconds, seed)
    words: list[object] = ["benchmarks.jax_ppo", problem, seconds]
    if learner == "recurrent":
        words = ["benchmarks.recurrent_ppo", "curve", problem, "--seconds", RECURRENT_PATIENCE * seconds]
    command = [sys.executable, "-m", *map(str, words), "--episodes", str(EPISODES), "--seed", str(seed)]
    lines = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout.splitlines()
    return [
        (point["seconds"], point["value"]) for point in (json.loads(line) for line in lines if line.startswith("{"))
    ]


def lasting(curve: Curve) -> Curve:
    """Lower each point to the mean of itself and the later ones, so that a lucky or a passing peak does not count."""
    return [(when, min(value, fmean(each for _, each in curve[i:]))) for i, (when, value) in enumerate(curve)]


def seconds_to(curve: Curve, level: float) -> float:
    return next((when for when, value in lasting(curve) if value >= level), math.inf)


def random_value(problem: str) -> float:
    space = factory(problem)().action_space
    space.seed(0)
    return bc.evaluate(lambda seen: space.sample(), problem, episodes=EPISODES).value


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--results", type=Path, required=True, metavar="FILE.json")
    parser.add_argument("--only", nargs="+", choices=list(PROBLEMS), default=list(PROBLEMS))
    parser.add_argument("--learners", nargs="+", choices=LEARNERS, default=LEARNERS)
    parser.add_argument("--seconds", type=float, default=60)
    parser.add_argument("--seed", type=int, default=0)
    options, times = parser.parse_args(), dict[tuple[str, float], list[float]]()
    results: dict[str, Curve] = json.loads(options.results.read_text()) if options.results.exists() else {}
    for name in options.only:
        for learner in options.learners:
            if (key := f"{learner} {name}") not in results:
                results[key] = curve_of(learner, PROBLEMS[name], options.seconds, options.seed)
                options.results.write_text(json.dumps(results))
        curves = {learner: results[f"{learner} {name}"] for learner in options.learners}
        low, high = random_value(PROBLEMS[name]), max(value for each in curves.values() for _, value in lasting(each))
        print(f"{name}: random play earns {low:.4g}, and the best {high:.4g}")
        for learner, curve in curves.items():
            for level in LEVELS:
                times.setdefault((learner, level), []).append(seconds_to(curve, low + level * (high - low)))
            reached = ", ".join(f"{level:.0%} in {times[learner, level][-1]:.1f} s" for level in LEVELS)
            print(f"  {learner:10}{reached}; at the end {curve[-1][1]:.4g}", flush=True)
    for (learner, level), seconds in times.items():
        print(f"median for {learner} to {level:.0%}: {median(seconds):.1f} s")


if __name__ == "__main__":
    main()
