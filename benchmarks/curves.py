"""Value against the number of simulated steps, for this checkout, an earlier release and RecurrentPPO.

    python -m benchmarks.curves --results FILE.json [--only NAME...] [--learners NAME...] [--plot FILE.png]

Each point is a run of its own on one core, whose policy is then measured on fresh episodes. Points that the file
already holds are not run again. A learner that refuses a problem has no curve there.
"""

from __future__ import annotations

import argparse
import json
import math
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.snapshots import REPOSITORY, snapshot

PROBLEMS = {
    "Gauges": "benchmarks.plants:Gauges",
    "Heater": "benchmarks.plants:Heater",
    "Tanks": "benchmarks.plants:Tanks",
    "Crane": "benchmarks.actuated:Crane",
    "PositionOnlyPendulumEasy": "gym:popgym:popgym-PositionOnlyPendulumEasy-v0",
    "InvManagementBacklog": "gym:or_gym_inventory:or_gym_inventory/InvManagementBacklog-v0",
}
BUDGETS = 3_000, 10_000, 30_000, 100_000, 1_000_000
RELEASE = "a65c274"
LEARNERS = {
    "basecamp": ("basecamp", "#0072b2"),
    "release": ("The previous release", "#8c959f"),
    "peer": ("RecurrentPPO", "#e69f00"),
}
EPISODES = 300
Results = dict[str, float | None]  # By `key`. None stands for a refusal.


def key(learner: str, name: str, steps: int) -> str:
    return f"{learner} {name} {steps}"


def value(learner: str, problem: str, steps: int, seed: int) -> float | None:
    if learner == "peer":
        from benchmarks.recurrent_ppo import train

        return float(train(problem, math.inf, EPISODES, seed, steps=steps)["value"])
    store = Path(tempfile.gettempdir(), "basecamp-curves")
    source = snapshot(RELEASE, [], store) if learner == "release" else REPOSITORY
    paths = os.pathsep.join([str(source), str(REPOSITORY), os.environ.get("PYTHONPATH", "")])

    def command(*words: object) -> subprocess.CompletedProcess[str]:
        line = [sys.executable, "-m", "basecamp_dist", *map(str, words), "--workers", "0", "--json"]
        return subprocess.run(line, cwd=source, env=os.environ | {"PYTHONPATH": paths}, capture_output=True, text=True)

    with tempfile.TemporaryDirectory() as folder:
        done = command("learn", problem, "--max-steps", steps, "--seed", seed, "--out", folder)
        if done.returncode == 2:  # The status of bad input.
            print(done.stderr.strip(), file=sys.stderr)
            return None
        if not done.returncode:
            done = command("evaluate", folder, problem, "--episodes", EPISODES)
    if done.returncode:
        raise SystemExit(done.stderr)
    return float(json.loads(done.stdout)["value"])


def plot(path: str, results: Results, names: list[str]) -> None:
    from matplotlib.figure import Figure

    rows = math.ceil(len(names) / 3)
    figure = Figure((9, 2.5 * rows + 0.4), layout="constrained")
    for number, name in enumerate(names):
        axes = figure.add_subplot(rows, 3, number + 1, xscale="log")
        for learner, (label, colour) in LEARNERS.items():
            values = [results.get(key(learner, name, steps)) for steps in BUDGETS]
            axes.plot(BUDGETS, [math.nan if each is None else each for each in values], "o-", color=colour, label=label)
        axes.set_title(name, fontsize=10)
        axes.set_xticks(BUDGETS, [f"{steps // 1000}k" if steps < 10**6 else f"{steps // 10**6}M" for steps in BUDGETS])
        axes.minorticks_off()
        axes.spines[["top", "right"]].set_visible(False)
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False)
    figure.supxlabel("Simulated steps", fontsize=10)
    figure.supylabel("Mean return", fontsize=10)
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--results", type=Path, required=True, metavar="FILE.json")
    parser.add_argument("--only", nargs="+", choices=list(PROBLEMS), default=list(PROBLEMS))
    parser.add_argument("--learners", nargs="*", choices=list(LEARNERS), default=list(LEARNERS))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--plot", metavar="FILE.png")
    options = parser.parse_args()
    results: Results = json.loads(options.results.read_text()) if options.results.exists() else {}
    for steps in BUDGETS:
        for name in options.only:
            for learner in options.learners:
                if (point := key(learner, name, steps)) not in results:
                    results[point] = value(learner, PROBLEMS[name], steps, options.seed)
                    options.results.write_text(json.dumps(results, indent=1))
                    print(f"{point}: {results[point]}", flush=True)
    if options.plot:
        plot(options.plot, results, options.only)


if __name__ == "__main__":
    main()
