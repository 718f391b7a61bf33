"""`basecamp export`."""

from __future__ import annotations

import sys
from typing import Annotated

from typer import Argument, Option

from basecamp_dist.commands import options as o
from basecamp_dist.commands.outcome import plain, print_json, working

GRAPHS = "Graphs (dot and pg)"


def export(
    policy: Annotated[str, Argument(metavar="RUN_OR_POLICY", help="A run's folder or a policy file.")],
    out: Annotated[str, Option(metavar="FILE", help="A path or an s3:// URI.")],
    format: Annotated[str | None, Option(metavar="python|dot|pg", show_default="from the file's extension")] = None,
    nodes: Annotated[int, Option(metavar="N", help="The most nodes in the graph.", rich_help_panel=GRAPHS)] = 100,
    episodes: Annotated[
        int | None,
        Option(metavar="N", help="Episodes for each estimate of a value.", parser=o.amount, rich_help_panel=GRAPHS),
    ] = None,
    seed: o.Seed = 0,
    problem: Annotated[
        str | None,
        Option(
            "--problem",
            metavar="PROBLEM",
            help="The problem to play.",
            show_default="the run's",
            rich_help_panel=o.PROBLEM,
        ),
    ] = None,
    env_arg: o.EnvArgs = None,
    bins: o.Bins = None,
    workers: o.FewWorkers = 0,
    address: o.Address = None,
    as_json: o.Json = False,
) -> None:
    """Write a policy as one Python file that needs only NumPy, or as a small graph.

    The Python file plays exactly as the policy does. A graph is fitted to its episodes, and measured on fresh ones.
    A graph that is worse than the policy and no better than random play is not written.
    """
    with working():
        from basecamp_dist.exporting.export import export as write
        from basecamp_dist.problems.names import printable

        summary = write(
            policy,
            out,
            format,
            problem=problem,
            nodes=nodes,
            episodes=episodes,
            seed=seed,
            workers=workers,
            address=address,
            env_kwargs=o.keywords(env_arg),
            bins=bins,
        )
    for warning in summary["warnings"]:
        print(f"warning: {warning}", file=sys.stderr)
    if as_json:
        print_json(summary)
        return
    if "nodes" in summary:
        interval = f"95% interval {summary['ci_low']:.5g} to {summary['ci_high']:.5g}"
        print(f"graph    {summary['nodes']} nodes, value {summary['value']:.5g}  ({interval})")
        print(f"policy   value {summary['policy_value']:.5g}  (standard error {summary['policy_stderr']:.2g})")
        if isinstance(summary["start"], list):
            print(f"start    the node for each first observation: {' '.join(map(str, summary['start']))}")
    if legend := summary.get("legend"):
        print("legend   each line holds a node, its action, and then these columns of next nodes")
        for column, name in enumerate(legend["columns"]):
            print(f"         column {column}: {printable(name)}")
        for action, name in legend["actions"].items():
            print(f"         action {action}: {printable(name)}")
    print(f"wrote    {plain(summary['out'])}")
