"""The Python API. The commands are thin wrappers around it."""

from __future__ import annotations

import logging
import math
import time
from collections.abc import Collection, Mapping
from contextvars import ContextVar
from dataclasses import replace
from typing import Any, cast

from basecamp_dist.interrupts import plain_interrupts
from basecamp_dist.learners.choice import choose_learners
from basecamp_dist.loop.settings import Settings, between, whole
from basecamp_dist.problems.load import Source
from basecamp_dist.problems.names import printable
from basecamp_dist.problems.options import ProblemOptions
from basecamp_dist.problems.problem import Senses
from basecamp_dist.result import Evaluation, Result
from basecamp_dist.run.cluster import Placement, auto_width
from basecamp_dist.run.episode_file import ENDINGS
from basecamp_dist.run.execution import Run
from basecamp_dist.run.files import METRICS, RunFiles, default_location
from basecamp_dist.run.preparation import guard_for, prepare_problem, reload_problem, simulator_session
from basecamp_dist.run.rules import Rule, RuleSource, load_rule
from basecamp_dist.run.saved_policy import Assessment
from basecamp_dist.run.step_cost import for_more_budget, with_worker_pairs
from basecamp_dist.run.time_limit import TimeLimit
from storage.errors import InputError
from storage.files import Location, checked_output
from storage.run_folder import RunFolder

log = logging.getLogger("basecamp_dist")


# The command line sets this to the time at which it started, so that a time limit covers the imports too.
command_began: ContextVar[float] = ContextVar("command_began")


@plain_interrupts()
def learn(
    problem: Source,
    *,
    horizon: int | None = None,
    discount: float | None = None,
    out: Location | None = None,
    seed: int = 0,
    method: str = "auto",
    refit: bool = True,
    spanner: bool = True,
    window: int | None = None,
    episodes: int | None = None,
    min_count: int | None = None,
    iterations: int | None = None,
    alpha: float | None = None,
    beta: float = 0.05,
    max_steps: int | None = None,
    time_limit: float | None = None,
    step_seconds: float | None = None,
    workers: int | None = None,
    address: str | None = None,
    keep_shards: bool = False,
    env_kwargs: Mapping[str, Any] | None = None,
    bins: int | str | None = None,
    time_varying: bool = False,
    see_rewards: bool = False,
    masks: bool = False,
    max_active: int | None = None,
    width: int | str = 1,
    failure_reward: float | None = None,
    step_timeout: float | None = None,
    rule: RuleSource | None = None,
    track: Collection[str] | None = None,
    ongoing: bool = False,
    progress: bool = False,
) -> Result:
    """Learn a policy and save the run in `out`, by default a new folder under runs/.

    `problem` is a name or path as on the command line, a `TabularModel`, a `Simulator`, or a function that makes one
    of those or a Gymnasium environment. `rule` is a name or path as on the command line, a `Policy`, a function from
    an observation to an action, or a class or an object with an agent's `reset` and `step`.

    The options are those of the command `basecamp learn`, whose --help describes them. If the caller has already
    started Ray, the run uses it and leaves it running.

    Raises InputError for a bad request, and RunError if the run cannot go on.
    """
    began, placement = command_began.get(time.time()), Placement.checked(workers, address)
    settings = Settings(
        method=method,
        seed=seed,
        refit=bool(refit),
        spanner=bool(spanner),
        window=window,
        episodes=episodes,
        min_count=min_count,
        iterations=iterations,
        alpha=alpha,
        beta=beta,
        max_steps=max_steps,
        time_limit=time_limit,
        step_seconds=step_seconds,
        keep_shards=bool(keep_shards),
        horizon_given=horizon is not None,
        width=auto_width(placement) if width == "auto" else cast(int, width),
        failure_reward=failure_reward,
        step_timeout=step_timeout,
        step_seconds_given=step_seconds is not None,
        track=cast(tuple[str, ...], track),
    )
    limit, guard = TimeLimit(began, settings.time_limit or math.inf), guard_for(settings, placement)
    limit.impose(guard, on_ray=False)
    options = ProblemOptions(
        horizon=horizon,
        discount=discount,
        env_kwargs=env_kwargs,
        bins=bins,
        time_varying=time_varying,
        ongoing=bool(ongoing),
        senses=_senses(see_rewards, masks, max_active),
        guard=guard,
    )
    with simulator_session(progress) as (display, cleanup):
        found = None if rule is None else load_rule(rule)
        loaded, settings = prepare_problem(
            problem, options, _with_rule(settings, found), found, limit, display, cleanup
        )
        settings = with_worker_pairs(settings, placement)
        _, reason = choose_learners(loaded.simulator.shape, settings)
        files = RunFiles(RunFolder.create(default_location(loaded.name) if out is None else out))
        with files.folder.claim():
            files.begin(loaded, settings, found, reason)
            return Run(files, loaded, settings, found, display, began, guard).finish(placement)


def _senses(see_rewards: bool, masks: bool, max_active: int | None) -> Senses:
    limit = None if max_active is None else whole("max_active", max_active, 1)
    return Senses(bool(see_rewards), bool(masks), max_active=limit)


def _with_rule(settings: Settings, rule: Rule | None) -> Settings:
    return replace(settings, rule=rule.name, rule_source=rule.source) if rule else settings


@plain_interrupts()
def resume(
    run: Location,
    *,
    workers: int | None = None,
    address: str | None = None,
    problem: Source | None = None,
    env_kwargs: Mapping[str, Any] | None = None,
    bins: int | str | None = None,
    failure_reward: float | None = None,
    step_timeout: float | None = None,
    time_limit: float | None = None,
    max_steps: int | None = None,
    rule: RuleSource | None = None,
    progress: bool = False,
) -> Result:
    """Continue an interrupted run, or give a run more budget.

    Without `time_limit` and `max_steps`, the result is the same as if the run had not been interrupted, and a finished
    run just returns its result. With either, the run goes on for that much more, finished or not.

    Pass `problem`, with its `env_kwargs` and `bins`, only if the function that makes the simulator cannot be imported
    by name, as with a lambda. The same holds for `rule`. `failure_reward` and `step_timeout`, if given, replace the
    saved settings for the rest of the run.
    """
    began, placement = command_began.get(time.time()), Placement.checked(workers, address)
    files, gives_more = RunFiles(RunFolder.open(run)), time_limit is not None or max_steps is not None
    if rule is not None and not gives_more and (files.final_result() or files.settings().rule is None):
        raise InputError(
            "the run is finished or began without a rule, so --rule needs more budget: add --time-limit or "
            "--max-steps. `basecamp evaluate --against` compares its policy with a rule"
        )
    if not gives_more and (result := files.final_result()):
        return result
    given: dict[str, Any] = {"failure_reward": failure_reward, "step_timeout": step_timeout}
    with files.folder.claim(), simulator_session(progress) as (display, cleanup):
        finished, earlier = files.final_result(), files.settings()
        if finished and not gives_more:  # Another process finished the run while this one waited for the folder.
            return finished
        settings = replace(earlier, **{name: value for name, value in given.items() if value is not None})
        if gives_more:
            settings = replace(settings, time_limit=time_limit, max_steps=max_steps, extensions=earlier.extensions + 1)
            settings = for_more_budget(
                settings, earlier, files.read(METRICS)["steps"] if files.folder.exists(METRICS) else 0
            )
        limit, guard = TimeLimit(began, settings.time_limit or math.inf), guard_for(settings, placement)
        limit.impose(guard, on_ray=False)
        found = files.rule() if rule is None else load_rule(rule)
        options, settings = ProblemOptions(env_kwargs=env_kwargs, bins=bins, guard=guard), _with_rule(settings, found)
        if found and rule is not None and (found.policy or found.name != earlier.rule):
            settings = replace(settings, rule_since=settings.extensions) if gives_more else settings
            log.warning(
                "the rule is now %s%s", found.name, f", in place of {printable(earlier.rule)}" if earlier.rule else ""
            )
        loaded, settings = reload_problem(files, problem, options, settings, found, limit, cleanup)
        settings = with_worker_pairs(settings, placement) if gives_more else settings
        if finished:
            files.keep_earlier(finished)
        if rule is not None:
            files.save_rule(found)
        if settings != earlier:
            files.change_settings(settings)
        return Run(files, loaded, settings, found, display, began, guard).finish(placement)


@plain_interrupts()
def evaluate(
    policy: RuleSource,
    problem: Source,
    *,
    episodes: int | None = None,
    seed: int = 0,
    discount: float | None = None,
    workers: int | None = 0,
    address: str | None = None,
    env_kwargs: Mapping[str, Any] | None = None,
    bins: int | str | None = None,
    failure_reward: float | None = None,
    step_timeout: float | None = None,
    against: RuleSource | None = None,
    track: Collection[str] | None = None,
    out: Location | None = None,
    horizon: int | None = None,
    see_rewards: bool = False,
    masks: bool = False,
    max_active: int | None = None,
    progress: bool = False,
) -> Evaluation:
    """Estimate the value of a policy or a rule on a problem by simulating episodes, and its gain `against` another.

    Both are given as the `rule` of `learn` is. If one is a saved policy, the problem is read as in learning it, so
    `see_rewards`, `masks` and `max_active` matter only to Python rules. Its horizon and its discount are the defaults.
    """
    settings = Settings(failure_reward=failure_reward, step_timeout=step_timeout, track=cast(tuple[str, ...], track))
    placement = Placement.for_evaluation(workers, address)
    options = ProblemOptions(
        horizon=horizon,
        discount=discount,
        env_kwargs=env_kwargs,
        bins=bins,
        senses=_senses(see_rewards, masks, max_active),
        guard=guard_for(settings, placement),
    )
    episodes, subject = None if episodes is None else whole("episodes", episodes, 2), load_rule(policy)
    other = None if against is None else subject if against == policy else load_rule(against, "against")
    assessment = Assessment(
        subject, other, episodes, seed, settings.track, None if out is None else checked_output(out, ENDINGS)
    )
    return assessment.carry_out(problem, options, placement, progress)


def inspect(
    problem: Source,
    *,
    horizon: int | None = None,
    discount: float | None = None,
    alpha: float = 0.1,
    beta: float = 0.05,
    env_kwargs: Mapping[str, Any] | None = None,
    bins: int | str | None = None,
) -> dict[str, Any]:
    """Return a problem's sizes, value bounds and observability, as the JSON of `basecamp inspect`."""
    from basecamp_dist.run.inspection import load_and_inspect

    options = ProblemOptions(horizon=horizon, discount=discount, env_kwargs=env_kwargs, bins=bins)
    return load_and_inspect(problem, options, alpha, between("beta", beta, 0, 1)).as_dict()
