"""`basecamp report`: a run as one HTML page."""

from __future__ import annotations

import re
from functools import partial
from typing import NamedTuple

from basecamp_dist.problems.models.files import SUFFIXES
from basecamp_dist.problems.names import shortened
from basecamp_dist.reporting.advice import THIN_SHARE_LIMIT, advise
from basecamp_dist.reporting.document import checked_destination, write_page
from basecamp_dist.reporting.facts import Facts, read_facts
from basecamp_dist.reporting.units import interval
from basecamp_dist.run.files import RunFiles
from storage.files import Location
from storage.run_folder import RunFolder

FILE = "report.html"
_short = partial(shortened, longest=60)
PHASES = {
    "sample": "sampling",
    "count": "counting",
    "plan": "planning",
    "spanner": "spanners",
    "anneal": "annealing",
    "world_model": "the world model",
    "select": "selection",
    "evaluate": "final evaluation",
    "checkpoint": "checkpoints",
}


class NamedStep(NamedTuple):
    action_index: int
    action: str
    observation: str


def report(run: Location, out: Location | None = None) -> str:
    """Write a page about a finished or unfinished run, and return its path or URI.

    `out` is report.html in the run by default. Needs the `plot` extra. Starts no Ray, and runs none of the user's code.
    """
    folder = RunFolder.open(run)
    where = checked_destination(folder.locate(FILE) if out is None else out)
    facts = read_facts(RunFiles(folder))

    from basecamp_dist.reporting import charts, drawing

    write_page(
        where,
        "run.html",
        facts=facts,
        title=_title(facts.problem),
        rule_name=_short(re.split(r"[/\\]", (facts.settings.rule or "the rule").rstrip("/"))[-1]),
        advice=advise(facts),
        charts=charts,
        colours=drawing.COLOURS,
        phases=_phases(facts),
        thin_limit=THIN_SHARE_LIMIT,
        action=lambda index: _short(facts.vocabulary.action_name(index)),
        short=_short,
        interval=interval,
        step=partial(_step, facts),
    )
    return where


def _title(problem: str) -> str:
    """Return the problem's name. A file's folder is left out, since reports get shared."""
    return _short(re.split(r"[/\\]", problem)[-1] if problem.lower().endswith(SUFFIXES) else problem)


def _step(facts: Facts, symbol: int) -> NamedStep:
    action, observation = divmod(symbol, facts.shape.observations)
    names = facts.vocabulary
    return NamedStep(action, _short(names.action_name(action)), _short(names.observation_name(observation)))


def _phases(facts: Facts) -> list[tuple[str, float]]:
    """Return the driver's seconds in each phase, longest first."""
    seconds = {PHASES.get(name, name): spent for name, spent in facts.phases.items()}
    seconds["start-up and other"] = facts.seconds - sum(seconds.values())
    return sorted(((name, spent) for name, spent in seconds.items() if spent > 0), key=lambda pair: -pair[1])
