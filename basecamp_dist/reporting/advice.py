"""The report's advice on what to do next. Each command can be pasted as it is, and none asks for tuning."""

from __future__ import annotations

import math
import os
import shlex
from pathlib import Path
from typing import NamedTuple

from basecamp_dist.reporting.facts import Facts
from basecamp_dist.reporting.units import duration, interval, number
from basecamp_dist.result import Result
from basecamp_dist.run.cluster import idle_for_lack_of_width
from basecamp_dist.run.doubts import is_overestimate
from basecamp_dist.run.files import FITTED
from storage import files

# A (window, action) pair is "thin" if it has fewer than --min-count samples. The report points it out when more than
# this share of all samples fall on thin pairs.
THIN_SHARE_LIMIT = 0.1
NEAR_OPTIMAL = 0.01  # A gap to the upper bound of at most this share is not worth more learning.
WIDE_INTERVAL = 0.05  # A margin of error above this share of the value, and of the gain over random play, is too wide.
SHORT_RUN_SECONDS = 30  # A shorter run is mostly start-up, so it says little about the number of workers.
MORE = 3  # More budget is this many times what the run has used.


class Advice(NamedTuple):
    title: str
    reason: str
    command: str = ""


_COMPARE = Advice(
    "Compare it with your rule",
    "Beating random play does not show that it beats what you run today. Give the rule to basecamp evaluate, with "
    "--against.",
)


def advise(facts: Facts) -> list[Advice]:
    """Return at least one piece of advice, with the most important first."""
    if (result := facts.result) is None or result.extensions < facts.settings.extensions:
        state = "This result is from before the run was given more budget" if result else "The run has no result yet"
        reason = f"{state}. If it has stopped, you can resume it from its last checkpoint."
        return [Advice("Finish the run", reason, _command("resume", facts.location))]
    found = [_decision(facts, result)]
    if not _is_optimal(facts):
        found += [_restriction(facts), _more_budget(facts, result)]
    if result.gain is None and not _is_optimal(facts):  # Without a rule, only a bound can say that it is good enough.
        found.append(_COMPARE)
    return [advice for advice in (*found, _interval(facts, result), _fitted(facts, result), _workers(facts)) if advice]


def _command(verb: str, location: str, *flags: object) -> str:
    """A path begins at the current folder or the home folder if it can, since reports get shared."""
    word, path, home = shlex.quote(location), Path(location), os.path.expanduser("~")
    if not files.is_uri(location) and path.is_relative_to(Path.cwd()):
        relative = os.path.relpath(location)
        word = shlex.quote("./" * relative.startswith("-") + relative)
    elif not files.is_uri(location) and path.is_relative_to(home):
        word = "~/" + shlex.quote(os.path.relpath(location, home))
    return " ".join(["basecamp", verb, word, *map(str, flags)])


def _resume(facts: Facts, *flags: object) -> str:
    """Return the command that gives the run more of the budget that its user counts in."""
    budget = "--time-limit", math.ceil(float(f"{max(MORE * facts.seconds, SHORT_RUN_SECONDS):.2g}"))
    if facts.settings.max_steps and not (facts.result and facts.result.limit == "time"):
        budget = "--max-steps", int(float(f"{MORE * max(facts.steps, facts.settings.max_steps):.2g}"))
    return _command("resume", facts.location, *budget, *flags)


def _is_optimal(facts: Facts) -> bool:
    if not (standing := facts.standing) or standing.bound is None:
        return False
    scale = min(standing.bound - standing.random.high, abs(standing.bound) or math.inf)
    return standing.percent_of_the_way is None or standing.bound - standing.policy.low <= NEAR_OPTIMAL * scale


def _decision(facts: Facts, result: Result) -> Advice | None:
    """Say whether to use the policy, if the run shows that."""
    export = _command("export", facts.location, "--out", "policy.py")
    if result.gain_ci_low is not None and result.gain_ci_high is not None:
        gain = f"The policy's gain over the rule is {interval(result.gain_ci_low, result.gain_ci_high)}"
        if result.beats_rule:
            return Advice("Use this policy", f"{gain}. Look at its worst episodes first.", export)
        return Advice("Keep the rule", f"{gain}, which is no reason to change.")
    if facts.standing and _is_optimal(facts):
        if facts.standing.percent_of_the_way is None:
            return Advice("Check the rewards", "Every policy earns the same here. The horizon may be too short.")
        reason = "Even the low end of its 95% interval is within 1% of the upper bound on any policy's value."
        return Advice("Use this policy", reason, export)
    if _saw_no_reward(facts) and not (facts.bound or 0) > 0:
        reason = "Every candidate policy earned 0. The horizon may be too short to reach a reward."
        return Advice("Check the rewards", reason)
    return None


def _saw_no_reward(facts: Facts) -> bool:
    return bool(facts.candidates) and not any(each.value or each.predicted for each in facts.candidates)


def _restriction(facts: Facts) -> Advice | None:
    """Name a flag by which the user has held the learners back."""
    settings, layered = facts.settings, facts.method == "layered" and not facts.shape.time_varying
    reasons = {
        "--no-spanner": not settings.spanner and "Random actions seldom reach states that take many steps to get to.",
        "--method paper": facts.method == "paper" and "That method discards its samples after each iteration.",
        "--method layered": layered and "This problem does not change with time, so all steps can share one model.",
        "--no-refit": not settings.refit and "A fitted hidden-state model can remember more than a window.",
        "--window": bool(facts.result and facts.result.window == settings.window)
        and settings.window is not None
        and "The policy remembers as many steps as that allows.",
    }
    return next((Advice(f"Learn again without {flag}", reason) for flag, reason in reasons.items() if reason), None)


def _more_budget(facts: Facts, result: Result) -> Advice | None:
    if facts.method == "paper" and not result.limit:  # It has had all the iterations that it prescribes.
        return None
    if reason := _why_more_would_help(facts, result):
        return Advice("Give it more budget", f"{reason} The run goes on from all that it has learned.", _resume(facts))
    reason = "The run's second half brought no measurable gain, but a longer run may still find one."
    return Advice("Try a longer run", reason, _resume(facts))


def _why_more_would_help(facts: Facts, result: Result) -> str | None:
    if _saw_no_reward(facts):
        return "No candidate policy has earned any reward yet."
    if facts.plays_one_action:
        return "The policy always plays the same action, so it has not learned to use what it sees."
    if facts.standing and facts.standing.verdict != "better":
        return "The policy has not been shown to beat random play."
    if len(facts.incumbents) < 2:
        return "The run ended too early to show whether it was still improving."
    last = facts.incumbents[-1]
    before = next((each for each in reversed(facts.incumbents) if each.steps <= last.steps / 2), facts.incumbents[0])
    # The earlier value is biased upward, so a final interval that lies well above it shows a real gain.
    if result.limit and result.ci_low > before.value + 2 * before.stderr:
        gain = f"from about {number(before.value)} at iteration {before.iteration} to at least {number(result.ci_low)}"
        return f"It was still improving when it reached its limit: {gain}."
    if result.promised is not None and is_overestimate(result.promised, result, facts.random_value or 0.0, 0.1):
        gap = f"{number(result.promised)}, but the policy earns at most {number(result.ci_high)}"
        return f"The model needs more episodes: it predicted {gap}."
    return _thin_windows(facts) if result.window is not None else None


def _thin_windows(facts: Facts) -> str | None:
    if not facts.coverage:
        return None
    last = facts.coverage[-1]
    # With the pooled method, the longest windows are always thin and back off to shorter ones, so only lengths 0 and 1
    # are checked.
    shares = last.thin if last.axis == "step" else last.thin[:2]
    if (worst := max(shares, default=0)) <= THIN_SHARE_LIMIT:
        return None
    where = f"At {last.axis} {shares.index(worst)}, {worst:.0%} of the samples"
    return f"{where} came from a window and action that were seen fewer than {last.min_count} times."


def _interval(facts: Facts, result: Result) -> Advice | None:
    margin = max(result.ci_high - result.value, result.value - result.ci_low)
    is_undecided = result.gain_ci_high is not None and result.gain_ci_high > 0 and not result.beats_rule
    scale = max(abs(result.value), abs(result.value - (facts.random_value or 0.0)))
    if margin <= WIDE_INTERVAL * scale and not is_undecided:
        return None
    ends = interval(result.ci_low, result.ci_high)
    reason = f"After {result.episodes:,} episodes, the value may be anywhere from {ends}."
    return Advice("Narrow the interval", f"{reason} basecamp evaluate plays as many more as you ask for.")


def _fitted(facts: Facts, result: Result) -> Advice | None:
    if not (facts.fitted_file and result.hidden_states):
        return None
    reason = f"The policy was planned on a fitted model with {result.hidden_states} hidden states. "
    reason += "Solvers such as SARSOP can read its file."
    return Advice("Look at the fitted model", reason, _command("inspect", files.join(facts.location, FITTED)))


def _workers(facts: Facts) -> Advice | None:
    workers, idle = int(facts.usage.get("workers", 0)), facts.idle_share
    if facts.seconds < SHORT_RUN_SECONDS or not workers:
        return None
    reason = f"The workers were idle for {idle:.0%} of their time."
    if idle_for_lack_of_width(facts.usage, facts.settings.width):
        return Advice("Use the idle workers", f"{reason} A new run with --width auto gives them larger batches.")
    if workers > 1 and idle > 0.5:
        return Advice("Use fewer workers", reason, _resume(facts, "--workers", workers // 2))
    if idle < 0.25:
        reason = f"Workers were busy for {1 - idle:.0%} of their time, in a run of {duration(facts.seconds)}."
        return Advice("Add workers, if you have the cores", reason, _resume(facts, "--workers", 2 * workers))
    return None
