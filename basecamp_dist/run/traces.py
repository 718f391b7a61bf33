"""The report's sample where actions have parts: each part's value, step by step, in a few episodes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from storage.readings import is_ordinary
from storage.shards import Block
from workers.arrays import Singles
from workers.reducers.steps import Steps
from workers.shape import Shape

MAX_EPISODES = 50  # The three that are shown are picked from at most this many.
MAX_PARTS = 6  # This many parts of the action are shown, and as many of the observation.
MAX_STEPS = 400  # Only the start of a longer episode is shown.
PERCENTILES = (90, 50, 10)


@dataclass(frozen=True)
class StepReader:
    """The reducer that hands every row to the driver."""

    shape: Shape

    def reduce(self, blocks: Sequence[Block]) -> Steps:
        return Steps.of(blocks, self.shape)

    def merge(self, parts: Sequence[Steps]) -> Steps:
        return Steps.joined(parts)


def summarise_traces(steps: Steps, shape: Shape) -> dict[str, Any]:
    """Return a good, a typical and a poor episode. Each part has a list of values for each of them."""
    episodes = np.split(np.arange(len(steps.step)), np.flatnonzero(steps.step == 0)[1:])
    returns = steps.returns(shape.discount).tolist()
    order = np.argsort(returns, kind="stable")
    picks = {int(order[round(percentile / 100 * (len(order) - 1))]): percentile for percentile in PERCENTILES}
    shown = [steps.rows[episodes[pick][: MAX_STEPS + 1]] for pick in picks]
    actions = [rows[1:, -shape.action_size :] - shape.action_parts.idle for rows in shown]
    return {
        "episodes": len(episodes),
        "traced": [{"percentile": percentile, "return": returns[pick]} for pick, percentile in picks.items()],
        "actions": _series(shape.action_parts.names, actions),
        "readings": _series(shape.part_names, [rows[:-1, : len(shape.parts)] for rows in shown]),
    }


def _series(names: Sequence[str], episodes: list[Singles]) -> list[dict[str, Any]]:
    """Pick parts evenly from those that vary, and give None for a reading that is missing or infinite."""
    varying = np.flatnonzero((np.concatenate(episodes) != episodes[0][0]).any(axis=0))
    parts = varying if len(varying) else np.arange(len(names))
    parts = parts[np.linspace(0, len(parts) - 1, min(MAX_PARTS, len(parts))).round().astype(int)]

    def values(column: Singles) -> list[float | None]:
        return [
            float(f"{value:.5g}") if known else None for value, known in zip(column, is_ordinary(column), strict=True)
        ]

    return [{"name": names[part], "values": [values(rows[:, part]) for rows in episodes]} for part in parts]
