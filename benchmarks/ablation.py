"""What a learner contributes: the default run on one core, and the same run without it.

    python -m benchmarks.ablation PROBLEM... --without trees [--time-limit 30] [--seeds 0] [--no-refit]

Both runs have the same time, so the learners that remain, the network among them, get the share of the missing one.
"""

from __future__ import annotations

import argparse
import tempfile
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from unittest.mock import patch

import basecamp_dist as bc
from basecamp_dist.learners import choice
from basecamp_dist.learners.network.imagination import Imagination
from basecamp_dist.learners.network.learner import Networks
from basecamp_dist.learners.reactive import Reactive
from basecamp_dist.learners.trees.learner import Trees
from basecamp_dist.learners.windows.pooled import Pooled
from basecamp_dist.loop.learner import Outcome, Review


def _without_learner(learner: type) -> AbstractContextManager[object]:
    return patch.object(choice, "LEARNERS", tuple(each for each in choice.LEARNERS if each is not learner))


def _without_improvement() -> AbstractContextManager[object]:
    review = Pooled.review

    def review_and_forget(self: Pooled, outcome: Outcome) -> Review:
        result = review(self, outcome)
        self.improving = None
        return result

    return patch.object(Pooled, "review", review_and_forget)


ABLATIONS: dict[str, Callable[[], AbstractContextManager[object]]] = {
    "nothing": nullcontext,
    "trees": partial(_without_learner, Trees),
    "reactive": partial(_without_learner, Reactive),
    "network": partial(_without_learner, Networks),
    "world_model": partial(_without_learner, Imagination),
    "improvement": _without_improvement,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("problems", nargs="+", metavar="PROBLEM")
    parser.add_argument("--without", nargs="*", choices=list(ABLATIONS), default=[])
    parser.add_argument("--time-limit", type=float, default=30)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    parser.add_argument("--no-refit", action="store_true")
    options = parser.parse_args()
    learn = partial(bc.learn, time_limit=options.time_limit, refit=not options.no_refit, workers=0)
    for problem in options.problems:
        for seed in options.seeds:
            found = []
            for name in ["nothing", *options.without]:
                with ABLATIONS[name](), tempfile.TemporaryDirectory() as folder:
                    result = learn(problem, seed=seed, out=folder)
                found.append(f"without {name} {result.value:.4g} ± {result.stderr:.2g} ({result.policy_kind})")
            print(f"{problem}, seed {seed}: {'; '.join(found)}", flush=True)


if __name__ == "__main__":
    main()
