"""Chooses the recorded steps that a world model should care about.

Random play can drive a plant a hundred times further from its working point than a good policy ever goes. Those steps
would set every scale, and the model and the policy would be blind to the small differences that matter. So steps that
lie far outside the range of the best episodes are left out, and the range narrows as the policies improve.
"""

from __future__ import annotations

import math

import numpy as np

from storage.readings import is_ordinary
from workers.arrays import Ints
from workers.reducers.steps import Steps
from workers.shape import Shape

BEST_SHARE = 0.15  # The best episodes are this share of all, by their returns.
FEWEST_BEST = 3
MARGIN = 0.5  # Their range of each reading is widened on both sides by this share of its width.


def in_focus(recorded: Steps, shape: Shape) -> Ints:
    """Return indices into `recorded.acting`. Only what was seen before the action counts, so outcomes are unbiased."""
    returns, acting = recorded.returns(shape.discount), recorded.acting
    ranks = np.sort(returns)[::-1][: max(math.ceil(BEST_SHARE * len(returns)), FEWEST_BEST)]
    is_best = np.repeat(returns >= ranks[-1], recorded.lengths)[acting]
    inside = np.ones(len(acting), bool)
    for part in np.flatnonzero(np.equal(shape.parts, 0)):
        values = recorded.rows[acting, part].astype(float)
        ordinary = is_ordinary(values)
        if len(best := values[ordinary & is_best]) and (width := np.ptp(best)):
            inside &= ~ordinary | (np.abs(values - best.min() - width / 2) <= (0.5 + MARGIN) * width)
    return np.flatnonzero(inside)
