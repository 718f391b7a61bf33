"""A job on three hosts with a real network between them: what delay costs, and what faults do.

    python -m benchmarks.real_hosts [--only NAME...] [--learn "PROBLEM FLAG..."]

Each scenario has a new cluster, and is submitted with `ray job submit` to a run folder on S3. It needs what
`benchmarks.hosts` does. The status is 1 unless all scenarios end with the same policy and value as the first.
"""

from __future__ import annotations

import argparse
import json
import re
import tempfile
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

from benchmarks.hosts import BUCKET, HEAD, Cluster, ended
from benchmarks.soak import outcome

# The simulator waits, so that six workers fit on two cores. Its steps are declared quick, so that the network trains on
# real episodes, whose many small batches are the hardest case for a slow link.
LEARN = "benchmarks.slow:hoist --max-steps 150000 --step-seconds 0.0001"
CPUS = 2  # Of each host.
FAULT_ITERATION = 3  # A fault strikes once this iteration has ended.
CUT_SECONDS = 60


class Scenario(NamedTuple):
    delay_ms: float = 0  # Of a round trip between two hosts.
    fault: Callable[[Cluster, str], object] | None = None  # It is given the address of a node other than the head.


def _cut_off(cluster: Cluster, address: str) -> None:
    cluster.network.cut(address)
    time.sleep(CUT_SECONDS)
    cluster.network.cut(address, off=False)


SCENARIOS = {
    "undisturbed": Scenario(),
    "1ms": Scenario(delay_ms=1),
    "20ms": Scenario(delay_ms=20),
    "killed": Scenario(fault=lambda cluster, address: cluster.nodes[address].close()),
    "frozen": Scenario(fault=lambda cluster, address: cluster.nodes[address].freeze()),
    "cut_off": Scenario(fault=_cut_off),
    "added": Scenario(fault=lambda cluster, address: cluster.add_node()),
}
_ROUND_TRIP = f"""
import socket, statistics, time
def once():
    began = time.perf_counter()
    socket.create_connection(({HEAD!r}, 6379)).close()
    return time.perf_counter() - began
print(1000 * statistics.median(once() for _ in range(21)))
"""


class Played(NamedTuple):
    outcome: dict[str, Any]
    seconds: float  # From the end of the first iteration, so that starting the workers is left out.
    round_trip_ms: float
    bytes_a_step: float
    news: list[str]  # What progress said about nodes after the fault.


def play(scenario: Scenario, learn: list[str]) -> Played:
    with ExitStack() as stack:
        home = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        cluster = Cluster(stack, home, CPUS, scenario.delay_ms)
        victim, _ = cluster.add_node(), cluster.add_node()
        round_trip = float(cluster.nodes[victim].run("python", "-c", _ROUND_TRIP)[0])
        job, lines = cluster.submit(*learn, "--out", f"s3://{BUCKET}/run"), list[str]()
        fault = threading.Thread(target=scenario.fault, args=(cluster, victim))
        for line in job.stdout or ():
            lines.append(line.rstrip())
            if re.match(rf"iteration +{FAULT_ITERATION} ", line):
                fault.start()
                lines.clear()
        if job.wait():
            print(*lines, sep="\n")
        ended(job)
        fault.join()
        sent = cluster.network.bytes_sent()
        cluster.download("run", home)
        metrics, found = json.loads((home / "metrics.json").read_text()), outcome(home)
    seconds = metrics["seconds"] - metrics["iterations"][0]["seconds"]
    return Played(found, seconds, round_trip, sent / found["steps"], [line for line in lines if " node " in line])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--only", nargs="+", choices=list(SCENARIOS), default=list(SCENARIOS))
    parser.add_argument("--learn", default=LEARN, help="the arguments of `basecamp learn`")
    options, played = parser.parse_args(), list[Played]()
    for name in options.only:
        played.append(done := play(SCENARIOS[name], options.learn.split()))
        verdict = "identical" if done.outcome == played[0].outcome else "DIFFERENT"
        print(
            f"{name}: {done.seconds:.0f} s, {done.seconds / played[0].seconds - 1:+.0%}; a round trip of "
            f"{done.round_trip_ms:.1f} ms; {done.bytes_a_step:.0f} bytes a step; "
            f"the value {done.outcome['value']:.6g}, {verdict}",
            *(f"  {line}" for line in done.news),
            sep="\n",
            flush=True,
        )
    raise SystemExit(any(each.outcome != played[0].outcome for each in played))


if __name__ == "__main__":
    main()
