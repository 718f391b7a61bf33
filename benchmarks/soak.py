"""Kill a driver again and again, resume it each time, and compare what it ends with to an undisturbed run.

python -m benchmarks.soak [--kills 50] [--seed 0] [--ray-share 0.1] [--workers 2]

On Ray, one of the driver's workers is killed every second or so too.
"""

from __future__ import annotations

import argparse
import itertools
import json
import random
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil

CASES = {
    "paper": "lock --horizon 20 --method paper --window 3 --episodes 200000 --min-count 10 --iterations 4",
    "layered": "lock --horizon 100 --method layered --max-steps 2e8",
    "pooled": "chain:length=6 --horizon 40 --no-refit --max-steps 1e8",
    "refit": "tiger --horizon 30 --max-steps 1e8",
    "branching": "lock --horizon 300 --iterations 2",
    "slices": "benchmarks.slow:evidence --env-arg seconds=0.0002 --max-steps 100000 --step-seconds 0.0002",
}
WORKERS = ("ray::Rollout", "ray::IDLE", "ray::basecamp")  # not Ray's agents, whose death is that of the node
BLOWS = {"SIGKILL": 5, "SIGKILL in a checkpoint": 3, "SIGTERM": 1, "SIGINT": 1}  # and how often each is dealt

# The command line, with checkpoints so frequent that kills reach many different ones. Its first argument is the
# checkpoint in which to die: half of that one's bytes are on the disk.
DRIVER = """
import os, sys
from basecamp_dist.run import checkpoints
from basecamp_dist.__main__ import main

checkpoints.MIN_INTERVAL, checkpoints.TIME_SHARE, left = 0.05, 0.3, int(sys.argv.pop(1))

def watch(event, arguments):
    global left
    if event == "os.rename" and "/checkpoints/" in str(arguments[1]) and not (left := left - 1):
        os.truncate(arguments[0], os.path.getsize(arguments[0]) // 2)
        os.kill(os.getpid(), 9)

sys.addaudithook(watch)
main()
"""


def outcome(run: Path) -> dict[str, Any]:
    """What must not depend on how a run got to its end."""
    result = json.loads((run / "result.json").read_text())
    return {key: result[key] for key in ("value", "stderr", "steps")} | {"policy": (run / "policy.zip").read_bytes()}


def launch(learn: Sequence[str], run: Path, workers: int, die_in_checkpoint: int = 0) -> subprocess.Popen[str]:
    """Resume the run if it has begun."""
    command = ["resume", str(run)] if (run / "run.json").exists() else ["learn", *learn, "--out", str(run)]
    return subprocess.Popen(
        [sys.executable, "-c", DRIVER, str(die_in_checkpoint), *command, "--workers", str(workers)],
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
    )


def finish(learn: Sequence[str], run: Path, workers: int) -> dict[str, Any]:
    driver = launch(learn, run, workers)
    errors = driver.communicate()[1]
    if driver.returncode:
        raise RuntimeError(f"the driver failed with status {driver.returncode}:\n{errors}")
    return outcome(run)


def kill_workers(driver: subprocess.Popen[str], dealt: Counter[str]) -> None:
    """Until the driver ends. Only its own descendants are touched."""
    while driver.poll() is None:
        time.sleep(random.uniform(0.5, 2))
        with suppress(psutil.Error, IndexError):
            own = psutil.Process(driver.pid).children(recursive=True)
            random.choice([each for each in own if each.name().startswith(WORKERS)]).kill()
            dealt["workers"] += 1


def strike(
    learn: Sequence[str], run: Path, workers: int, blow: str, draw: random.Random, span: float, others: Counter[str]
) -> bool:
    """Run until the blow, which comes within `span` seconds of the start of work. False if the run ended first."""
    in_checkpoint = blow.endswith("checkpoint")
    driver = launch(learn, run, workers, draw.randint(2, 5) if in_checkpoint else 0)
    assert driver.stderr
    threading.Thread(target=kill_workers, args=(driver, others), daemon=True).start()
    if not in_checkpoint:
        driver.stderr.readline()
        with suppress(subprocess.TimeoutExpired):
            driver.wait(draw.uniform(0, span))
        driver.send_signal(signal.Signals[blow])
    errors = driver.communicate()[1]
    if (run / "result.json").exists():
        return False
    if driver.returncode != (-signal.SIGKILL if blow.startswith("SIGKILL") else 130):
        raise RuntimeError(f"after {blow}, the driver ended with status {driver.returncode}:\n{errors}")
    return True


def soak(kills: int, seed: int, ray_share: float, most: int, folder: Path) -> bool:
    draw, dealt, runs, wrong = random.Random(seed), Counter[str](), 0, 0
    references, spans, others = {}, {}, Counter[str]()
    for name in itertools.cycle(CASES):
        if dealt.total() >= kills:
            break
        learn = CASES[name].split()
        if name not in references:
            began = time.monotonic()
            references[name] = finish(learn, folder / name, 0)
            spans[name] = (time.monotonic() - began) / 10
        runs, before = runs + 1, dealt.total()
        run = folder / f"{name}-{runs}"
        while dealt.total() < min(kills, before + -(-kills // len(CASES))):
            workers = draw.choice([max(most // 2, 1), most]) if draw.random() < ray_share else 0
            blow = draw.choices(list(BLOWS), list(BLOWS.values()))[0]
            if not strike(
                learn, run, workers, blow, draw, spans[name] * 3 + (4 + 1.5 * workers) * bool(workers), others
            ):
                break
            dealt[blow + (" on Ray" if workers else "")] += 1
        same = finish(learn, run, 0) == references[name]
        wrong += not same
        print(f"{name:8} {dealt.total() - before} kills: {'identical' if same else 'DIFFERENT'}", flush=True)
    print(f"{dealt.total()} kills over {runs} runs, of which {wrong} ended differently")
    print(", ".join(f"{blow}: {count}" for blow, count in sorted((dealt + others).items())))
    return not wrong


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--kills", type=int, default=50)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--ray-share", type=float, default=0.1, help="of the drivers, those that run on a local Ray")
    parser.add_argument("--workers", type=int, default=2, help="the most on that Ray")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        sys.exit(0 if soak(options.kills, options.seed, options.ray_share, options.workers, Path(folder)) else 1)


if __name__ == "__main__":
    main()
