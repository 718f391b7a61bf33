"""What to try next, from what a run measured. Each rule gives one piece of advice or none."""

from __future__ import annotations

import math
from typing import NamedTuple

from basecamp_dist.reporting.facts import Facts
from basecamp_dist.reporting.units import duration, interval, number
from basecamp_dist.run.doubts import broken_promise

THIN = 0.1  # a share of samples in thin rows that is worth a mention


class Advice(NamedTuple):
    title: str
    reason: str
    command: str = ""  # a command, or flags for `basecamp learn`


def advise(facts: Facts) -> list[Advice]:
    """Most pressing first, and never empty."""
    if facts.result is None:
        reason = "It has no result yet. If its driver has stopped, it can go on from its last checkpoint."
        return [Advice("Finish the run", reason, "basecamp resume RUN")]
    value = [_optimal(facts)]
    if not any(value):
        value = [rule(facts) for rule in (_limit, _no_reward, _switched_off, _broken_promise, _thin)]
    if not any(value):
        value = [_settled(facts)]
    return [advice for advice in (*value, _interval(facts), _fitted(facts), _workers(facts)) if advice]


def _optimal(facts: Facts) -> Advice | None:
    if not (standing := facts.standing) or standing.bound is None:
        return None
    if standing.percent_of_the_way is None:
        return Advice("Check the rewards", "Every policy earns the same here. The horizon may be too short.")
    stake = min(standing.bound - standing.random.high, abs(standing.bound) or math.inf)
    if standing.bound - standing.policy.low <= 0.01 * stake:
        return Advice(
            "Use this policy", "Even the low end of its interval is within 1% of a bound that no policy can pass."
        )
    return None


def _beats_random(facts: Facts) -> bool:
    return facts.standing is not None and facts.standing.verdict == "better"


def _wider_limit(facts: Facts) -> tuple[str, str] | None:
    """What the run ran out of, and a flag for more. Batches shrink to fit --max-steps, so it can bind unannounced."""
    settings, stopped = facts.settings, facts.result.limit if facts.result else None
    if settings.time_limit and stopped == "time":
        return "time", f"--time-limit {math.ceil(4 * settings.time_limit)}"
    if settings.max_steps and (stopped == "steps" or facts.steps > 0.9 * settings.max_steps):
        return "steps", f"--max-steps {4 * settings.max_steps}"
    if settings.iterations:
        return "iterations", f"--iterations {max(2 * settings.iterations, 4)}"
    return None


def _limit(facts: Facts) -> Advice | None:
    if not (limit := _wider_limit(facts)):
        return None
    title, flag = f"Allow more {limit[0]}", limit[1]
    if facts.result is None or len(facts.leaders) < 2 or not _beats_random(facts):
        return Advice(title, "The run met its limit too early to show what more would bring.", flag)
    last = facts.leaders[-1]
    before = next((each for each in reversed(facts.leaders) if each.steps <= last.steps / 2), facts.leaders[0])
    # The earlier figure is biased upward, so a final interval that lies clear above it shows a real gain.
    if facts.result.ci_low <= before.value + 2 * before.stderr:
        return None
    gain = f"The final policy earns at least {number(facts.result.ci_low)}, up from about {number(before.value)}"
    return Advice(title, f"The run met its limit. {gain} at iteration {before.iteration}.", flag)


def _no_reward(facts: Facts) -> Advice | None:
    if not facts.candidates or any(each.value or each.promised for each in facts.candidates):
        return None
    if facts.bound is not None and facts.bound > 0:
        reason = (
            f"No candidate earned anything in selection, though {number(facts.bound)} is the bound on what one might."
        )
        return Advice("Explore further", reason, _more_samples(facts))
    return Advice(
        "Check the rewards", "Every candidate earned 0 in selection. The horizon may be too short to reach a reward."
    )


def _switched_off(facts: Facts) -> Advice | None:
    if not facts.settings.spanner:
        return Advice("Explore with spanners", "Uniform actions seldom reach states that lie deep.", "--spanner")
    if facts.method == "paper":
        reason = "The published schedule starts its counts afresh in each iteration. The default method keeps them."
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


def _broken_promise(facts: Facts) -> Advice | None:
    result = facts.result
    if result is None or result.promised is None or result.promised <= result.ci_high:
        return None
    if not broken_promise(result.promised, result, facts.random_value or 0.0, 0.1):
        return None
    gap = f"The model promised {number(result.promised)} and the policy earns at most {number(result.ci_high)}"
    if result.window is None:
        reason = f"{gap}, so the fit may miss something. Another start may find it."
        return Advice("Fit the model again", reason, f"--seed {facts.settings.seed + 1}")
    if facts.method == "pooled" and result.window < (facts.settings.window or math.inf):
        return Advice("Sample more", f"{gap}. Windows grow longer only where samples allow.", _more_samples(facts))
    return Advice("Lengthen the window", f"{gap}, so a window may hide something.", f"--window {result.window + 1}")


def _thin(facts: Facts) -> Advice | None:
    if not facts.coverage:
        return None
    last = facts.coverage[-1]
    # Pooled's longest windows are always thin, and fall back on shorter ones.
    shares = last.thin if last.axis == "step" else last.thin[:2]
    if (worst := max(shares, default=0)) <= THIN:
        return None
    where = f"At {last.axis} {shares.index(worst)}, {worst:.0%} of the samples"
    reason = f"{where} fell on a window and action that had fewer than {last.min_count}."
    return Advice("Fill the thin windows", reason, _more_samples(facts))


def _more_samples(facts: Facts) -> str:
    """A flag that makes the run sample more. It names a batch size only if the user has chosen one."""
    if facts.settings.episodes:
        return f"--episodes {4 * facts.settings.episodes}"
    if limit := _wider_limit(facts):
        return limit[1]
    return f"--iterations {max(2 * facts.result.iterations, 4)}" if facts.result else ""


def _settled(facts: Facts) -> Advice | None:
    if facts.standing and not _beats_random(facts):
        worse = facts.standing.verdict == "worse"
        if not worse and _interval(facts):
            return None  # The advice to narrow the interval comes first then.
        finding = "The policy is worse than" if worse else "The episodes cannot tell the policy from"
        reason = f"{finding} random play. See whether the sensors tell states apart."
        return Advice("Inspect the problem", reason, "basecamp inspect PROBLEM")
    if limit := _wider_limit(facts):
        reason = "The episodes cannot tell whether the run's second half brought a gain. A longer run may find more."
        return Advice("Keep it, or try one longer run", reason, limit[1])
    reason = "The run had stopped finding clearly better policies. Another seed may show whether it missed one."
    return Advice("Confirm it with another seed", reason, f"--seed {facts.settings.seed + 1}")


def _interval(facts: Facts) -> Advice | None:
    if not (result := facts.result):
        return None
    margin = max(result.ci_high - result.value, result.value - result.ci_low)
    if margin <= 0.05 * max(abs(result.value), abs(result.value - (facts.random_value or 0.0))):
        return None
    reason = f"The value may be anywhere from {interval(result.ci_low, result.ci_high)}. More episodes narrow that."
    command = f"basecamp evaluate RUN PROBLEM --episodes {max(16 * result.episodes, 1000)}"
    return Advice("Narrow the interval", reason, command)


def _fitted(facts: Facts) -> Advice | None:
    if not (facts.fitted_file and facts.result and facts.result.hidden_states):
        return None
    reason = f"The policy plans on {facts.result.hidden_states} fitted hidden states. SARSOP can read them too."
    return Advice("Look at the fitted model", reason, "basecamp inspect RUN/fitted.pomdp")


def _workers(facts: Facts) -> Advice | None:
    workers, idle = int(facts.usage.get("workers", 0)), facts.idle_share
    if facts.seconds < 30 or not workers:
        return None
    if workers > 1 and idle > 0.5:
        return Advice("Use fewer workers", f"They waited for {idle:.0%} of their time.", f"--workers {workers // 2}")
    if idle < 0.25:
        reason = f"Workers were busy for {1 - idle:.0%} of their time, in a run of {duration(facts.seconds)}."
        return Advice("Add workers, if you have the cores", reason, f"--workers {2 * workers}")
    return None
