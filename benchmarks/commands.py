"""Whole `basecamp learn` commands, timed and watched from outside."""

from __future__ import annotations

import argparse
import contextlib
import json
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psutil

import basecamp_dist as bc


@dataclass(frozen=True)
class Finished:
    result: dict[str, Any]
    metrics: dict[str, Any]
    seconds: float  # wall time, start-up included
    peak_bytes: int  # of all its processes together, with shared pages counted once (Linux's PSS)
    policy: bc.Policy

    @property
    def value(self) -> float:
        return float(self.result["value"])

    def __str__(self) -> str:
        cost = f"{self.seconds:.0f} s, {self.peak_bytes / 1e9:.2f} GB"
        return f"{self.value:.5g} ± {self.result['stderr']:.2g} ({self.result['policy_kind']}, {cost})"


def learn(problem: str | Path, flags: str) -> Finished:
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "basecamp_dist", "learn", str(problem), *flags.split()]
        began, peak = time.perf_counter(), 0
        with psutil.Popen([*command, "--json", "--quiet", "--out", folder], stdout=subprocess.PIPE) as process:
            while True:
                with contextlib.suppress(subprocess.TimeoutExpired):
                    output, _ = process.communicate(timeout=2)
                    break
                peak = max(peak, _memory(process))
        if process.returncode:
            raise SystemExit(f"failed: {' '.join(command)}")
        seconds = time.perf_counter() - began
        metrics = json.loads(Path(folder, "metrics.json").read_text())
        return Finished(json.loads(output), metrics, seconds, peak, bc.load_policy(folder))


def _memory(process: psutil.Process) -> int:
    total = 0
    with contextlib.suppress(psutil.Error):
        for each in [process, *process.children(recursive=True)]:
            with contextlib.suppress(psutil.Error):
                memory = each.memory_full_info()
                total += getattr(memory, "pss", memory.rss)
    return total


def limit_flag(options: argparse.Namespace) -> str:
    return f"--max-steps {options.max_steps}" if options.max_steps else f"--time-limit {options.time_limit}"
