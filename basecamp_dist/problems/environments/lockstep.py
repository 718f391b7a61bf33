"""A `Simulator` or a factored model as a Gymnasium environment."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import gymnasium
import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from storage.errors import InputError
from workers.simulators.lockstep.simulator import LockstepSimulator
from workers.spaces.actions import OFF_MENU, ActionParts
from workers.spaces.natives import observation_maker


class LockstepEnv(gymnasium.Env[Any, Any]):
    """One episode at a time of a compiled simulator.

    Episodes are truncated at the horizon. Rewards are not discounted, and no mask is enforced.
    """

    def __init__(self, simulator: LockstepSimulator) -> None:
        simulator = replace(simulator, vocabulary=simulator.vocabulary | {"lenient": True})
        self._simulator, self._observation, shape = simulator, observation_maker(simulator.vocabulary), simulator.shape
        self.max_episode_steps, self.discount, self._steps_left = shape.horizon, shape.discount, 0
        self.action_space: spaces.Space[Any] = spaces.Discrete(shape.actions)
        self.observation_space = _space(simulator.vocabulary["parts"])
        if shape.action_size:  # Its step takes one float array, in which discrete parts are rounded.
            self.action_space = spaces.Box(
                *np.array([shape.action_parts.low, shape.action_parts.high], float), dtype=np.float64
            )
        if simulator.world.seen_size > len(shape.parts):
            self.action_masks = self._allowed

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        """Begin an episode. `options={"episode": KEY}` replays the one that a run's error message names."""
        super().reset(seed=seed)
        key = (options or {}).get("episode", self.np_random.integers(2**64, size=1, dtype=np.uint64)[0])
        self._episode = self._simulator.episodes(np.array([key], np.uint64))
        self._steps_left = self.max_episode_steps
        return self._observation(self._episode.rows[0]), {}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        if not self._steps_left:
            raise gymnasium.error.ResetNeeded("call reset before step, and again after an episode ends")
        shape = self._simulator.shape
        if shape.action_size:
            self._episode.vectors[0], action = _checked_vector(shape.action_parts, action), OFF_MENU
        elif not 0 <= action < shape.actions:
            raise InputError(f"the action {action} is not from 0 to {shape.actions - 1}")
        self._episode.advance(np.array([action], np.int64))
        over = bool(self._episode.outcomes.over[0])
        self._steps_left = 0 if over else self._steps_left - 1
        return (
            self._observation(self._episode.rows[0]),
            float(self._episode.outcomes.rewards[0]),
            over,
            not (over or self._steps_left),
            {},
        )

    def _allowed(self) -> NDArray[np.bool_]:
        return self._episode.outcomes.seen[0, len(self._simulator.shape.parts) :] != 0


def _checked_vector(parts: ActionParts, action: Any) -> NDArray[np.float32]:
    vector = np.asarray(action, np.float32)
    if vector.shape != parts.low.shape:
        raise InputError(f"the action must be an array of {len(parts.low)} numbers, but has the shape {vector.shape}")
    slack = np.abs(np.spacing(vector))  # The bounds have been rounded inwards.
    for part in np.flatnonzero(~((parts.low - slack <= vector) & (vector <= parts.high + slack)))[:1]:
        bounds = f"from {parts.low[part]:g} to {parts.high[part]:g}"
        raise InputError(f"{parts.names[part]} is {vector[part]:g}, which is not {bounds}")
    return np.where(parts.whole, vector.round(), vector).clip(parts.low, parts.high)


def _space(description: dict[str, Any]) -> spaces.Space[Any]:
    parts = list(map(_space, description.get("parts", ())))
    if "keys" in description:
        return spaces.Dict(list(zip(description["keys"], parts, strict=True)))
    if parts:
        return spaces.Tuple(parts)
    return spaces.Discrete(description["size"]) if "size" in description else spaces.Box(-np.inf, np.inf, ())
