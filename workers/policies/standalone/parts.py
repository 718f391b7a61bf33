from typing import Any

import numpy as np

from storage.readings import INFINITE, LARGEST, MISSING


class Player:
    """A Bayes filter over hidden states, given which the parts of an observation are independent.

    It plays the action of the alpha vector that is best under its belief.
    """

    def __init__(self, tables: dict[str, Any]) -> None:
        self.tables = tables

    def start(self, key: int) -> None:
        self.belief = self.tables["start"].astype(float)

    def choose(self, time: int, stage: int, action: int, seen: int, row: Any, allowed: Any) -> Any:
        log_likelihood = self.log_likelihoods(self.tables["weights"][action].astype(float), row)
        predicted = self.expected(self.tables["transition"][action]) + 1e-12
        joint = predicted * np.exp(np.maximum(log_likelihood - log_likelihood.max(), self.tables["faintest"]))
        self.belief, ranges = joint / np.cumsum(joint)[-1], self.tables["ranges"]
        first, last = ranges[stage]
        return self.tables["actions"][first + self.expected(self.tables["values"][first:last].T).argmax()]

    def expected(self, table: Any) -> Any:
        """The mean of the table's rows under the belief. They are added in order, as in training."""
        kept = self.belief > self.tables["negligible"]
        return np.cumsum(self.belief[kept, None] * table[kept], axis=0)[-1]

    def log_likelihoods(self, weights: Any, row: Any) -> Any:
        """Return the log-likelihood of the parts in each state.

        A categorical part has a row of weights for each value. A Gaussian part has two, for its z-score and the square
        of that.
        """
        tables, total, at = self.tables, weights[0], 1
        parts = zip(row.tolist(), *(tables[name] for name in ("sizes", "centre", "spread", "statuses")), strict=False)
        for value, size, centre, spread, status in parts:
            if status:  # The part is known to be missing or infinite at times, which is evidence too.
                total = total + weights[status + (value == MISSING) + 2 * (value == -INFINITE) + 3 * (value > LARGEST)]
            if value == MISSING or (status and abs(value) > LARGEST):
                pass
            elif size:
                total = total + weights[at + int(min(max(value, 0), size - 1))]
            else:
                z_score = np.clip((value - centre) / spread, -tables["furthest"], tables["furthest"])
                total = total + z_score * (weights[at] + z_score * weights[at + 1])
            at += size or 2
        return total
