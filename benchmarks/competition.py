"""The POMDP track of the 2014 International Probabilistic Planning Competition, without reading the models.

    python -m benchmarks.competition [--only Elevators ...] [--instances 1 5] [--time-limit 1080] [--flags=...]

The entrants read each model, and had 18 minutes for an instance. A score is 0 at the better of doing nothing and random
play, and 1 at the better entrant. Each policy is played back in pyRDDLGym's own environment.
"""

from __future__ import annotations

import argparse
from statistics import mean

from benchmarks.commands import learn, limit_flag
from benchmarks.simulators import play_back

# For each instance, the returns that score 0 and 1. They are means of 30 runs, from the results that the organisers
# published (ssanner/ssanner.github.io on GitHub).
REFERENCES = {
    "CrossingTraffic": {1: (-33.7, -4.23), 5: (-36.9, -19.67)},
    "Elevators": {1: (-47.13, -22.52), 5: (-98.33, -95.2)},
    "SkillTeaching": {1: (20.71, 57.54), 5: (-253.74, 20.72)},
    "Tamarisk": {1: (-643.96, -318.0), 5: (-1210.29, -883.12)},
}


def main() -> None:
    import pyRDDLGym

    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--only", nargs="+", choices=list(REFERENCES), default=list(REFERENCES))
    parser.add_argument("--instances", type=int, nargs="+", choices=[1, 5], default=[1, 5])
    parser.add_argument("--time-limit", type=float, default=18 * 60)
    parser.add_argument("--max-steps", type=int, help="in place of the time limit")
    parser.add_argument("--episodes", type=int, default=500, help="that are played back")
    parser.add_argument("--flags", default="", help="more for `basecamp learn`")
    options, scores = parser.parse_args(), []
    for name in options.only:
        for instance in options.instances:
            domain, (floor, entrant) = f"{name}_POMDP_ippc2014", REFERENCES[name][instance]
            flags = f"--env-arg instance={instance} {limit_flag(options)} {options.flags}"
            done = learn(f"rddl:{domain}", flags)
            totals = play_back(done.policy, pyRDDLGym.make(domain, str(instance)), options.episodes, seed=1)
            scores.append((totals.mean() - floor) / (entrant - floor))
            played = f"played back {totals.mean():.4g} ± {totals.std(ddof=1) / len(totals) ** 0.5:.2g}"
            print(
                f"{name} {instance}: {done} from {done.result['steps']:,} steps; {played}, against {entrant}; "
                f"score {scores[-1]:.2f}",
                flush=True,
            )
    print(f"mean score {mean(scores):.2f}")


if __name__ == "__main__":
    main()
