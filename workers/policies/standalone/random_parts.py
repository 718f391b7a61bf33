from typing import Any

import numpy as np

from workers.policies.standalone.heads import PartsPlayer, fraction


class Player(PartsPlayer):
    """Draws each part of the action uniformly."""

    def choose(self, time: int, stage: int, action: int, seen: int, row: Any, allowed: Any) -> Any:
        sizes, tables = self.tables["head_sizes"], self.tables
        vector, urgency = np.zeros(len(sizes), np.float32), np.zeros(len(sizes))
        for part, size in enumerate(sizes.tolist()):
            if size:
                vector[part], urgency[part] = self.category(time, part, np.zeros(size), row)
            else:
                reach = tables["head_half_range"][part] + 0.5 * tables["head_whole"][part]
                value = tables["head_centre"][part] + reach * (2 * fraction(self.key, time, part, 0) - 1)
                vector[part], urgency[part] = self.settled(part, value), fraction(self.key, time, part, 1)
        return self.limited(vector, urgency)
