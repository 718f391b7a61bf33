"""Plays a little with the user's rule and tracked keys, so that a mistake in them is named before a run begins."""

from __future__ import annotations

import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from basecamp_dist.problems.gym.episode_length import SECONDS
from basecamp_dist.problems.problem import Problem
from storage.errors import InputError, RunError
from workers.playing import Controller
from workers.policies.uniform import UniformController
from workers.simulators.gym.simulator import GymSimulator
from workers.work import OutOfTime, Segment


def played_singly(problem: Problem, flag: str) -> Problem:
    """Return the problem with each episode in a plain environment of its own seed, as `flag` needs it."""
    if not isinstance(simulator := problem.simulator, GymSimulator):
        return problem
    if simulator.lanes:
        raise InputError(f"{flag} needs episodes one by one, and {problem.name} is a VectorEnv: name a plain Env")
    return replace(problem, simulator=replace(simulator, vector_host=None))


def try_out(
    problem: Problem, rules: Sequence[Controller], keys: tuple[str, ...], most_steps: int, deadline: float
) -> None:
    """Play an episode with each rule, and then more with them and at random until every key has appeared."""
    simulator, horizon = problem.simulator, problem.simulator.shape.horizon
    if keys and not isinstance(simulator, GymSimulator):
        raise InputError(f"--track sums keys of a Gymnasium environment's `info`, and {problem.name} has none")
    players, unseen = [*rules, UniformController()], np.ones(len(keys), bool)
    episodes, steps, enough_at = 0, 0, time.time() + SECONDS
    with suppress(OutOfTime, RunError):  # The run will meet the same failure, and report it.
        while episodes < len(rules) or unseen.any():
            if episodes and (steps + horizon > most_steps or (episodes >= len(players) and time.time() > enough_at)):
                break
            segment = Segment(players[episodes % len(players)], 0, episodes, 1, horizon, listed=keys)
            played = simulator.returns(segment, deadline)
            episodes, steps = episodes + 1, steps + played.steps
            unseen &= np.isnan(played.tracked[0]) if played.tracked is not None else False
        for column in np.flatnonzero(unseen)[:1]:
            raise InputError(
                f"--track: {keys[column]!r} never appeared in `info`, in {steps:,} steps of {problem.name}"
            )
