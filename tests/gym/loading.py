"""Load an environment as its spaces declare it, without the opening trial."""

from basecamp_dist.problems.gym.problem import gym_problem
from basecamp_dist.problems.options import ProblemOptions


def untried_problem(source, **options):
    return gym_problem(source, ProblemOptions(**options), trial=False)
