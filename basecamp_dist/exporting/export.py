"""From a request to the file."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import Any

from pyarrow.fs import FileType

from basecamp_dist.api import Location
from basecamp_dist.exporting.compression import compress
from basecamp_dist.exporting.graph_files import dot_text, pg_legend, pg_text
from basecamp_dist.exporting.script import python_text
from basecamp_dist.interrupts import plain_interrupts
from basecamp_dist.loop.settings import whole
from basecamp_dist.planning.policy_graph import MAX_NODES, MAX_SYMBOLS
from basecamp_dist.policy import Policy, load_policy
from basecamp_dist.problems.load import Source
from basecamp_dist.problems.options import ProblemOptions
from basecamp_dist.problems.problem import Problem
from basecamp_dist.problems.symbols.vocabulary import Vocabulary
from basecamp_dist.run.cluster import Placement
from basecamp_dist.run.files import RunFiles
from basecamp_dist.run.saved_policy import fresh_sampler, problem_for
from storage import files
from storage.errors import InputError
from storage.run_folder import RunFolder

FORMATS = {"python": ".py", "dot": ".dot", "pg": ".pg"}
_OTHERS = (".zip", ".json", ".gz", ".npz", ".pomdp", ".pomdpx", ".parquet")  # endings of files that it must not replace


@plain_interrupts()
def export(
    policy: Policy | Location,
    out: Location,
    format: str | None = None,
    *,
    problem: Source | None = None,
    nodes: int = 100,
    episodes: int | None = None,
    seed: int = 0,
    workers: int | None = 0,
    address: str | None = None,
    env_kwargs: Mapping[str, Any] | None = None,
    bins: int | str | None = None,
) -> dict[str, Any]:
    """Write a policy as a Python file or as a graph, and return the JSON of `basecamp export`.

    `format` is "python", "dot" or "pg", and by default follows the ending of `out`. A graph has at most `nodes` nodes.
    It is made from episodes of the run's own problem, or of `problem`, and measured on `episodes` fresh ones.
    If it loses value and is no better than random play, InputError is raised and `out` is left as it was.
    """
    format, where = _format(os.fspath(out), format), files.absolute(out)
    if files.kind(where) == FileType.Directory or where.lower().endswith(_OTHERS):
        raise InputError(f"--out must name a file such as policy{FORMATS[format]}, not {os.fspath(out)}")
    policy, figures = policy if isinstance(policy, Policy) else load_policy(policy), dict[str, Any]()
    files.check_writable(where)
    if format == "python":
        text = python_text(policy)
    else:
        if (nodes := whole("nodes", nodes, 1)) > MAX_NODES:
            raise InputError(f"--nodes may be at most {MAX_NODES}, not {nodes}")
        episodes, names = None if episodes is None else whole("episodes", episodes, 2), Vocabulary.of(policy.vocabulary)
        _check_graph(policy, names)
        options = ProblemOptions(env_kwargs=env_kwargs, bins=bins)
        loaded = _own_problem(policy) if problem is None else problem_for(policy, problem, options)
        with fresh_sampler(policy, loaded, seed, Placement.for_evaluation(workers, address)) as sampler:
            graph, figures = compress(sampler, policy.controller, nodes, episodes)
        text = dot_text(graph, names) if format == "dot" else pg_text(graph)
        if format == "pg" and (meaning := _other_columns(policy, names)):
            figures["legend"] = pg_legend(graph, names)
            figures["warnings"].append(
                f"The file's {names.symbols.size:,} columns of next nodes stand for {meaning}. "
                "A .pg file has no header, so a tool that takes the columns from a model file may misread it. "
                "Keep the legend with the file."
            )
    files.write_file(where, text.encode(errors="backslashreplace"))
    return {"format": format, "out": where, "policy_kind": policy.kind, "warnings": []} | figures


def _format(out: str, given: str | None) -> str:
    format = given or next((name for name, ending in FORMATS.items() if out.lower().endswith(ending)), None)
    if format is None or format not in FORMATS:
        raise InputError(f"--format must be one of {', '.join(FORMATS)}" + f", not {given!r}" * bool(given))
    return format


def _check_graph(policy: Policy, names: Vocabulary) -> None:
    cause = None
    if not policy.controller.kind.learned:
        cause = "it draws its actions at random, and a graph has one action at each node"
    elif not policy.controller.kind.on_menu(policy.shape):
        cause = "it chooses each part of its action freely, and a graph has a few nodes with one action each"
    elif names.symbols.size > MAX_SYMBOLS:
        cause = f"its {names.symbols.size:,} observations are more than the {MAX_SYMBOLS:,} that a graph may have"
    elif names.symbols.size == 1 and policy.controller.reads_parts:
        cause = "its observations have no finite alphabet, and random play showed nothing to sort them by"
    if cause:
        raise InputError(f"this policy has no graph: {cause}. --format python plays it exactly")


def _other_columns(policy: Policy, names: Vocabulary) -> str | None:
    """What a graph's edges stand for, unless that is the list of observations of a tabular model."""
    if policy.vocabulary["kind"] == "tabular":
        return "pairs of an observation and a range of rewards" if policy.vocabulary.get("reward_cuts") else None
    if names.symbols.size != names.observations.size or names.observations.size == 1:
        return "the symbols that the policy has learned to sort observations into"
    return "the problem's observations, in an order that no model file lists"


def _own_problem(policy: Policy) -> Problem:
    if policy.run is None:
        raise InputError(
            "a graph is made from episodes, and this policy is not in its run: name the problem with --problem"
        )
    problem = RunFiles(RunFolder.open(policy.run)).problem()
    if problem.simulator.shape != policy.shape:
        raise InputError(f"the policy in {policy.run} is not for the run's problem as it is now")
    return problem
