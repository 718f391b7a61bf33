"""Tabular problems as Gymnasium environments, for trying other learners on them."""

from __future__ import annotations

from bisect import bisect_right
from typing import Any

import gymnasium
import numpy as np

from basecamp_dist.problems.environments.lockstep import LockstepEnv
from basecamp_dist.problems.load import Source, load_problem
from basecamp_dist.problems.models.tabular import TabularModel
from storage.errors import InputError
from workers.failures.guard import Guard
from workers.simulators.lockstep.simulator import LockstepSimulator
from workers.simulators.tabular import Rows

Outcome = tuple[int, int, float]  # The fields are the next state, the observation and the reward.


class _RowCache(dict[int, tuple[list[float], list[Outcome]]]):
    """Maps a row to its cumulative probabilities and its outcomes, computed on first use.

    They are lists, because NumPy is slow at single draws.
    """

    def __init__(self, rows: Rows) -> None:
        self._rows = rows

    def __missing__(self, row: int) -> tuple[list[float], list[Outcome]]:
        rows = self._rows
        entries = slice(rows.offsets[row], rows.offsets[row + 1])
        columns = (column[entries].tolist() for column in (rows.state, rows.observation, rows.reward))
        self[row] = np.cumsum(rows.chance[entries])[:-1].tolist(), list(zip(*columns, strict=True))
        return self[row]


class TabularEnv(gymnasium.Env[Any, Any]):
    """A model's episodes, truncated at the horizon. Rewards are not discounted.

    A model shows nothing before the first action, so `reset` returns an extra observation, `nothing_seen`.
    A policy learned from the tables does not know that one: start it with `agent.reset()`, without an
    observation, and pass each later observation to `agent.step`.
    """

    def __init__(self, model: TabularModel, horizon: int) -> None:
        if horizon < 1 or horizon > (model.horizon or horizon):
            raise InputError(
                f"the horizon must be from 1 {f'to {model.horizon}' if model.horizon else 'up'}, not {horizon}"
            )
        self.actions, self.nothing_seen = model.actions, model.observations
        self.max_episode_steps, self.discount = horizon, model.discount
        self.action_space = gymnasium.spaces.Discrete(model.actions)
        self.observation_space = gymnasium.spaces.Discrete(model.observations + 1)
        dynamics = model.dynamics()
        self._transitions, self._emissions = (
            _RowCache(dynamics.moves),
            _RowCache(dynamics.sensor) if dynamics.sensor else None,
        )
        self._starts = np.flatnonzero(model.start).tolist()
        self._start_cumulative = np.cumsum(model.start[self._starts])[:-1].tolist()
        self._states, self._rows_per_step = model.states, model.actions * model.states if model.horizon else 0
        self._state, self._step = 0, horizon

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[int, dict[str, Any]]:
        super().reset(seed=seed)
        self._state, self._step = self._starts[bisect_right(self._start_cumulative, self.np_random.random())], 0
        return self.nothing_seen, {}

    def step(self, action: int) -> tuple[int, float, bool, bool, dict[str, Any]]:
        if self._step >= self.max_episode_steps:
            raise gymnasium.error.ResetNeeded("call reset before step, and again after an episode is truncated")
        if not 0 <= action < self.actions:
            raise InputError(f"the action {action} is not from 0 to {self.actions - 1}")
        first_row = self._step * self._rows_per_step + int(action) * self._states
        cumulative, outcomes = self._transitions[first_row + self._state]
        self._state, observation, reward = outcomes[bisect_right(cumulative, self.np_random.random())]
        if self._emissions is not None:
            cumulative, outcomes = self._emissions[first_row + self._state]
            observation = outcomes[bisect_right(cumulative, self.np_random.random())][1]
        self._step += 1
        return observation, reward, False, self._step == self.max_episode_steps, {}


def make_env(problem: Source, horizon: int | None = None) -> TabularEnv | LockstepEnv:
    """Make a Gymnasium environment from a model, a model file, a built-in problem or a `Simulator`.

    The horizon has the same default as in `learn`.
    """
    # Loading must tolerate failures, so that the user can reproduce one in this environment.
    guard = Guard(failure_reward=0.0)
    loaded = load_problem(problem, horizon=horizon, guard=guard)
    guard.failure_reward = None
    if isinstance(loaded.simulator, LockstepSimulator):
        return LockstepEnv(loaded.simulator)
    if loaded.model is None:
        raise InputError(f"{loaded.name} is a Gymnasium environment already")
    return TabularEnv(loaded.model, loaded.simulator.shape.horizon)
