from typing import Any

import numpy as np


class Player:
    """A Bayes filter over hidden states. It plays the action of the alpha vector that is best under its belief.

    Sums are taken in blocks of 16 states and in a fixed order, so that ties are broken exactly as in training.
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
        values = self.expected(self.tables["values"][:, first:last]).reshape(-1, 16)
        best = 16 * values.argmax(axis=0) + np.arange(16)
        return self.tables["actions"][first + best[values.max(axis=0) == values.max()].max()]

    def expected(self, table: Any) -> Any:
        """The mean of the table's rows under the belief."""
        total = np.zeros(table.shape[1], np.float32)
        for term in self.weights[:, None].astype(float) * table[self.states]:
            total = (total + term).astype(np.float32)
        return total

    def observe(self, action: int, seen: int) -> None:
        """Apply Bayes' rule, and drop the states whose probability is negligible."""
        joint = self.expected(self.tables["transition"][action]) * self.tables["emission"][action, seen]
        likely, *blocks = self.tables["reach"][action, seen]
        # States that seldom emit this observation are skipped, if the others explain it well enough.
        for count in (likely, len(blocks)):
            states = np.add.outer(blocks[:count], np.arange(16))
            evidence = np.cumsum(joint[states], axis=0)[-1]
            for half in (8, 4, 2, 1):
                evidence = evidence[:half] + evidence[half:]
            if evidence[0] >= self.tables["enough"][action, seen]:
                break
        weights = joint[states] * (np.float32(1) / evidence[0])
        kept = weights > np.float32(self.tables["negligible"])
        self.states, self.weights = states[kept], weights[kept]
