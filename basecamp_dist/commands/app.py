"""The commands."""

from __future__ import annotations

import time
from dataclasses import asdict
from types import ModuleType
from typing import Annotated, Any

import typer
from typer import Argument, Option

from basecamp_dist import __version__
from basecamp_dist.commands import options as o
from basecamp_dist.commands.export import export
from basecamp_dist.commands.outcome import print_json, print_result, value_line, working
from basecamp_dist.commands.report import report
from basecamp_dist.commands.stress import stress
from storage.errors import InputError

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)

BEGAN = time.time()  # before the heavy imports, which a time limit covers too
RESUMABLE = "interrupted: `basecamp resume RUN` continues a run from its last checkpoint"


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
    from basecamp_dist import api

    api.command_began.set(BEGAN)
    return api


def _tuning(metavar: str, text: str, **more: Any) -> Any:
    return Option(metavar=metavar, help=text, rich_help_panel=o.METHOD, **more)


@app.command()
def learn(
    problem: o.ProblemName,
    horizon: o.Horizon = None,
    discount: o.Discount = None,
    env_arg: o.EnvArgs = None,
    bins: o.Bins = None,
    time_varying: Annotated[
        bool, Option("--time-varying", help="The simulator's rules change with the step.", rich_help_panel=o.PROBLEM)
    ] = False,
    see_rewards: Annotated[
        bool, Option("--see-rewards", help="The policy also sees each reward.", rich_help_panel=o.PROBLEM)
    ] = False,
    masks: Annotated[
        bool, Option("--masks", help="Play only actions that the simulator's mask allows.", rich_help_panel=o.PROBLEM)
    ] = False,
    out: Annotated[
        str | None, Option(metavar="RUN", help="A new folder: a path or an s3:// URI.", show_default="under runs/")
    ] = None,
    seed: o.Seed = 0,
    keep_shards: Annotated[bool, Option("--keep-shards", help="Keep the trajectories in the run, as Parquet.")] = False,
    method: Annotated[str, _tuning("NAME", "auto, paper, layered or pooled.")] = "auto",
    refit: Annotated[bool, _tuning("", "Also fit a hidden-state model and plan on it (pooled only).")] = True,
    spanner: Annotated[bool, _tuning("", "Explore with barycentric spanners, not just uniform actions.")] = True,
    window: Annotated[int | None, _tuning("L", "Steps in a window; for pooled, the most.")] = None,
    episodes: Annotated[
        int | None, _tuning("N0", "Episodes for each layer; for pooled, each iteration.", parser=o.amount)
    ] = None,
    min_count: Annotated[int | None, _tuning("N1", "Samples that a window needs to be trusted.")] = None,
    iterations: Annotated[int | None, _tuning("K", "Run exactly this many iterations.")] = None,
    alpha: Annotated[float | None, _tuning("A", "The smallest difference in value that matters.")] = None,
    beta: Annotated[float, _tuning("B", "The chance, in one race, of dropping the best candidate.")] = 0.05,
    max_steps: Annotated[
        int | None, Option(metavar="N", help="Simulated steps in all.", parser=o.amount, rich_help_panel=o.LIMITS)
    ] = None,
    time_limit: Annotated[
        float | None, Option(metavar="SECONDS", help="Wall time of the whole command.", rich_help_panel=o.LIMITS)
    ] = None,
    failure_reward: o.FailureReward = None,
    step_timeout: o.StepTimeout = None,
    workers: o.Workers = None,
    width: Annotated[
        str,
        Option(
            metavar="N|auto", help="How much search runs side by side. auto: half the cores.", rich_help_panel=o.WORKERS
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
            workers=workers,
            address=address,
            keep_shards=keep_shards,
            env_kwargs=o.keywords(env_arg),
            bins=bins,
            time_varying=time_varying,
            see_rewards=see_rewards,
            masks=masks,
            width=int(width) if width.isdecimal() else width,
            failure_reward=failure_reward,
            step_timeout=step_timeout,
            progress=not quiet,
        )
    print_result(result, as_json)


@app.command()
def resume(
    run: o.RunName,
    problem: Annotated[
        str | None,
        Option(
            "--problem",
            metavar="PROBLEM",
            help="Name the run's simulator again, with its --env-arg and --bins, if it has moved or is refused.",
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
    """Continue a stopped run, or print a finished one's result.

    The result is the one that the run would have had undisturbed, with any number of workers.
    """
    with working(RESUMABLE):
        if problem is None and (env_arg or bins):
            raise InputError("--env-arg and --bins go with --problem; without it, the run's own are used")
        result = _api().resume(
            run,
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
    policy: Annotated[str, Argument(metavar="RUN_OR_POLICY", help="A run's folder or a policy file.")],
    problem: o.ProblemName,
    episodes: Annotated[
        int | None, Option(metavar="N", help="Episodes to play.", show_default="a few seconds' worth", parser=o.amount)
    ] = None,
    seed: o.Seed = 0,
    discount: Annotated[
        float | None, Option(metavar="G", help="From 0 to 1.", show_default="the policy's", rich_help_panel=o.PROBLEM)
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
    """Estimate a policy's value on fresh episodes, at the horizon that it was learned for."""
    with working():
        earned = _api().evaluate(
            policy,
            problem,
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
    if as_json:
        print_json(asdict(earned))
    else:
        print(value_line(earned))


@app.command()
def inspect(
    problem: o.ProblemName,
    horizon: o.Horizon = None,
    discount: o.Discount = None,
    env_arg: o.EnvArgs = None,
    bins: o.Bins = None,
    alpha: Annotated[float, Option(metavar="A", help="The theorem's accuracy.")] = 0.1,
    beta: Annotated[float, Option(metavar="B", help="The theorem's chance of failure.")] = 0.05,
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
