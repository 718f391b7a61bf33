"""The commands."""

from __future__ import annotations

import gc
import time
from types import ModuleType
from typing import Annotated, Any

import typer
from typer import Argument, Option

from basecamp_dist import __version__
from basecamp_dist.commands import options as o
from basecamp_dist.commands.export import export
from basecamp_dist.commands.outcome import print_evaluation, print_json, print_result, working
from basecamp_dist.commands.report import report
from basecamp_dist.commands.stress import stress
from basecamp_dist.supervisor import RESUMABLE
from storage.errors import InputError

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)

BEGAN = time.time()  # This is taken before the heavy imports, because a time limit covers them too.


def _version(asked: bool) -> None:
    if asked:
        print(f"basecamp-dist {__version__}")
        raise typer.Exit


@app.callback()
def basecamp(
    version: Annotated[bool, Option("--version", callback=_version, is_eager=True, help="Show the version.")] = False,
) -> None:
    """Learn a near-optimal policy for a partially observable problem, from simulated episodes alone.

    Try: basecamp learn tiger
    """


def _api() -> ModuleType:
    """Import the API, which is slow to load, and tell it when the command began."""
    gc.disable()  # Imports make no garbage, so searching for it would only slow them.
    try:
        from basecamp_dist import api
    finally:
        gc.freeze()
        gc.enable()
    api.command_began.set(BEGAN)
    return api


def _method_option(metavar: str, text: str, **more: Any) -> Any:
    return Option(metavar=metavar, help=text, rich_help_panel=o.METHOD, **more)


@app.command()
def learn(
    problem: o.ProblemName,
    horizon: o.Horizon = None,
    discount: o.Discount = None,
    env_arg: o.EnvArgs = None,
    bins: o.Bins = None,
    time_varying: Annotated[
        bool, Option("--time-varying", help="Dynamics or rewards depend on the step number.", rich_help_panel=o.PROBLEM)
    ] = False,
    ongoing: Annotated[
        bool,
        Option(
            "--ongoing",
            help="The process has no end, and episodes are only stretches of it. The policy gets no clock.",
            rich_help_panel=o.PROBLEM,
        ),
    ] = False,
    see_rewards: o.SeeRewards = False,
    masks: o.Masks = False,
    max_active: o.MaxActive = None,
    rule: Annotated[
        str | None,
        Option(
            "--rule",
            metavar="RULE",
            help=f"Start from this rule, and compare the result with it. It is {o.RULE_FORMS}",
            rich_help_panel=o.RULE,
        ),
    ] = None,
    track: o.Track = None,
    out: Annotated[
        str | None, Option(metavar="RUN", help="A new folder: a path or an s3:// URI.", show_default="under runs/")
    ] = None,
    seed: o.Seed = 0,
    keep_shards: Annotated[bool, Option("--keep-shards", help="Keep the trajectories in the run, as Parquet.")] = False,
    method: Annotated[
        str,
        _method_option(
            "NAME", "pooled (one model for all steps), layered (one for each step), paper (as published) or auto."
        ),
    ] = "auto",
    refit: Annotated[bool, _method_option("", "Also fit a hidden Markov model and plan on it (pooled only).")] = True,
    spanner: Annotated[bool, _method_option("", "Explore with barycentric spanners, not just uniform actions.")] = True,
    window: Annotated[
        int | None, _method_option("L", "Steps of history that a window policy uses. For pooled, the upper limit.")
    ] = None,
    episodes: Annotated[
        int | None,
        _method_option(
            "N0", "Episodes to sample for each step of the horizon; for pooled, for each iteration.", parser=o.amount
        ),
    ] = None,
    min_count: Annotated[
        int | None, _method_option("N1", "Visits that a window of history needs before its estimates are used.")
    ] = None,
    iterations: Annotated[int | None, _method_option("K", "Run exactly this many iterations.")] = None,
    alpha: Annotated[float | None, _method_option("A", "The smallest difference in value that matters.")] = None,
    beta: Annotated[
        float, _method_option("B", "The allowed probability that one comparison of policies drops the best.")
    ] = 0.05,
    max_steps: Annotated[
        int | None,
        Option(
            metavar="N",
            help="The most simulated steps, evaluation included.",
            parser=o.amount,
            rich_help_panel=o.LIMITS,
        ),
    ] = None,
    time_limit: Annotated[
        float | None,
        Option(metavar="SECONDS", help="The most wall time for the whole command.", rich_help_panel=o.LIMITS),
    ] = None,
    step_seconds: Annotated[
        float | None,
        Option(
            metavar="S",
            help="What one step of the simulator costs, which decides how much computing each step is worth. "
            "With --max-steps alone it follows from that budget, and otherwise it is measured.",
            rich_help_panel=o.LIMITS,
        ),
    ] = None,
    failure_reward: o.FailureReward = None,
    step_timeout: o.StepTimeout = None,
    workers: o.Workers = None,
    width: Annotated[
        str,
        Option(
            metavar="N|auto",
            help="Scale the search up for more cores. auto uses half their number.",
            rich_help_panel=o.WORKERS,
        ),
    ] = "1",
    address: o.Address = None,
    quiet: o.Quiet = False,
    as_json: o.Json = False,
) -> None:
    """Learn a policy, and save it in a run folder.

    It stops when more sampling no longer helps, or at a limit. Either way it saves its best policy.
    """
    with working(RESUMABLE):
        result = _api().learn(
            problem,
            horizon=horizon,
            discount=discount,
            out=out,
            seed=seed,
            method=method,
            refit=refit,
            spanner=spanner,
            window=window,
            episodes=episodes,
            min_count=min_count,
            iterations=iterations,
            alpha=alpha,
            beta=beta,
            max_steps=max_steps,
            time_limit=time_limit,
            step_seconds=step_seconds,
            workers=workers,
            address=address,
            keep_shards=keep_shards,
            env_kwargs=o.keywords(env_arg),
            bins=bins,
            time_varying=time_varying,
            see_rewards=see_rewards,
            masks=masks,
            max_active=max_active,
            rule=rule,
            track=track,
            ongoing=ongoing,
            width=int(width) if width.isdecimal() else width,
            failure_reward=failure_reward,
            step_timeout=step_timeout,
            progress=not quiet,
        )
    print_result(result, as_json)


@app.command()
def resume(
    run: o.RunName,
    time_limit: Annotated[
        float | None, Option(metavar="SECONDS", help="Go on for this much more time.", rich_help_panel=o.LIMITS)
    ] = None,
    max_steps: Annotated[
        int | None,
        Option(metavar="N", help="Go on for this many more steps.", parser=o.amount, rich_help_panel=o.LIMITS),
    ] = None,
    rule: Annotated[
        str | None,
        Option(
            "--rule",
            metavar="RULE",
            help="Name the rule again, if it has moved or is not trusted. With more budget, it may be a new one.",
            rich_help_panel=o.PROBLEM,
        ),
    ] = None,
    problem: Annotated[
        str | None,
        Option(
            "--problem",
            metavar="PROBLEM",
            help="Name the simulator again, with its --env-arg and --bins, if it has moved or is not trusted.",
            rich_help_panel=o.PROBLEM,
        ),
    ] = None,
    env_arg: o.EnvArgs = None,
    bins: o.Bins = None,
    failure_reward: o.FailureReward = None,
    step_timeout: o.StepTimeout = None,
    workers: o.Workers = None,
    address: o.Address = None,
    quiet: o.Quiet = False,
    as_json: o.Json = False,
) -> None:
    """Continue a stopped run, or give a run more time or steps.

    With more budget, it goes on from all that it has learned, whether or not it had finished. Without, the result is
    the same as if the run had never stopped, with any number of workers.
    """
    with working(RESUMABLE):
        if problem is None and (env_arg or bins):
            raise InputError("--env-arg and --bins go with --problem; without it, the run's own are used")
        result = _api().resume(
            run,
            time_limit=time_limit,
            max_steps=max_steps,
            rule=rule,
            workers=workers,
            address=address,
            problem=problem,
            env_kwargs=o.keywords(env_arg),
            bins=bins,
            failure_reward=failure_reward,
            step_timeout=step_timeout,
            progress=not quiet,
        )
    print_result(result, as_json)


@app.command()
def evaluate(
    policy: Annotated[str, Argument(metavar="POLICY_OR_RULE", help=f"What to measure. It is {o.RULE_FORMS}")],
    problem: o.ProblemName,
    against: Annotated[
        str | None,
        Option(
            metavar="RULE",
            help="Play this rule or policy on the same seeds, and give the gain.",
            rich_help_panel=o.RULE,
        ),
    ] = None,
    track: o.Track = None,
    out: Annotated[
        str | None,
        Option(metavar="FILE", help="Write a row for each episode to a .csv or .parquet file.", rich_help_panel=o.RULE),
    ] = None,
    horizon: Annotated[
        int | None,
        Option(metavar="N", help="The steps to play.", show_default="the policy's", rich_help_panel=o.PROBLEM),
    ] = None,
    see_rewards: o.SeeRewards = False,
    masks: o.Masks = False,
    max_active: o.MaxActive = None,
    episodes: Annotated[
        int | None, Option(metavar="N", help="Episodes to play.", show_default="a few seconds' worth", parser=o.amount)
    ] = None,
    seed: o.Seed = 0,
    discount: Annotated[
        float | None,
        Option(
            metavar="G",
            help="The discount factor, from 0 to 1.",
            show_default="the policy's",
            rich_help_panel=o.PROBLEM,
        ),
    ] = None,
    env_arg: o.EnvArgs = None,
    bins: o.Bins = None,
    failure_reward: o.FailureReward = None,
    step_timeout: o.StepTimeout = None,
    workers: o.FewWorkers = 0,
    address: o.Address = None,
    quiet: o.Quiet = False,
    as_json: o.Json = False,
) -> None:
    """Estimate the value of a policy or a rule on fresh episodes, and compare it with another."""
    with working():
        evaluation = _api().evaluate(
            policy,
            problem,
            against=against,
            track=track,
            out=out,
            horizon=horizon,
            see_rewards=see_rewards,
            masks=masks,
            max_active=max_active,
            episodes=episodes,
            seed=seed,
            discount=discount,
            workers=workers,
            address=address,
            env_kwargs=o.keywords(env_arg),
            bins=bins,
            failure_reward=failure_reward,
            step_timeout=step_timeout,
            progress=not quiet,
        )
    print_evaluation(evaluation, as_json)


@app.command()
def inspect(
    problem: o.ProblemName,
    horizon: o.Horizon = None,
    discount: o.Discount = None,
    env_arg: o.EnvArgs = None,
    bins: o.Bins = None,
    alpha: Annotated[
        float, Option(metavar="A", help="The accuracy for which to state the paper's sample bound.")
    ] = 0.1,
    beta: Annotated[float, Option(metavar="B", help="The failure probability for that bound.")] = 0.05,
    as_json: o.Json = False,
) -> None:
    """Show what to expect of a problem: its sizes, value bounds and observability."""
    with working():
        from rich.console import Console

        from basecamp_dist.analysis.display import describe
        from basecamp_dist.problems.options import ProblemOptions
        from basecamp_dist.run.inspection import load_and_inspect

        options = ProblemOptions(horizon=horizon, discount=discount, env_kwargs=o.keywords(env_arg), bins=bins)
        inspection = load_and_inspect(problem, options, alpha, beta)
    if as_json:
        print_json(inspection.as_dict())
    else:
        Console().print(describe(inspection))


app.command()(export)
app.command()(report)
app.command()(stress)
