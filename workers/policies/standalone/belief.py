from typing import Any

import numpy as np


class Player:
    """A Bayes filter over hidden states. It plays the first action of the plan that is worth most to its belief.

    Sums go in blocks of 16 states and in a fixed order, so that plans of equal worth are told apart as in training.
    """

    def __init__(self, tables: dict[str, Any]) -> None:
        self.tables = tables

    def start(self, key: int) -> None:
        self.weights = self.tables["start"]
        self.states = np.arange(len(self.weights))

    def choose(self, time: int, stage: int, action: int, seen: int, row: Any, allowed: Any) -> Any:
        if seen >= 0:
            self.observe(action, seen)
        ranges = self.tables["ranges"]
        first, last = ranges[stage]
        worth = self.expected(self.tables["values"][:, first:last]).reshape(-1, 16)
        best = 16 * worth.argmax(axis=0) + np.arange(16)
        return self.tables["actions"][first + best[worth.max(axis=0) == worth.max()].max()]

    def expected(self, table: Any) -> Any:
        """The mean of the table's rows under the belief."""
        total = np.zeros(table.shape[1], np.float32)
        for term in self.weights[:, None].astype(float) * table[self.states]:
            total = (total + term).astype(np.float32)
        return total

    def observe(self, action: int, seen: int) -> None:
        joint = self.expected(self.tables["transition"][action]) * self.tables["emission"][action, seen]
        likely, *blocks = self.tables["reach"][action, seen]
        for count in (likely, len(blocks)):  # the states that seldom show this are left out, if the others explain it
            states = np.add.outer(blocks[:count], np.arange(16))
            chance = np.cumsum(joint[states], axis=0)[-1]
            for half in (8, 4, 2, 1):
                chance = chance[:half] + chance[half:]
            if chance[0] >= self.tables["enough"][action, seen]:
                break
        weights = joint[states] * (np.float32(1) / chance[0])
        kept = weights > np.float32(self.tables["negligible"])
        self.states, self.weights = states[kept], weights[kept]
