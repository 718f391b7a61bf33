"""The report's sample where actions have parts: each part's value, step by step, in a few episodes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from storage.readings import is_ordinary
from workers.arrays import Singles
from workers.reducers.steps import Steps
from workers.shape import Shape

MAX_EPISODES = 50  # The three that are shown are picked from at most this many.
MAX_PARTS = 6  # This many parts of the action are shown, and as many of the observation.
MAX_STEPS = 400  # Only the start of a longer episode is shown.
PERCENTILES = (90, 50, 10)


def summarise_traces(steps: Steps, shape: Shape, important: Sequence[int] = ()) -> dict[str, Any]:
    """Return a good, a typical and a poor episode. Each part has a list of values for each of them."""
    episodes, picks = np.split(steps.rows, steps.starts[1:]), examples(steps.returns(shape.discount).tolist())
    shown = [episodes[pick][: MAX_STEPS + 1] for pick in picks]
    actions = [rows[1:, -shape.action_size :] - shape.action_parts.idle for rows in shown]
    return {
        "episodes": len(episodes),
        "traced": list(picks.values()),
        "actions": _series(shape.action_parts.names, actions, ()),
        "readings": _series(shape.part_names, [rows[:-1, : len(shape.parts)] for rows in shown], important),
    }


def examples(returns: Sequence[float]) -> dict[int, dict[str, Any]]:
    """Pick a good, a typical and a poor episode. Return the percentile and the return of each, by its position."""
    order = np.argsort(returns, kind="stable")
    picks = {int(order[round(percentile / 100 * (len(order) - 1))]): percentile for percentile in PERCENTILES}
    return {pick: {"percentile": percentile, "return": returns[pick]} for pick, percentile in picks.items()}


def shown_parts(rows: Singles, important: Sequence[int]) -> list[int]:
    """Return the first of the important parts. If none is known, pick evenly from those that vary."""
    if important:
        return list(important[:MAX_PARTS])
    varying = np.flatnonzero((rows != rows[0]).any(axis=0))
    parts = varying if len(varying) else np.arange(rows.shape[1])
    return list(parts[np.linspace(0, len(parts) - 1, min(MAX_PARTS, len(parts))).round().astype(int)].tolist())


def as_json(readings: Singles) -> list[float | None]:
    """Round the readings, and give None for one that is missing or infinite."""
    known = is_ordinary(readings)
    return [float(f"{value:.5g}") if is_known else None for value, is_known in zip(readings, known, strict=True)]


def _series(names: Sequence[str], episodes: list[Singles], important: Sequence[int]) -> list[dict[str, Any]]:
    parts = shown_parts(np.concatenate(episodes), important)
    return [{"name": names[part], "values": [as_json(rows[:, part]) for rows in episodes]} for part in parts]
