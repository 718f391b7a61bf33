"""Compare two versions of the source at equal steps. Exits with status 1 if a run fails.

    python -m benchmarks.compare main . --models FOLDER     a commit against the working tree
    python -m benchmarks.compare . --only 'maze*' lock      one version alone
    python -m benchmarks.compare . --set module.NAME=0      a version against itself with another constant

Values are medians over the seeds. A share is a part of the way from random play to the reference: SARSOP for FOLDER's
models, the optimum for the lock and the chains, and QMDP, which can be beaten, for the other generated problems.
FOLDER holds NAME.pomdp files and reference.json: {NAME: {"random": value, "sarsop": value}}, at horizon 100.
Results are cached by content, so only what has changed is run again.
"""

from __future__ import annotations

import argparse
import ast
import contextlib
import json
import os
import subprocess
import sys
import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from fnmatch import fnmatch
from pathlib import Path
from statistics import mean, median
from typing import Any, NamedTuple

from basecamp_dist.problems.models.pomdp.writer import format_pomdp
from benchmarks import generated
from benchmarks.snapshots import digest, snapshot

WORKER = Path(__file__).with_name("compare_worker.py")
ONE_THREAD = {f"{library}_NUM_THREADS": "1" for library in ("OMP", "OPENBLAS", "MKL", "NUMBA")}
STEPS = {"lock": 2e7, "chain*": 3e7, "maze*": 2e7, "observable*": 3e6, "*": 8e6}  # by the first pattern that fits
CLEAR = 0.01  # the summary counts a smaller difference in shares as none


class Problem(NamedTuple):
    name: str
    source: str  # a built-in name or a path
    horizon: int
    random: float
    reference: float

    def share(self, value: float) -> float:
        return (value - self.random) / (self.reference - self.random)


class Outcome(NamedTuple):
    value: float
    steps: float
    seconds: float  # of CPU, without compiling


def suite(models: Path | None, patterns: Sequence[str], store: Path) -> Iterator[Problem]:
    known = json.loads((models / "reference.json").read_text()) if models else {}
    builtin = {"lock": 1, "chain": 3}  # the optimum; random play earns below 1e-12
    names = [*known, *builtin, *generated.PROBLEMS]
    if unknown := [pattern for pattern in patterns if not any(fnmatch(name, pattern) for name in names)]:
        raise SystemExit(f"no problem is called {', '.join(unknown)}; there are {', '.join(names)}")
    for name in (name for name in names if any(fnmatch(name, pattern) for pattern in patterns)):
        if models and name in known:
            path = (models / f"{name}.pomdp").resolve()
            yield Problem(name, str(path), 100, known[name]["random"], known[name]["sarsop"])
        elif name in builtin:
            yield Problem(name, name, 100, 0, builtin[name])
        else:
            yield _written(name, store / digest(Path(generated.__file__).read_text()))


def _written(name: str, folder: Path) -> Problem:
    path, facts = folder / f"{name}.pomdp", folder / f"{name}.json"
    if not facts.exists():
        problem = generated.PROBLEMS[name]()
        reference = generated.reference(problem)
        _write(path, format_pomdp(problem.model))
        _write(facts, json.dumps([problem.horizon, reference.random, reference.qmdp]))
    return Problem(name, str(path), *json.loads(facts.read_text()))


def _write(path: Path, text: str) -> None:
    """All or nothing, since commands may share a cache."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_suffix(f".{os.getpid()}-{threading.get_ident()}")
    draft.write_text(text)
    draft.replace(path)


class Runner:
    """Runs what the cache lacks. Each thread that calls keeps one process for each snapshot."""

    def __init__(self, store: Path) -> None:
        self._store = store
        self._processes: dict[tuple[int, Path], subprocess.Popen[str]] = {}

    def outcome(self, tree: Path, problem: Problem, options: dict[str, Any]) -> Outcome | None:
        """None if the run failed. Its process has then printed why."""
        content = problem.source if problem.source == problem.name else Path(problem.source).read_text("latin-1")
        path = self._store / f"{digest(tree.name, content, options, WORKER.read_text())}.json"
        if not path.exists():
            if not (answer := self._ask(tree, json.dumps({"problem": problem.source, "options": options}))):
                return None
            _write(path, answer)
        return Outcome(**json.loads(path.read_text()))

    def _ask(self, tree: Path, request: str) -> str:
        key, pipe = (threading.get_ident(), tree), subprocess.PIPE
        if key not in self._processes:
            command, env = [sys.executable, "-P", str(WORKER)], os.environ | ONE_THREAD | {"PYTHONPATH": str(tree)}
            self._processes[key] = subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True, cwd=tree, env=env)
        process, answer = self._processes[key], ""
        assert process.stdin and process.stdout
        with contextlib.suppress(BrokenPipeError):
            print(request, file=process.stdin, flush=True)
            answer = process.stdout.readline()
        if not answer:
            self._processes.pop(key).wait()
        return answer

    def close(self) -> None:
        for process in list(self._processes.values()):
            process.kill()
            process.wait()


class Row(NamedTuple):
    problem: Problem
    sides: list[list[Outcome]]  # [sides][seeds]

    @property
    def medians(self) -> list[Outcome]:
        return [Outcome(*map(median, zip(*side, strict=True))) for side in self.sides]

    @property
    def shares(self) -> list[float]:
        return [self.problem.share(each.value) for each in self.medians]

    @property
    def gain(self) -> float:
        return self.shares[-1] - self.shares[0]

    def __str__(self) -> str:
        line = f"{self.problem.name:20}{self.problem.reference:11.6g}"
        for side, (value, steps, seconds), share in zip(self.sides, self.medians, self.shares, strict=True):
            shares = [self.problem.share(each.value) for each in side]
            line += f" |{value:11.6g}{share:8.1%}{max(shares) - min(shares):8.1%}{steps:9.2g}{seconds:7.1f}"
        return line + f" |{self.gain:+8.1%}" * (len(self.sides) > 1)


def heading(sides: int) -> str:
    columns = "".join(f" |{side:>11}{'share':>8}{'range':>8}{'steps':>9}{'CPU s':>7}" for side in "AB"[:sides])
    return f"{'problem':20}{'reference':>11}{columns}" + f" |{'B - A':>8}" * (sides > 1)


def summary(rows: Sequence[Row]) -> Iterator[str]:
    for side in range(len(rows[0].sides)):
        share, seconds = mean(row.shares[side] for row in rows), sum(row.medians[side].seconds for row in rows)
        yield f"{'AB'[side]}: mean share {share:.1%}, {seconds:.0f} s of CPU a seed"
    if len(rows[0].sides) > 1:
        gains = [row.gain for row in rows]
        yield f"B - A: mean {mean(gains):+.1%}, median {median(gains):+.1%}"
        for word, sign in (("better", 1), ("worse", -1)):
            names = [row.problem.name for row in rows if sign * row.gain > CLEAR]
            yield f"B is {word} by over {CLEAR:.0%} on {len(names)} of {len(rows)}: {', '.join(names) or 'none'}"


def _keyword(text: str) -> tuple[str, Any]:
    name, value = text.split("=", 1)
    try:
        return name, ast.literal_eval(value)
    except (ValueError, SyntaxError):
        return name, value


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    add = parser.add_argument
    add("a", metavar="A", help="a commit, or a folder such as .")
    add("b", metavar="B", nargs="?")
    add("--models", type=Path, metavar="FOLDER")
    add("--only", nargs="+", default=["*"], metavar="NAME", help="names of problems, or patterns")
    add("--seeds", type=int, nargs="+", default=[0, 1, 2])
    add("--scale", type=float, default=1, help="multiplies each problem's steps")
    add("--option", type=_keyword, action="append", default=[], metavar="KEY=VALUE", help="for `learn`, on both sides")
    add("--set", action="append", default=[], metavar="MODULE.NAME=VALUE", help="changes a constant of side B")
    add("--jobs", type=int, default=os.cpu_count())
    add("--cache", type=Path, default=Path.home() / ".cache" / "basecamp-compare", metavar="FOLDER")
    return parser.parse_args()


def main() -> None:
    asked = _arguments()
    cache = asked.cache.resolve()
    problems = list(suite(asked.models, asked.only, cache / "problems"))
    trees = [snapshot(asked.a, [], cache / "trees")]
    if asked.b or asked.set:
        trees.append(snapshot(asked.b or asked.a, asked.set, cache / "trees"))

    def options(problem: Problem, seed: int) -> dict[str, Any]:
        steps = next(steps for pattern, steps in STEPS.items() if fnmatch(problem.name, pattern))
        return {"horizon": problem.horizon, "max_steps": round(steps * asked.scale), "seed": seed} | dict(asked.option)

    runner, pool, rows = Runner(cache / "results"), ThreadPoolExecutor(asked.jobs), []
    try:
        runs = {
            (problem, seed, tree): pool.submit(runner.outcome, tree, problem, options(problem, seed))
            for problem in problems
            for seed in asked.seeds
            for tree in dict.fromkeys(trees)
        }
        print(heading(len(trees)), flush=True)
        for problem in problems:
            sides = [[done for seed in asked.seeds if (done := runs[problem, seed, tree].result())] for tree in trees]
            if failed := [name for name, side in zip("AB", sides, strict=False) if len(side) < len(asked.seeds)]:
                print(f"{problem.name:20}FAILED on {' and '.join(failed)}", flush=True)
            else:
                rows.append(Row(problem, sides))
                print(rows[-1], flush=True)
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
        runner.close()
    if rows:
        print("", *summary(rows), sep="\n")
    raise SystemExit(len(rows) < len(problems))


if __name__ == "__main__":
    main()
