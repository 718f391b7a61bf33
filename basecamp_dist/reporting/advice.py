"""What to try next, from what a run measured. Each rule gives one piece of advice or none."""

from __future__ import annotations

import math
from typing import NamedTuple

from basecamp_dist.reporting.facts import Facts
from basecamp_dist.reporting.units import duration, number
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
    if facts.result is None or facts.bound is None or facts.random_value is None:
        return None
    stake = min(facts.bound - facts.random_value, abs(facts.bound) or math.inf)
    if facts.progress is None:
        return Advice("Check the rewards", "Every policy earns the same here. The horizon may be too short.")
    if facts.bound - facts.result.ci_low <= 0.01 * stake:
        return Advice("Use this policy", "It earns within 1% of a bound that no policy can pass.")
    return None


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
    if len(facts.leaders) < 2 or not facts.beats_random:
        return Advice(title, "The run met its limit too early to show what more would bring.", flag)
    last = facts.leaders[-1]
    before = next((each for each in reversed(facts.leaders) if each.steps <= last.steps / 2), facts.leaders[0])
    if last.value - before.value <= 2 * math.hypot(last.stderr, before.stderr):
        return None
    rise = f"from {number(before.value)} to {number(last.value)} since iteration {before.iteration}"
    return Advice(title, f"The run met its limit, and the best value had risen {rise}.", flag)


def _no_reward(facts: Facts) -> Advice | None:
    if not facts.candidates or any(each.value or each.promised for each in facts.candidates):
        return None
    if facts.bound is not None and facts.bound > 0:
        reason = f"No policy earned anything, though {number(facts.bound)} is the bound on what one might."
        return Advice("Explore further", reason, _more_episodes(facts))
    return Advice("Check the rewards", "Every policy earned exactly 0. The horizon may be too short to reach a reward.")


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
    if result is None or result.promised is None:
        return None
    if not broken_promise(result.promised, result, facts.random_value or 0.0, 0.1):
        return None
    gap = f"The model promised {number(result.promised)} and the policy earned {number(result.value)}"
    if result.window is None:
        reason = f"{gap}, so the fit misses something. Another start may find it."
        return Advice("Fit the model again", reason, f"--seed {facts.settings.seed + 1}")
    if facts.method == "pooled" and result.window < (facts.settings.window or math.inf):
        return Advice("Sample more", f"{gap}. Windows grow longer only where samples allow.", _more_episodes(facts))
    return Advice("Lengthen the window", f"{gap}, so a window hides something.", f"--window {result.window + 1}")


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
    return Advice("Fill the thin windows", reason, _more_episodes(facts))


def _more_episodes(facts: Facts) -> str:
    return f"--episodes {4 * facts.coverage[-1].episodes}" if facts.coverage else ""


def _settled(facts: Facts) -> Advice:
    if not facts.beats_random:
        reason = "The policy is not clearly better than random play. See whether the sensors tell states apart."
        return Advice("Inspect the problem", reason, "basecamp inspect PROBLEM")
    if limit := _wider_limit(facts):
        reason = "The value was flat over the run's second half, but a longer run could find rewards that it missed."
        return Advice("Keep it, or try one longer run", reason, limit[1])
    reason = "More sampling had stopped helping. If another seed earns the same, there is likely little left to gain."
    return Advice("Confirm it with another seed", reason, f"--seed {facts.settings.seed + 1}")


def _interval(facts: Facts) -> Advice | None:
    if not (result := facts.result):
        return None
    margin = result.ci_high - result.value
    if margin <= 0.05 * max(abs(result.value), abs(result.value - (facts.random_value or 0.0))):
        return None
    reason = f"The value is known only to ±{number(margin)}. Sixteen times the episodes make that a quarter."
    return Advice("Narrow the interval", reason, f"basecamp evaluate RUN PROBLEM --episodes {16 * result.episodes}")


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
