"""Play a saved policy on a problem, to evaluate it or to export it as a graph."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from typing import Any

from basecamp_dist.loop.evaluation import Evaluation, default_episodes, measure
from basecamp_dist.loop.sampler import Sampler, Spent
from basecamp_dist.loop.settings import whole
from basecamp_dist.policy import Policy
from basecamp_dist.problems.gym.episode_length import MAX_STEPS
from basecamp_dist.problems.gym.seeding import skip_ahead, with_fresh_episodes
from basecamp_dist.problems.load import Source, load_problem
from basecamp_dist.problems.options import ProblemOptions
from basecamp_dist.problems.problem import Problem
from basecamp_dist.problems.symbols.vocabulary import unnamed
from basecamp_dist.run.cluster import IN_PROCESS, Placement, open_pool
from basecamp_dist.run.doubts import horizon_doubts, interval_doubts, simulator_doubts
from basecamp_dist.run.files import METRICS, RunFiles
from basecamp_dist.run.preparation import simulator_session
from storage.errors import InputError
from storage.run_folder import RunFolder
from workers.shape import Shape

log = logging.getLogger("basecamp_dist")


def evaluate_policy(
    policy: Policy,
    source: Source,
    options: ProblemOptions,
    placement: Placement,
    *,
    episodes: int | None,
    seed: int,
    progress: bool,
) -> Evaluation:
    """Estimate the policy's value on fresh episodes, and log any reason to doubt the estimate."""
    with simulator_session(progress) as (display, _):
        problem = problem_for(policy, source, options)
        with fresh_sampler(policy, problem, seed, placement) as sampler:
            display.waiting_for(sampler.pool.activity, "evaluating")
            episodes = episodes or default_episodes(sampler, policy.controller)
            measured = measure(sampler, policy.controller, episodes, "evaluate")
    failures = simulator_doubts(problem, options.guard, measured.evaluation, sampler.spent.observed, None)
    for warning in (*failures, *horizon_doubts(problem, measured), *interval_doubts(measured)):
        log.warning("warning: %s", warning)
    return measured.evaluation


def problem_for(policy: Policy, source: Source, options: ProblemOptions) -> Problem:
    """Load a problem with the policy's horizon and vocabulary, and with its discount unless `options` has one."""
    shape = replace(policy.shape, discount=options.discount_or(policy.discount))
    return load_problem(source, options.matching(shape, policy.vocabulary))


@contextmanager
def fresh_sampler(policy: Policy, problem: Problem, seed: int, placement: Placement) -> Iterator[Sampler]:
    """Yield a sampler of episodes that the policy has not learned from."""
    seed = whole("seed", seed, 0)
    _check_fit(policy, problem)
    problem = with_fresh_episodes(problem, MAX_STEPS)
    for warning in problem.warnings:
        log.warning("warning: %s", warning)
    if problem.one_copy:
        placement = IN_PROCESS
        if policy.run:
            skip_ahead(problem, RunFiles(RunFolder.open(policy.run)).read(METRICS)["steps"])
    with closing(problem.simulator), open_pool(problem.simulator, placement.workers, placement.address, None) as pool:
        yield Sampler(problem.simulator.shape, pool, seed, Spent(), drifts=problem.drifts, divisible=problem.divisible)


def _check_fit(policy: Policy, problem: Problem) -> None:
    """Raise InputError unless the problem has the policy's actions and observations, in the same order."""

    def sizes(shape: Shape, vocabulary: dict[str, Any]) -> str:
        kind = "a tabular model" if vocabulary["kind"] == "tabular" else "a simulator"
        return f"{kind} with {shape.describe_actions()} and {shape.observations - shape.terminates} observations"

    learned, given = sizes(policy.shape, policy.vocabulary), sizes(problem.simulator.shape, problem.vocabulary)
    if learned != given:
        raise InputError(f"the policy is for {learned}, but {problem.name} is {given}")
    for part in ("actions", "observations"):
        ours, theirs = unnamed(policy.vocabulary[part]), unnamed(problem.vocabulary[part])
        # Tabular names only matter where they show that the same things are numbered differently.
        reordered = isinstance(ours, list) and isinstance(theirs, list) and sorted(ours) == sorted(theirs)
        if ours != theirs and (reordered or isinstance(ours, dict)):
            raise InputError(f"{problem.name} does not number its {part} as the policy's problem did")
