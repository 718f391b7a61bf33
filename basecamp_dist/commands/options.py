"""The arguments and options that several commands share."""

from __future__ import annotations

import ast
import json
import re
from typing import Annotated, Any

from typer import Argument, Option

from storage.errors import InputError

# These are the titles of the panels in --help.
PROBLEM = "Problem"
METHOD = "Method (all chosen from the data by default)"
LIMITS = "Limits"
RULE = "Your rule, and what to measure"
WORKERS = "Workers"
FAILURES = "A simulator that fails"

ProblemName = Annotated[
    str,
    Argument(
        metavar="PROBLEM",
        help="A .pomdp, .pomdpx or .npz file; tiger, lock or chain (as in lock:actions=4); gym:ID; rddl:DOMAIN; "
        "module:factory; or path/to/file.py:factory.",
    ),
]
RunName = Annotated[str, Argument(metavar="RUN", help="A run's folder: a path or an s3:// URI.")]
Json = Annotated[bool, Option("--json", help="Print one JSON object on stdout.")]
Quiet = Annotated[bool, Option("--quiet", "-q", help="Show no progress.")]
Seed = Annotated[int, Option(metavar="N", help="The same seed gives the same result, with any number of workers.")]
Horizon = Annotated[
    int | None,
    Option(metavar="H", help="The most steps in an episode.", show_default="the problem's", rich_help_panel=PROBLEM),
]
Discount = Annotated[
    float | None,
    Option(
        metavar="G",
        help="The discount factor, from 0 to 1.",
        show_default="the problem's, or 1",
        rich_help_panel=PROBLEM,
    ),
]
EnvArgs = Annotated[
    list[str] | None,
    Option(
        "--env-arg",
        metavar="KEY=VALUE",
        help="A keyword argument for the environment or factory. Repeat it for more.",
        rich_help_panel=PROBLEM,
    ),
]
Bins = Annotated[
    str | None,
    Option(metavar="SPEC", help="Bin a Box observation by hand: see docs/simulators.md.", rich_help_panel=PROBLEM),
]
SeeRewards = Annotated[bool, Option("--see-rewards", help="The policy also sees each reward.", rich_help_panel=PROBLEM)]
Masks = Annotated[
    bool, Option("--masks", help="Play only actions that the simulator's mask allows.", rich_help_panel=PROBLEM)
]
MaxActive = Annotated[
    int | None,
    Option(metavar="K", help="At most K parts of the action are other than 0 at a time.", rich_help_panel=PROBLEM),
]
RULE_FORMS = "module:name or file.py:name, for a function or a class with reset and step; a run; or a policy file."
Track = Annotated[
    list[str] | None,
    Option(
        metavar="KEY", help="Also sum this key of info over each episode. Repeat it for more.", rich_help_panel=RULE
    ),
]
FailureReward = Annotated[
    float | None,
    Option(
        metavar="R",
        help="If the simulator raises, dies or hangs, end that episode with this reward and go on.",
        show_default="the run stops",
        rich_help_panel=FAILURES,
    ),
]
StepTimeout = Annotated[
    float | None,
    Option(metavar="SECONDS", help="Treat a reset or step that takes longer as hung.", rich_help_panel=FAILURES),
]
Workers = Annotated[
    int | None,
    Option(
        metavar="N",
        help="The number of processes that play episodes. 0 runs in this process, without Ray.",
        show_default="all cores",
        rich_help_panel=WORKERS,
    ),
]
FewWorkers = Annotated[
    int,
    Option(
        metavar="N", help="The number of processes that play episodes. 0 runs in this process.", rich_help_panel=WORKERS
    ),
]
Address = Annotated[
    str | None, Option(metavar="RAY_ADDRESS", help="Use this Ray cluster, not a local one.", rich_help_panel=WORKERS)
]


def keywords(pairs: list[str] | None) -> dict[str, Any]:
    """Parse KEY=VALUE pairs. VALUE is JSON, a Python literal, or else text. True, false and null may be in any case."""
    found = {}
    for pair in pairs or []:
        key, equals, text = pair.partition("=")
        if not equals or not key.isidentifier():
            raise InputError(f"--env-arg takes KEY=VALUE, not {pair!r}")
        found[key] = _literal(text)
    return found


def _literal(text: str) -> Any:
    for read in (json.loads, ast.literal_eval, _json_in_any_case):
        try:
            return read(text)
        except (ValueError, SyntaxError, TypeError):
            continue
    return text


def _json_in_any_case(text: str) -> Any:
    words = r'(".*?(?<!\\)")|true|false|null'  # The first group matches quoted text, which is left as it is.
    return json.loads(re.sub(words, lambda found: found[1] or found[0].lower(), text, flags=re.IGNORECASE))


def amount(text: str) -> int:
    """Parse a whole number, which may be written as 2e6."""
    value = float(text)
    if not value.is_integer():
        raise ValueError(text)
    return int(value)
