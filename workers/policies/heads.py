"""Drawing each part of an action. Random play and networks share this, and so keep to the same bounds and masks."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from workers.arrays import Flags, Floats, Ints, Singles
from workers.compiled import inline
from workers.draws import GOLDEN, MEMBER, U, mix, word
from workers.shape import Shape


class Heads(NamedTuple):
    """`ActionParts`, as kernels take them. Each array has one entry for each part."""

    sizes: Ints
    low: Singles
    high: Singles
    whole: Flags
    idle: Singles
    centre: Floats
    half_range: Floats
    cubic: Flags  # The amount is on a cubic scale: see `amount_at`.
    mask_columns: Ints  # The column of the row at which a categorical part's flags begin, or -1 without masks.
    max_active: int

    @staticmethod
    def of(shape: Shape) -> Heads:
        parts = shape.action_parts
        columns = len(shape.parts) + 1 + parts.mask_starts if shape.masks else np.full(len(parts.sizes), -1)
        limit = len(parts.sizes) if parts.max_active is None else parts.max_active
        scale = *parts.scale(), np.zeros(len(parts.sizes), bool)
        return Heads(parts.sizes, parts.low, parts.high, parts.whole, parts.idle, *scale, columns, limit)


@inline
def fraction(key: np.uint64, step: int, part: int, draw: int) -> float:
    """A uniform number strictly between 0 and 1, for one of a part's draws at one step."""
    bits = mix(word(key, MEMBER, step) + U((part << 24) + draw + 1) * GOLDEN)
    return ((bits >> U(12)) + 0.5) / 2.0**52


@inline
def draw_category(
    heads: Heads, part: int, logits: Singles, idle_bonus: float, row: Singles, greedy: bool, key: np.uint64, step: int
) -> tuple[float, float]:
    """An allowed value by the Gumbel-max trick, and by how much it beat the value that stands for 0.

    `idle_bonus` is added to the logit of that value.
    """
    chosen, best, idle_score = 0, -np.inf, -np.inf
    column = heads.mask_columns[part]
    for value in range(len(logits)):
        if column < 0 or row[column + value] != 0:
            score = float(np.float64(logits[value])) + (idle_bonus if value == heads.idle[part] else 0.0)
            if not greedy:
                score -= np.log(-np.log(fraction(key, step, part, value)))
            idle_score = score if value == heads.idle[part] else idle_score
            if score > best:
                chosen, best = value, score
    return float(chosen), best - idle_score if best > -np.inf else 0.0


@inline
def draw_amount(
    heads: Heads, part: int, mean: float, deviation: float, key: np.uint64, step: int
) -> tuple[float, float]:
    """A Gaussian draw that is rounded and clipped to the part's space, and its distance from 0 in half-ranges."""
    standard = float(np.float64(mean))
    if deviation:
        radius, angle = np.sqrt(-2 * np.log(fraction(key, step, part, 0))), 2 * np.pi * fraction(key, step, part, 1)
        standard += deviation * radius * np.cos(angle)
    value = settled(heads, part, amount_at(heads, part, standard))
    return value, abs(value) / heads.half_range[part]


@inline
def amount_at(heads: Heads, part: int, standard: float) -> float:
    """The amount at a point of its part's scale, on which the bounds lie at -1 and 1.

    A cubic scale is for a quantity whose useful values lie far below its upper bound. It is finest near 0.
    """
    if heads.cubic[part]:
        share = (standard + 1) / 2
        return float(2 * heads.half_range[part] * share * share * share)
    return float(heads.centre[part] + heads.half_range[part] * standard)


@inline
def point_of(heads: Heads, part: int, amount: float) -> float:
    """The inverse of `amount_at`."""
    if heads.cubic[part]:
        return float(2 * np.cbrt(amount / (2 * heads.half_range[part])) - 1)
    return float((amount - heads.centre[part]) / heads.half_range[part])


@inline
def settled(heads: Heads, part: int, value: float) -> float:
    """Round an amount and clip it to its part's space."""
    low, high = float(np.float64(heads.low[part])), float(np.float64(heads.high[part]))
    rounded = np.floor(value + 0.5) if heads.whole[part] else value
    return min(rounded, high) if rounded >= low else low


@inline
def limit_active(heads: Heads, urgency: Floats, vector: Singles) -> None:
    """If more than `max_active` parts are other than 0, keep the most urgent ones. Among equals, the first are kept."""
    if heads.max_active >= len(vector):
        return
    active = 0
    for part in range(len(vector)):
        active += vector[part] != heads.idle[part]
    if active <= heads.max_active:
        return
    for _ in range(heads.max_active):
        best = -1
        for part in range(len(vector)):
            if vector[part] != heads.idle[part] and urgency[part] >= 0 and (best < 0 or urgency[part] > urgency[best]):
                best = part
        urgency[best] = -1.0
    for part in range(len(vector)):
        if urgency[part] >= 0:
            vector[part] = heads.idle[part]
