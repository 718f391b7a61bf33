"""The report's advice on what to try next. Each rule looks at a run's measurements, and returns advice or None."""

from __future__ import annotations

import math
from typing import NamedTuple

from basecamp_dist.reporting.facts import Facts
from basecamp_dist.reporting.units import duration, interval, number
from basecamp_dist.run.doubts import is_overestimate

# A (window, action) pair is "thin" if it has fewer than --min-count samples. The report points it out when more than
# this share of all samples fall on thin pairs.
THIN_SHARE_LIMIT = 0.1
NEAR_OPTIMAL = 0.01  # A gap to the upper bound of at most this share is not worth more learning.
WIDE_INTERVAL = 0.05  # A margin of error above this share of the value, and of the gain over random play, is too wide.
SHORT_RUN_SECONDS = 30  # A shorter run is mostly start-up, so it says little about the number of workers.


class RaisedLimit(NamedTuple):
    resource: str  # What the run ran out of: "time", "steps" or "iterations".
    flag: str  # A flag, with its value, that allows more.


class Advice(NamedTuple):
    title: str
    reason: str
    command: str = ""  # A command to run, or flags to give to `basecamp learn`.


def advise(facts: Facts) -> list[Advice]:
    """Return at least one piece of advice, with the most important first."""
    if facts.result is None:
        reason = "The run has no result yet. If it has stopped, you can resume it from its last checkpoint."
        return [Advice("Finish the run", reason, "basecamp resume RUN")]
    value = [_optimal(facts)]
    if not any(value):
        value = [rule(facts) for rule in (_limit, _no_reward, _feature_off, _overprediction, _thin)]
    if not any(value):
        value = [_fallback(facts)]
    return [advice for advice in (*value, _interval(facts), _fitted(facts), _workers(facts)) if advice]


def _optimal(facts: Facts) -> Advice | None:
    if not (standing := facts.standing) or standing.bound is None:
        return None
    if standing.percent_of_the_way is None:
        return Advice("Check the rewards", "Every policy earns the same here. The horizon may be too short.")
    scale = min(standing.bound - standing.random.high, abs(standing.bound) or math.inf)
    if standing.bound - standing.policy.low <= NEAR_OPTIMAL * scale:
        return Advice(
            "Use this policy",
            "Even the low end of its 95% interval is within 1% of the upper bound on any policy's value.",
        )
    return None


def _beats_random(facts: Facts) -> bool:
    return facts.standing is not None and facts.standing.verdict == "better"


def _raised_limit(facts: Facts) -> RaisedLimit | None:
    """Return the limit that ended the run, if one did.

    Batches shrink to fit --max-steps, so a run that came close to that limit counts as limited by it.
    """
    settings, stopped = facts.settings, facts.result.limit if facts.result else None
    if settings.time_limit and stopped == "time":
        return RaisedLimit("time", f"--time-limit {math.ceil(4 * settings.time_limit)}")
    if settings.max_steps and (stopped == "steps" or facts.steps > 0.9 * settings.max_steps):
        return RaisedLimit("steps", f"--max-steps {4 * settings.max_steps}")
    if settings.iterations:
        return RaisedLimit("iterations", f"--iterations {max(2 * settings.iterations, 4)}")
    return None


def _limit(facts: Facts) -> Advice | None:
    """Advise a higher limit if the run was still improving, or stopped too early to tell."""
    if not (limit := _raised_limit(facts)):
        return None
    title, flag = f"Allow more {limit.resource}", limit.flag
    if facts.result is None or len(facts.incumbents) < 2 or not _beats_random(facts):
        return Advice(title, "The run reached its limit too early to show whether it was still improving.", flag)
    last = facts.incumbents[-1]
    before = next((each for each in reversed(facts.incumbents) if each.steps <= last.steps / 2), facts.incumbents[0])
    # The earlier value is biased upward, so a final interval that lies well above it shows a real gain.
    if facts.result.ci_low <= before.value + 2 * before.stderr:
        return None
    gain = f"The final policy earns at least {number(facts.result.ci_low)}, up from about {number(before.value)}"
    return Advice(
        title, f"The run was still improving when it reached its limit. {gain} at iteration {before.iteration}.", flag
    )


def _no_reward(facts: Facts) -> Advice | None:
    if not facts.candidates or any(each.value or each.predicted for each in facts.candidates):
        return None
    if facts.bound is not None and facts.bound > 0:
        reason = f"No candidate policy earned any reward, although the upper bound is {number(facts.bound)}."
        return Advice("Explore further", reason, _more_samples(facts))
    return Advice(
        "Check the rewards", "Every candidate policy earned 0. The horizon may be too short to reach a reward."
    )


def _feature_off(facts: Facts) -> Advice | None:
    if not facts.settings.spanner:
        return Advice(
            "Explore with spanners", "Random actions seldom reach states that take many steps to get to.", "--spanner"
        )
    if facts.method == "paper":
        reason = "The paper's method discards its samples after each iteration. The default method keeps them."
        return Advice("Try the default method", reason, "--method auto")
    if facts.method == "layered" and not facts.shape.time_varying:
        return Advice(
            "Pool the steps",
            "This problem does not change with time, so all steps can share one model.",
            "--method pooled",
        )
    if facts.method == "pooled" and not facts.settings.refit:
        return Advice("Turn the refit on", "A fitted hidden-state model can remember more than a window.", "--refit")
    return None


def _overprediction(facts: Facts) -> Advice | None:
    """Advise on a policy that earns clearly less than its model predicted."""
    result = facts.result
    if result is None or result.promised is None or result.promised <= result.ci_high:
        return None
    if not is_overestimate(result.promised, result, facts.random_value or 0.0, 0.1):
        return None
    gap = f"The model predicted {number(result.promised)}, but the policy earns at most {number(result.ci_high)}"
    if result.window is None:
        reason = f"{gap}, so the model may be inaccurate. Another seed may give a better fit."
        return Advice("Fit the model again", reason, f"--seed {facts.settings.seed + 1}")
    if facts.method == "pooled" and result.window < (facts.settings.window or math.inf):
        return Advice(
            "Sample more",
            f"{gap}. The policy remembers more steps only where it has enough samples.",
            _more_samples(facts),
        )
    return Advice(
        "Lengthen the window", f"{gap}, so it may need to remember more steps.", f"--window {result.window + 1}"
    )


def _thin(facts: Facts) -> Advice | None:
    if not facts.coverage:
        return None
    last = facts.coverage[-1]
    # With the pooled method, the longest windows are always thin and back off to shorter ones, so only lengths 0 and 1
    # are checked.
    shares = last.thin if last.axis == "step" else last.thin[:2]
    if (worst := max(shares, default=0)) <= THIN_SHARE_LIMIT:
        return None
    where = f"At {last.axis} {shares.index(worst)}, {worst:.0%} of the samples"
    reason = f"{where} came from a window and action that were seen fewer than {last.min_count} times."
    return Advice("Sample the rare windows more", reason, _more_samples(facts))


def _more_samples(facts: Facts) -> str:
    """Return a flag that makes the run sample more. It names a batch size only if the user has chosen one."""
    if facts.settings.episodes:
        return f"--episodes {4 * facts.settings.episodes}"
    if limit := _raised_limit(facts):
        return limit.flag
    return f"--iterations {max(2 * facts.result.iterations, 4)}" if facts.result else ""


def _fallback(facts: Facts) -> Advice | None:
    """Advise on the policy's value when no other rule has found anything to improve."""
    if facts.standing and not _beats_random(facts):
        worse = facts.standing.verdict == "worse"
        if not worse and _interval(facts):
            return None  # The advice to narrow the interval comes first then.
        finding = "The policy is worse than" if worse else "The evaluation cannot distinguish the policy from"
        reason = f"{finding} random play. Check whether the observations tell the states apart."
        return Advice("Inspect the problem", reason, "basecamp inspect PROBLEM")
    if limit := _raised_limit(facts):
        reason = "The run's second half brought no measurable gain, but a longer run may still find one."
        return Advice("Keep it, or try one longer run", reason, limit.flag)
    reason = "The run had stopped finding clearly better policies. Another seed may show whether it missed one."
    return Advice("Confirm it with another seed", reason, f"--seed {facts.settings.seed + 1}")


def _interval(facts: Facts) -> Advice | None:
    if not (result := facts.result):
        return None
    margin = max(result.ci_high - result.value, result.value - result.ci_low)
    if margin <= WIDE_INTERVAL * max(abs(result.value), abs(result.value - (facts.random_value or 0.0))):
        return None
    reason = f"The value may be anywhere from {interval(result.ci_low, result.ci_high)}. More episodes narrow that."
    command = f"basecamp evaluate RUN PROBLEM --episodes {max(16 * result.episodes, 1000)}"
    return Advice("Narrow the interval", reason, command)


def _fitted(facts: Facts) -> Advice | None:
    if not (facts.fitted_file and facts.result and facts.result.hidden_states):
        return None
    reason = f"The policy was planned on a fitted model with {facts.result.hidden_states} hidden states. "
    reason += "Solvers such as SARSOP can read its file."
    return Advice("Look at the fitted model", reason, "basecamp inspect RUN/fitted.pomdp")


def _workers(facts: Facts) -> Advice | None:
    workers, idle = int(facts.usage.get("workers", 0)), facts.idle_share
    if facts.seconds < SHORT_RUN_SECONDS or not workers:
        return None
    if workers > 1 and idle > 0.5:
        return Advice(
            "Use fewer workers", f"The workers were idle for {idle:.0%} of their time.", f"--workers {workers // 2}"
        )
    if idle < 0.25:
        reason = f"Workers were busy for {1 - idle:.0%} of their time, in a run of {duration(facts.seconds)}."
        return Advice("Add workers, if you have the cores", reason, f"--workers {2 * workers}")
    return None
