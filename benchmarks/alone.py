"""`basecamp` with a single learner: `python -m benchmarks.alone POLICY_KIND learn PROBLEM ...`."""

from __future__ import annotations

import sys
from unittest.mock import patch

from basecamp_dist.commands.app import app
from basecamp_dist.learners import choice
from basecamp_dist.learners.hidden_states.refit import HmmLearner
from basecamp_dist.learners.network.learner import Networks
from basecamp_dist.learners.trees.learner import Trees
from basecamp_dist.learners.windows.pooled import Pooled
from basecamp_dist.loop.scheduler import Scheduler

LEARNERS = {"network": Networks, "trees": Trees, "belief": HmmLearner, "window": Pooled}


def main() -> None:
    with patch.multiple(choice, LEARNERS=(LEARNERS[sys.argv[1]],), Scheduler=lambda count, method: Scheduler(count)):
        app(sys.argv[2:], prog_name="basecamp")


if __name__ == "__main__":
    main()
