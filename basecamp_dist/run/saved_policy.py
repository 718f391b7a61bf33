"""Play a saved policy or a rule on a problem, to evaluate it or to export it as a graph."""

from __future__ import annotations

import logging
import math
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace

from basecamp_dist.loop.evaluation import MAX_LISTED, Request, default_episodes, measure
from basecamp_dist.loop.sampler import Sampler, Spent
from basecamp_dist.loop.settings import whole
from basecamp_dist.policy import Policy
from basecamp_dist.problems.gym.episode_length import MAX_STEPS, with_true_length
from basecamp_dist.problems.gym.seeding import skip_ahead, with_fresh_episodes
from basecamp_dist.problems.load import Source, load_problem
from basecamp_dist.problems.options import ProblemOptions
from basecamp_dist.problems.problem import Problem
from basecamp_dist.result import Evaluation, evaluation_of
from basecamp_dist.run.cluster import IN_PROCESS, Placement, open_pool
from basecamp_dist.run.doubts import horizon_doubts, interval_doubts, simulator_doubts
from basecamp_dist.run.episode_file import write_episodes
from basecamp_dist.run.files import METRICS, RunFiles
from basecamp_dist.run.preparation import simulator_session
from basecamp_dist.run.rules import Rule, check_fit
from basecamp_dist.run.trying_out import played_singly, try_out
from storage.run_folder import RunFolder

log = logging.getLogger("basecamp_dist")


@dataclass(frozen=True)
class Assessment:
    """What `basecamp evaluate` is asked for."""

    subject: Rule
    against: Rule | None
    episodes: int | None
    seed: int
    tracked: tuple[str, ...]
    out: str | None

    def carry_out(self, source: Source, options: ProblemOptions, placement: Placement, progress: bool) -> Evaluation:
        """Estimate the subject's value on fresh episodes, and log any reason to doubt the estimate."""
        policies = [rule.policy for rule in (self.subject, self.against) if rule and rule.policy]
        with simulator_session(progress) as (display, cleanup):
            problem = problem_for(policies[0], source, options) if policies else _own_problem(source, options)
            cleanup.callback(problem.simulator.close)
            for flag, given in {"--against": self.against, "--track": self.tracked, "--out": self.out}.items():
                problem = played_singly(problem, flag) if given else problem
            problem = problem if self.subject.policy else played_singly(problem, "a rule")
            controller = self.subject.controller(problem)
            rule = None
            if self.against:
                rule = controller if self.against is self.subject else self.against.controller(problem)
            if self.tracked:
                try_out(problem, [controller, *([rule] if rule else [])], self.tracked, MAX_STEPS, math.inf)
            request = Request(rule, self.tracked, math.inf if self.out else MAX_LISTED)
            with fresh_sampler(policies[0] if policies else None, problem, self.seed, placement) as sampler:
                display.waiting_for(sampler.pool.activity, "evaluating")
                display.news = sampler.pool.news
                episodes = self.episodes or default_episodes(sampler, controller, rule)
                measured = measure(sampler, controller, episodes, "evaluate", request=request)
        failures = simulator_doubts(problem, options.guard, measured.evaluation, sampler.spent.observed, None)
        horizons = horizon_doubts(problem, measured, policies, options.horizon is not None)
        for warning in (*failures, *horizons, *interval_doubts(measured)):
            log.warning("warning: %s", warning)
        if self.out:
            write_episodes(self.out, problem, measured, self.tracked)
        return evaluation_of(measured, self.tracked)


def problem_for(policy: Policy, source: Source, options: ProblemOptions) -> Problem:
    """Load a problem with the policy's vocabulary, and with its horizon and discount unless `options` has others."""
    shape = replace(
        policy.shape, horizon=options.horizon or policy.horizon, discount=options.discount_or(policy.discount)
    )
    problem = load_problem(source, options.matching(shape, policy.vocabulary))
    check_fit(policy, problem)
    return problem.as_ongoing(policy.ongoing)


def _own_problem(source: Source, options: ProblemOptions) -> Problem:
    return with_true_length(load_problem(source, options), options.horizon, MAX_STEPS)


@contextmanager
def fresh_sampler(policy: Policy | None, problem: Problem, seed: int, placement: Placement) -> Iterator[Sampler]:
    """Yield a sampler of episodes that the policy has not learned from."""
    seed = whole("seed", seed, 0)
    problem = with_fresh_episodes(problem, MAX_STEPS)
    for warning in problem.warnings:
        log.warning("warning: %s", warning)
    if problem.one_copy:
        placement = IN_PROCESS
        if policy and policy.run:
            skip_ahead(problem, RunFiles(RunFolder.open(policy.run)).read(METRICS)["steps"])
    with closing(problem.simulator), open_pool(problem.simulator, placement.workers, placement.address, None) as pool:
        yield Sampler(problem.simulator.shape, pool, seed, Spent(), drifts=problem.drifts, divisible=problem.divisible)
