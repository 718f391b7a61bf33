"""The work that `basecamp inspect` and `basecamp_dist.inspect` share."""

from __future__ import annotations

from contextlib import closing

from basecamp_dist.analysis.inspection import Inspection, inspect_problem
from basecamp_dist.problems.gym.episode_length import MAX_STEPS, with_true_length
from basecamp_dist.problems.load import Source, load_problem
from basecamp_dist.problems.options import ProblemOptions


def load_and_inspect(source: Source, options: ProblemOptions, alpha: float, beta: float) -> Inspection:
    """Load the problem, find its episode length if it declares none, and analyse it."""
    problem = load_problem(source, options)
    with closing(problem.simulator):
        return inspect_problem(with_true_length(problem, options.horizon, MAX_STEPS), alpha, beta)
