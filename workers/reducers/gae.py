"""Generalised advantage estimation (Schulman et al., 2016), for the trees and the network."""

from __future__ import annotations

import numpy as np

from workers.arrays import Flags, Floats
from workers.compiled import kernel


@kernel
def gae(rewards: Floats, values: Floats, last: Flags, cut: Flags, discount: float, decay: float) -> Floats:
    """Return each step's advantage, with λ = `decay`.

    The steps go episode after episode, and `last` marks each one's end. A step that is `cut` has no outcome, since
    its episode goes on unseen. It serves only for its value.
    """
    found = np.empty(len(rewards))
    for t in range(len(rewards) - 1, -1, -1):
        later = 0.0 if last[t] else discount * (values[t + 1] + decay * found[t + 1])
        found[t] = 0.0 if cut[t] else rewards[t] + later - values[t]
    return found
