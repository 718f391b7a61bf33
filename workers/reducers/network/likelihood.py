"""The log-probability of the actions that were played, its gradient, and the gradient of the entropy.

A category has a softmax over its allowed values. An amount is a Gaussian that was rounded and clipped, so its
likelihood is the mass of the interval that gives the played value, or the density if that is a single point. At the
bounds this is the clipped action policy gradient of Fujita and Maeda (2018). So the shard needs to hold only the
action that was played, and any other policy's episodes can be imitated.

Under a limit on active parts, each category is given its marginal probability (see `workers.policies.coupling`). The
gradient of the whole action's log-probability by a logit is then still whether its value was played, less that chance.
The entropy is that of the whole action, since the marginals' own would push every part towards being active. Its
gradient is estimated from the action that was played, as -(log p - E log p) ∇ log p.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from workers.arrays import Flags, Ints, Singles
from workers.compiled import inline, kernel
from workers.policies.coupling import Coupling, marginal_outputs
from workers.policies.heads import Heads, point_of

MARGIN = 1.1  # A mean that lies further than this many half-ranges beyond a bound's centre is pulled back.
TAIL = 7.0  # An interval's mass is not worked out beyond this many standard deviations, where it would be noise.


class Likelihood(NamedTuple):
    log_probability: Singles  # [steps, units]: summed over the unit's slots.
    by_outputs: Singles  # [steps, units, outputs]: its gradient.
    by_log_deviations: Singles  # [steps, units, slots]
    # [steps, units, outputs]: the gradient of the categories' entropy, and of a penalty on means beyond the bounds.
    bonus: Singles


def likelihood(
    heads: Heads, slots: Ints, outputs: Singles, log_deviations: Singles, rows: Singles, played: Singles
) -> Likelihood:
    """outputs: [steps, units, outputs]; rows: [steps, row size], those before the action; played: [steps, parts]."""
    by_slot = np.zeros((*outputs.shape[:2], slots.shape[1]), outputs.dtype)
    found = Likelihood(
        np.zeros(outputs.shape[:2], outputs.dtype), np.zeros_like(outputs), by_slot, np.zeros_like(outputs)
    )
    slots = np.array(slots)
    marginal = marginal_outputs(heads, slots, outputs, rows)
    _likelihood(heads, slots, marginal, np.array(log_deviations), rows, played, found)
    if Coupling.of(heads).limit:
        sizes = heads.sizes[slots[0]]
        is_logit = np.repeat(sizes > 0, np.maximum(sizes, 1))
        score = found.by_outputs[..., is_logit]
        found.bonus[..., is_logit] = -score * (score * outputs[..., is_logit]).sum(axis=(1, 2), keepdims=True)
    return found


@kernel
def _likelihood(
    heads: Heads,
    slots: Ints,
    outputs: Singles,
    log_deviations: Singles,
    rows: Singles,
    played: Singles,
    into: Likelihood,
) -> None:
    allowed = np.ones(max(heads.sizes.max(), 1), np.bool_)
    for t in range(len(outputs)):
        for unit in range(len(slots)):
            at = 0
            for slot in range(slots.shape[1]):
                part, value = slots[unit, slot], played[t, slots[unit, slot]]
                size = heads.sizes[part]
                if size > 0:
                    for k in range(size if heads.mask_columns[part] >= 0 else 0):
                        allowed[k] = rows[t, heads.mask_columns[part] + k] != 0
                    logits, own = outputs[t, unit, at : at + size], slice(at, at + size)
                    log = category_likelihood(
                        logits, allowed, int(value), into.by_outputs[t, unit, own], into.bonus[t, unit, own]
                    )
                else:
                    mean = outputs[t, unit, at]
                    log, by_mean, by_log_deviation = amount_likelihood(heads, part, mean, log_deviations[slot], value)
                    into.by_outputs[t, unit, at], into.by_log_deviations[t, unit, slot] = by_mean, by_log_deviation
                    lowest = MARGIN * (heads.low[part] - heads.centre[part]) / heads.half_range[part]
                    highest = MARGIN * (heads.high[part] - heads.centre[part]) / heads.half_range[part]
                    into.bonus[t, unit, at] = -2 * (mean - min(max(mean, lowest), highest))
                into.log_probability[t, unit] += log
                at += max(size, 1)


@inline
def category_likelihood(
    logits: Singles, allowed: Flags, value: int, by_logits: Singles, entropy_by_logits: Singles
) -> float:
    top, total, weighted = -np.inf, 0.0, 0.0
    for k in range(len(logits)):
        top = max(top, logits[k]) if allowed[k] else top
    for k in range(len(logits)):
        by_logits[k] = math.exp(logits[k] - top) if allowed[k] else 0.0
        total, weighted = total + by_logits[k], weighted + by_logits[k] * logits[k]
    for k in range(len(logits)):
        probability = by_logits[k] / total
        by_logits[k], entropy_by_logits[k] = (k == value) - probability, probability * (weighted / total - logits[k])
    return logits[value] - top - math.log(total)


@inline
def amount_likelihood(
    heads: Heads, part: int, mean: float, log_deviation: float, value: float
) -> tuple[float, float, float]:
    """The log-probability, and its derivatives by the mean and by the log of the deviation."""
    deviation = math.exp(log_deviation)
    z, half = (point_of(heads, part, value) - mean) / deviation, 0.5 if heads.whole[part] else 0.0
    low = -np.inf if value <= heads.low[part] else (point_of(heads, part, value - half) - mean) / deviation
    high = np.inf if value >= heads.high[part] else (point_of(heads, part, value + half) - mean) / deviation
    if high - low < 1e-3 or low > TAIL or high < -TAIL:
        return -z * z / 2 - log_deviation, z / deviation, z * z - 1
    low, high = max(low, -2 * TAIL), min(high, 2 * TAIL)
    near, far = (low, high) if low > 0 else (-high, -low)  # The upper tail keeps its precision in `erfc`.
    mass = (math.erfc(near / math.sqrt(2)) - math.erfc(far / math.sqrt(2))) / 2
    at_low, at_high = math.exp(-low * low / 2), math.exp(-high * high / 2)
    scale = 1 / (mass * math.sqrt(2 * math.pi))
    return math.log(mass), scale * (at_low - at_high) / deviation, scale * (low * at_low - high * at_high)
