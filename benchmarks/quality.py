"""The values that default runs must reach. Exits with status 1 if one is missed.

    python -m benchmarks.quality windows --models FOLDER    each model at its window_floor in 60 s
    python -m benchmarks.quality refit --models FOLDER      each model at its refit_floor in 120 s
    python -m benchmarks.quality horizons --models FOLDER   tiger, the locks, the chain, and cheese at horizon 10,000
    python -m benchmarks.quality spanner                    the spanner against uniform exploration
    python -m benchmarks.quality exploration                chains with costs, and mazes, in 120 s

FOLDER holds NAME.pomdp files and reference.json: {NAME: {"window_floor": value, "refit_floor": value}}.
"""

from __future__ import annotations

import argparse
import json
import math
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from basecamp_dist.analysis.exact import observed_bound
from basecamp_dist.problems.models.builtin import chain, lock
from basecamp_dist.problems.models.pomdp.writer import format_pomdp
from benchmarks import generated
from benchmarks.commands import learn


@dataclass(frozen=True)
class Case:
    problem: str | Path
    flags: str
    floor: float = -math.inf
    seconds: float = math.inf
    gigabytes: float = math.inf


def floors(models: Path, key: str, seconds: int) -> Iterator[Case]:
    for name, reference in json.loads((models / "reference.json").read_text()).items():
        floor = -math.inf if reference[key] is None else reference[key]
        yield Case(models / f"{name}.pomdp", f"--horizon 100 --time-limit {seconds}", floor, seconds)


def horizons(scratch: Path) -> Iterator[Case]:
    long_lock = lock(1000, seed=1)
    sensor = long_lock.sensor.toarray().reshape(-1, 2, 2, 2)[0]
    moves = long_lock.moves.toarray().reshape(1000, 2, 2, 2)
    np.savez(scratch / "lock.npz", start=[1, 0], transition=moves, observation=sensor, reward=long_lock.mean_reward)
    (scratch / "chain.pomdp").write_text(format_pomdp(chain(seed=1)))
    yield Case("tiger", "--horizon 100", 18.95, 30)
    yield Case("lock", "--horizon 1000", 0.95, 30, 2)
    yield Case("lock", "--horizon 10000", 0.95, 900, 4)
    yield Case(scratch / "lock.npz", "", 0.95, 30, 2)
    yield Case("lock:actions=4", "--horizon 300", 0.95)
    yield Case("lock:accuracy=0.8", "--horizon 300", 0.95)
    yield Case("chain", "--horizon 100", 2.7, 120)
    yield Case(scratch / "chain.pomdp", "--horizon 100", 2.7, 120)


def spanner(models: Path | None) -> Iterator[Case]:
    """Both sides get the same iterations and batches."""
    pairs = [Case("lock", "--horizon 100 --iterations 1"), Case("chain", "--horizon 100 --iterations 16 --no-refit")]
    pairs += [Case(models / "hallway.pomdp", "--horizon 100 --iterations 14 --no-refit")] if models else []
    for case in pairs:
        yield case
        yield Case(case.problem, f"{case.flags} --no-spanner")


def exploration(scratch: Path) -> Iterator[Case]:
    """Each floor is 95% of the optimum for an agent that sees the state. On the chains, that is the optimum."""
    for name in ("chain_step_cost", "chain_fine", "maze30", "maze80", "maze150", "maze300"):
        model, horizon = generated.PROBLEMS[name]()
        (path := scratch / f"{name}.pomdp").write_text(format_pomdp(model))
        yield Case(path, f"--horizon {horizon} --time-limit 120", 0.95 * observed_bound(model, horizon, 1), 120)


def meets(case: Case, seed: int, flags: str) -> bool:
    done = learn(case.problem, f"{case.flags} --seed {seed} {flags}")
    met = done.value >= case.floor and done.seconds <= case.seconds and done.peak_bytes <= case.gigabytes * 1e9
    usage = done.metrics["usage"]
    idle = usage["idle_seconds"] / max(usage["available_seconds"], 1e-9)
    verdict = f"floor {case.floor:g} {'met' if met else 'MISSED'}, " if case.floor > -math.inf else ""
    print(f"{Path(case.problem).name} {case.flags} seed {seed}: {done}, {verdict}workers idle {idle:.0%}", flush=True)
    return met


def scales(model: Path, seed: int, flags: str) -> bool:
    """Ten times the horizon: the same reward a step, within 1%, for at most 12 times the time and memory."""
    short, long = (
        learn(model, f"--discount 1 --horizon {horizon} --seed {seed} {flags}") for horizon in (1000, 10_000)
    )
    reward, seconds = long.value / short.value / 10, long.seconds / short.seconds
    memory = long.peak_bytes / short.peak_bytes
    met = reward >= 0.99 and max(seconds, memory) <= 12
    ratios = f"reward a step x{reward:.4f}, time x{seconds:.2f}, memory x{memory:.2f}"
    print(f"{model.name} seed {seed}: {short} and {long}; {ratios}, {'met' if met else 'MISSED'}", flush=True)
    return met


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("suite", choices=["windows", "refit", "horizons", "spanner", "exploration"])
    parser.add_argument("--models", type=Path, metavar="FOLDER")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--only", nargs="+", metavar="NAME", help="only the problems with these names or file names")
    parser.add_argument("--flags", default="", help="more for `basecamp learn`, as in --flags=--no-refit")
    options = parser.parse_args()
    if options.suite in ("windows", "refit") and not options.models:
        parser.error("this suite needs --models")

    def wanted(problem: str | Path) -> bool:
        return not options.only or bool({Path(problem).name, Path(problem).stem} & set(options.only))

    with tempfile.TemporaryDirectory() as scratch:
        cases = {
            "windows": floors(options.models, "window_floor", 60),
            "refit": floors(options.models, "refit_floor", 120),
            "horizons": horizons(Path(scratch)),
            "spanner": spanner(options.models),
            "exploration": exploration(Path(scratch)),
        }[options.suite]
        chosen = [case for case in cases if wanted(case.problem)]
        met = [meets(case, seed, options.flags) for seed in options.seeds for case in chosen]
    if options.suite == "horizons" and options.models and wanted("cheese"):
        met += [scales(options.models / "cheese.pomdp", seed, options.flags) for seed in options.seeds]
    raise SystemExit(not (met and all(met)))


if __name__ == "__main__":
    main()
