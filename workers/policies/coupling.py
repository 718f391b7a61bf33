"""How a network draws its categories when at most K parts of the action may be other than 0.

The action has the distribution that independent heads would give it, conditioned on keeping to the limit. That is the
conditional Bernoulli model of Chen and Liu (1997), and for K = 1 it is one softmax over all the single actions. No part
is favoured for coming first, and the policy gradient is exact.

Let w[i] be the odds that part i would be active without the limit, and Z[i, r] the total weight of the ways in which
at most r of the parts from i on are active, so that Z[i, r] = Z[i + 1, r] + w[i] Z[i + 1, r - 1]. If the parts are
drawn in order and r may still be active, part i has the odds w[i] room[i + 1, r], where room[i, r] is
Z[i, r - 1] / Z[i, r]. Only these ratios are kept, since they lie between 0 and 1 and cannot overflow.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from workers.arrays import Floats, Ints, Singles
from workers.compiled import inline, kernel
from workers.policies.heads import Heads

MAX_LIMIT = 64  # A step costs parts x K. With a higher limit the heads stay independent, and `limit_active` decides.
MAX_LOG_ODDS = 30.0  # Those of a part whose 0 is masked.
TINY = 1e-300


class Coupling(NamedTuple):
    """Scratch. The parts are in the order in which they are drawn, which is unit by unit."""

    limit: int  # K, or 0 if the heads are independent.
    odds: Floats  # [parts]
    room: Floats  # [parts + 1, K + 1]

    @staticmethod
    def of(heads: Heads, greedy: bool = False) -> Coupling:
        """The likeliest action needs none: it has the K most urgent parts."""
        parts = len(heads.sizes)
        limit = int(heads.max_active) if heads.max_active < min(parts, MAX_LIMIT + 1) and not greedy else 0
        room = np.ones((parts + 1, limit + 1))
        room[:, 0] = 0
        return Coupling(limit, np.zeros(parts), room)


@inline
def couple(heads: Heads, slots: Ints, outputs: Singles, row: Singles, into: Coupling) -> None:
    """Work out the odds and the room for one step. outputs: [units, outputs]. An amount takes up no room."""
    odds, room = into.odds, into.room
    for unit in range(len(slots)):
        at = 0
        for slot in range(slots.shape[1]):
            part, total = slots[unit, slot], 0.0
            column, idle = heads.mask_columns[part], int(heads.idle[part])
            may_idle = column < 0 or heads.sizes[part] == 0 or row[column + idle] != 0
            for value in range(heads.sizes[part]):
                if value != idle and (column < 0 or row[column + value] != 0):
                    lead = np.float64(outputs[unit, at + value]) - outputs[unit, at + idle]
                    total += math.exp(min(lead, MAX_LOG_ODDS) if may_idle else MAX_LOG_ODDS)
            odds[unit * slots.shape[1] + slot] = total
            at += max(heads.sizes[part], 1)
    for i in range(len(odds) - 1, -1, -1):
        for r in range(1, into.limit + 1):
            room[i, r] = room[i + 1, r] * (1 + odds[i] * room[i + 1, r - 1]) / (1 + odds[i] * room[i + 1, r])


@inline
def idle_bonus(coupling: Coupling, number: int, left: int) -> float:
    """What to add to the logit of 0 for the part that is drawn at this place, if `left` more may be active."""
    return -math.log(max(coupling.room[number + 1, left], TINY)) if coupling.limit else 0.0


def marginal_outputs(heads: Heads, slots: Ints, outputs: Singles, rows: Singles) -> Singles:
    """Outputs [steps, units, outputs] whose softmaxes are each category's marginal distribution under the limit."""
    coupling = Coupling.of(heads)
    if coupling.limit:
        outputs = outputs.copy()
        _shift_to_marginals(heads, slots, outputs, rows, coupling)
    return outputs


@kernel
def _shift_to_marginals(heads: Heads, slots: Ints, outputs: Singles, rows: Singles, coupling: Coupling) -> None:
    left = np.zeros(coupling.limit + 1)  # The distribution of how many parts may still be active.
    for t in range(len(outputs)):
        couple(heads, slots, outputs[t], rows[t], coupling)
        left[:-1], left[-1] = 0.0, 1.0
        for unit in range(len(slots)):
            at = 0
            for slot in range(slots.shape[1]):
                part, number = slots[unit, slot], unit * slots.shape[1] + slot
                odds, room = coupling.odds[number], coupling.room[number + 1]
                idle, active = left[0], 0.0  # The part's marginal chances. The second lacks the factor `odds`.
                for r in range(1, len(left)):
                    left[r] /= 1 + odds * room[r]
                    idle, active = idle + left[r], active + left[r] * room[r]
                    left[r - 1] += left[r] * room[r] * odds
                if heads.sizes[part]:
                    outputs[t, unit, at + int(heads.idle[part])] += math.log(max(idle, TINY) / max(active, TINY))
                at += max(heads.sizes[part], 1)
