"""The Python API. The commands are thin wrappers around it."""

from __future__ import annotations

import math
import os
import time
from collections.abc import Mapping
from contextvars import ContextVar
from dataclasses import replace
from typing import Any, cast

from basecamp_dist.interrupts import plain_interrupts
from basecamp_dist.learners.choice import choose_learners
from basecamp_dist.loop.evaluation import Evaluation
from basecamp_dist.loop.settings import Settings, between, whole
from basecamp_dist.policy import Policy, load_policy
from basecamp_dist.problems.gym.seeding import with_fresh_episodes
from basecamp_dist.problems.load import Source
from basecamp_dist.problems.options import ProblemOptions
from basecamp_dist.problems.problem import Senses
from basecamp_dist.result import Result
from basecamp_dist.run.cluster import Placement, auto_width
from basecamp_dist.run.execution import Run
from basecamp_dist.run.files import RunFiles, default_location
from basecamp_dist.run.preparation import guard_for, prepare_problem, reload_problem, simulator_session
from basecamp_dist.run.saved_policy import evaluate_policy
from basecamp_dist.run.step_limit import PROBE_SHARE, StepLimit
from basecamp_dist.run.time_limit import TimeLimit
from storage.errors import InputError
from storage.run_folder import RunFolder

Location = str | os.PathLike[str]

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
    progress: bool = False,
) -> Result:
    """Learn a policy and save the run in `out`, by default a new folder under runs/.

    `problem` is a name or path as on the command line, a `TabularModel`, a `Simulator`, or a function that makes one
    of those or a Gymnasium environment.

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
    )
    limit, guard = TimeLimit(began, settings.time_limit or math.inf), guard_for(settings, placement)
    limit.impose(guard, on_ray=False)
    options = ProblemOptions(
        horizon=horizon,
        discount=discount,
        env_kwargs=env_kwargs,
        bins=bins,
        time_varying=time_varying,
        senses=Senses(
            bool(see_rewards),
            bool(masks),
            max_active=None if max_active is None else whole("max_active", max_active, 1),
        ),
        guard=guard,
    )
    with simulator_session(progress) as (display, cleanup):
        loaded, settings = prepare_problem(problem, options, settings, limit, display, cleanup)
        _, reason = choose_learners(loaded.simulator.shape, settings)
        files = RunFiles(RunFolder.create(default_location(loaded.name) if out is None else out))
        with files.folder.claim():
            files.begin(loaded, settings, settings.method_for(loaded.simulator.shape), reason)
            return Run(files, loaded, settings, display, began, guard).finish(placement)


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
    progress: bool = False,
) -> Result:
    """Continue an interrupted run. The result is the same as if it had not been interrupted.

    A finished run just returns its result. Pass `problem`, with its `env_kwargs` and `bins`, only if the function that
    makes the simulator cannot be imported by name, as with a lambda. `failure_reward` and `step_timeout`, if given,
    replace the saved settings for the rest of the run.
    """
    began, placement = command_began.get(time.time()), Placement.checked(workers, address)
    files = RunFiles(RunFolder.open(run))
    if result := files.result():
        return result
    given: dict[str, Any] = {"failure_reward": failure_reward, "step_timeout": step_timeout}
    settings = replace(files.settings(), **{name: value for name, value in given.items() if value is not None})
    limit, guard = TimeLimit(began, settings.time_limit or math.inf), guard_for(settings, placement)
    limit.impose(guard, on_ray=False)
    with files.folder.claim(), simulator_session(progress) as (display, cleanup):
        if result := files.result():  # Another process finished the run while this one waited for the folder.
            return result
        loaded = reload_problem(files, problem, ProblemOptions(env_kwargs=env_kwargs, bins=bins, guard=guard))
        cleanup.callback(lambda: loaded.simulator.close())
        if loaded.simulator.shape != files.shape():
            raise InputError(f"{loaded.name} no longer has the shape that the run began with: {files.shape()}")
        if settings != files.settings():
            files.change_settings(settings)
        loaded = with_fresh_episodes(
            loaded, StepLimit(settings.max_steps).share(PROBE_SHARE), limit.check_until(time.time())
        )
        return Run(files, loaded, settings, display, began, guard).finish(placement)


@plain_interrupts()
def evaluate(
    policy: Policy | Location,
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
    progress: bool = False,
) -> Evaluation:
    """Estimate a policy's value on a problem by simulating episodes.

    The horizon is the one that the policy was learned for. So is the discount, unless `discount` is given.
    """
    episodes = None if episodes is None else whole("episodes", episodes, 2)
    policy = policy if isinstance(policy, Policy) else load_policy(policy)
    settings = Settings(failure_reward=failure_reward, step_timeout=step_timeout)
    placement = Placement.for_evaluation(workers, address)
    options = ProblemOptions(discount=discount, env_kwargs=env_kwargs, bins=bins, guard=guard_for(settings, placement))
    return evaluate_policy(policy, problem, options, placement, episodes=episodes, seed=seed, progress=progress)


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
