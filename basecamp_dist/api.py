"""The Python API. The commands are thin wrappers around it."""

from __future__ import annotations

import logging
import math
import os
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager
from contextvars import ContextVar
from dataclasses import replace
from typing import Any, cast

from basecamp_dist.interrupts import plain_interrupts
from basecamp_dist.loop.evaluation import Evaluation, default_episodes, measure
from basecamp_dist.loop.sampler import Sampler, Spent
from basecamp_dist.loop.settings import Settings, between, whole
from basecamp_dist.policy import Policy, load_policy
from basecamp_dist.problems.gym.episode_length import MOST_STEPS, with_true_length
from basecamp_dist.problems.gym.seeding import skip_ahead, with_fresh_episodes
from basecamp_dist.problems.load import Source, load_problem
from basecamp_dist.problems.problem import Problem, Senses
from basecamp_dist.problems.symbols.alphabet import with_alphabet
from basecamp_dist.problems.symbols.vocabulary import unnamed
from basecamp_dist.result import Result
from basecamp_dist.run.cluster import auto_width, open_pool, workers_on_this_system
from basecamp_dist.run.doubts import horizon_doubts, interval_doubts, simulator_doubts
from basecamp_dist.run.execution import Run, first_state, longest_horizon, probe_steps
from basecamp_dist.run.files import METRICS, RunFiles, default_location
from basecamp_dist.run.progress import Progress, show_progress
from basecamp_dist.run.time_limit import TimeLimit
from basecamp_dist.supervisor import no_silent_exit
from storage.errors import InputError, RunError
from storage.run_folder import MARK, RunFolder
from workers.failures.guard import Guard
from workers.shape import Shape
from workers.spaces import strays
from workers.work import Unanswered

log = logging.getLogger("basecamp_dist")

Location = str | os.PathLike[str]

# The command line sets this to its own start, so that a time limit covers the imports too.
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
    workers: int | None = None,
    address: str | None = None,
    keep_shards: bool = False,
    env_kwargs: Mapping[str, Any] | None = None,
    bins: int | str | None = None,
    time_varying: bool = False,
    see_rewards: bool = False,
    masks: bool = False,
    width: int | str = 1,
    failure_reward: float | None = None,
    step_timeout: float | None = None,
    progress: bool = False,
) -> Result:
    """Learn a policy and save the run in `out`, by default a new folder under runs/.

    `problem` is a name or path as on the command line, a `TabularModel`, a `Simulator`, or a function that makes one
    of those or a Gymnasium environment.

    The options are those of `basecamp learn`. A Ray session that the caller has is used
    and left running. Raises InputError for a bad request, and RunError if the run cannot go on.
    """
    began, workers = command_began.get(time.time()), _checked_workers(workers, address)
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
        keep_shards=bool(keep_shards),
        horizon_given=horizon is not None,
        width=auto_width(workers, address) if width == "auto" else cast(int, width),
        failure_reward=failure_reward,
        step_timeout=step_timeout,
    )
    timing: dict[str, Any] = {"horizon": horizon, "discount": discount, "time_varying": time_varying}
    senses = Senses(bool(see_rewards), bool(masks))
    limit, guard = TimeLimit(began, settings.time_limit or math.inf), _guard(settings, workers)
    limit.impose(guard, on_ray=False)
    with _session(progress) as (shown, cleanup):
        loaded = load_problem(problem, env_kwargs=env_kwargs, bins=bins, senses=senses, guard=guard, **timing)
        cleanup.callback(lambda: loaded.simulator.close())
        shown.waiting_for(lambda: "the simulator, which is being tried out")
        limit.impose(guard, False, shown.compile_seconds)
        steps, until = probe_steps(settings), limit.check_until(time.time())
        loaded = with_true_length(loaded, horizon, steps, longest_horizon(settings), (time.time() + until) / 2)
        loaded = with_fresh_episodes(loaded, steps, until + shown.compile_seconds)
        loaded = with_alphabet(loaded, (settings.max_steps or math.inf) / 10, limit.seconds / 20, guard.learn_until)
        state, reason = first_state(loaded.simulator.shape, settings)
        files = RunFiles(RunFolder.create(default_location(loaded.name) if out is None else out))
        with files.folder.claim():
            files.begin(loaded, settings, settings.method_for(loaded.simulator.shape), reason)
            return Run(files, loaded, settings, shown, began, guard).finish(workers, address)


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
    """Continue a run to the result that it would have had undisturbed. A finished run just returns its result.

    `problem`, with its `env_kwargs` and `bins`, is needed only for a factory that cannot be imported by name.
    `failure_reward` and `step_timeout` replace the run's own from here on.
    """
    began, workers = command_began.get(time.time()), _checked_workers(workers, address)
    files = RunFiles(RunFolder.open(run))
    if result := files.result():
        return result
    given: dict[str, Any] = {"failure_reward": failure_reward, "step_timeout": step_timeout}
    settings = replace(files.settings(), **{name: value for name, value in given.items() if value is not None})
    limit, guard = TimeLimit(began, settings.time_limit or math.inf), _guard(settings, workers)
    limit.impose(guard, on_ray=False)
    with files.folder.claim(), _session(progress) as (shown, cleanup):
        if result := files.result():  # its driver finished while we waited for the claim
            return result
        like = files.shape(), files.read(MARK)["problem"]["vocabulary"]
        loaded = files.problem(guard) if problem is None else _load_like(problem, *like, env_kwargs, bins, guard)
        cleanup.callback(lambda: loaded.simulator.close())
        if loaded.simulator.shape != files.shape():
            raise InputError(f"{loaded.name} no longer has the shape that the run began with: {files.shape()}")
        if settings != files.settings():
            files.change_settings(settings)
        loaded = with_fresh_episodes(loaded, probe_steps(settings), limit.check_until(time.time()))
        return Run(files, loaded, settings, shown, began, guard).finish(workers, address)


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
    """Estimate a policy's value on a problem, at the horizon and, by default, the discount that it was learned for."""
    episodes = None if episodes is None else whole("episodes", episodes, 2)
    policy = policy if isinstance(policy, Policy) else load_policy(policy)
    rules = Settings(failure_reward=failure_reward, step_timeout=step_timeout)
    guard = _guard(rules, _checked_workers(workers or None if address else workers, address))
    with _session(progress) as (shown, _):
        loaded = problem_for(policy, problem, env_kwargs, bins, discount, guard)
        with fresh_sampler(policy, loaded, seed, workers, address) as sampler:
            shown.waiting_for(sampler.pool.activity, "evaluating")
            episodes = episodes or default_episodes(sampler, policy.controller)
            measured = measure(sampler, policy.controller, episodes, "evaluate")
    earned = measured.evaluation
    failed = simulator_doubts(loaded, guard, earned, sampler.spent.observed, None)
    for warning in (*failed, *horizon_doubts(loaded, measured), *interval_doubts(measured)):
        log.warning("warning: %s", warning)
    return earned


def _guard(settings: Settings, workers: int | None) -> Guard:
    """With workers, a simulator that is expected to fail gets a process of its own."""
    fails = settings.failure_reward is not None or settings.step_timeout is not None
    return Guard(
        failure_reward=settings.failure_reward, step_timeout=settings.step_timeout, isolates=fails and workers != 0
    )


@contextmanager
def _session(progress: bool) -> Iterator[tuple[Progress, ExitStack]]:
    """What surrounds every use of a simulator: progress, a stack for cleaning up, and errors for its worst habits."""
    strays.taken()  # What this process met before is no part of this command.
    with show_progress(progress) as shown, no_silent_exit(), ExitStack() as cleanup:
        try:
            yield shown, cleanup
        except Unanswered as error:
            raise RunError(f"the time limit was reached before the run could begin.\n{error}") from None


def problem_for(
    policy: Policy,
    problem: Source,
    env_kwargs: Mapping[str, Any] | None,
    bins: Any,
    discount: float | None = None,
    guard: Guard | None = None,
) -> Problem:
    """Read as the policy's own was."""
    shape = policy.shape if discount is None else replace(policy.shape, discount=discount)
    return _load_like(problem, shape, policy.vocabulary, env_kwargs, bins, guard)


@contextmanager
def fresh_sampler(
    policy: Policy, problem: Problem, seed: int, workers: int | None, address: str | None
) -> Iterator[Sampler]:
    """Of episodes that the policy has not learned from."""
    seed, workers = whole("seed", seed, 0), _checked_workers(workers or None if address else workers, address)
    _check_fit(policy, problem)
    problem = with_fresh_episodes(problem, MOST_STEPS)
    for warning in problem.warnings:
        log.warning("warning: %s", warning)
    if problem.one_copy:
        workers, address = 0, None
        if policy.run:
            skip_ahead(problem, RunFiles(RunFolder.open(policy.run)).read(METRICS)["steps"])
    with closing(problem.simulator), open_pool(problem.simulator, workers, address, None) as pool:
        yield Sampler(problem.simulator.shape, pool, seed, Spent(), drifts=problem.drifts, divisible=problem.divisible)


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
    """What to expect of a problem before learning it: the JSON of `basecamp inspect`."""
    from basecamp_dist.analysis.inspection import inspect_problem

    loaded = load_problem(problem, horizon=horizon, discount=discount, env_kwargs=env_kwargs, bins=bins)
    loaded = with_true_length(loaded, horizon, MOST_STEPS)
    return inspect_problem(loaded, alpha, between("beta", beta, 0, 1)).as_dict()


def _checked_workers(workers: int | None, address: str | None) -> int | None:
    workers = None if workers is None else whole("workers", workers, 0)
    if workers == 0 and address:
        raise InputError("--workers 0 runs without Ray, so it cannot go with --address")
    return workers_on_this_system(workers, address)


def _load_like(
    problem: Source,
    shape: Shape,
    vocabulary: dict[str, Any],
    env_kwargs: Mapping[str, Any] | None,
    bins: Any,
    guard: Guard | None,
) -> Problem:
    timing: dict[str, Any] = {"horizon": shape.horizon, "discount": shape.discount, "time_varying": shape.time_varying}
    return load_problem(
        problem, env_kwargs=env_kwargs, bins=bins, senses=Senses(like=vocabulary), guard=guard, **timing
    )


def _check_fit(policy: Policy, problem: Problem) -> None:
    def sizes(shape: Shape, vocabulary: dict[str, Any]) -> str:
        kind = "a tabular model" if vocabulary["kind"] == "tabular" else "a simulator"
        return f"{kind} with {shape.actions} actions and {shape.observations - shape.terminates} observations"

    learned, given = sizes(policy.shape, policy.vocabulary), sizes(problem.simulator.shape, problem.vocabulary)
    if learned != given:
        raise InputError(f"the policy is for {learned}, but {problem.name} is {given}")
    for part in ("actions", "observations"):
        ours, theirs = unnamed(policy.vocabulary[part]), unnamed(problem.vocabulary[part])
        # Tabular names only matter where they show that the same things are numbered differently.
        reordered = isinstance(ours, list) and isinstance(theirs, list) and sorted(ours) == sorted(theirs)
        if ours != theirs and (reordered or isinstance(ours, dict)):
            raise InputError(f"{problem.name} does not number its {part} as the policy's problem did")
