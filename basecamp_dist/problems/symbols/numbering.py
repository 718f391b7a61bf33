"""Applies a vocabulary to a problem and its simulator."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from basecamp_dist.problems.problem import Problem
from basecamp_dist.problems.symbols.vocabulary import ONE_SYMBOL, Vocabulary
from workers.simulators.gym.simulator import GymSimulator
from workers.spaces.numbering import observations_of
from workers.spaces.sensor import parts_of


def with_vocabulary(problem: Problem, stored: dict[str, Any]) -> Problem:
    """Return the problem with its observations numbered and read as the vocabulary `stored` says."""
    simulator: Any = problem.simulator
    shape = replace(simulator.shape, observations=Vocabulary.of(stored).symbols.size + 1)
    if reads_parts := "parts" in stored:
        names, sizes, _ = parts_of(stored)
        shape = replace(shape, parts=sizes, part_names=names, sees_rewards=stored["see_rewards"])
        shape = replace(shape, masks=bool(stored["masks"]), learned_alphabet=stored["observations"] == ONE_SYMBOL)
    if isinstance(actions := stored["actions"], dict) and actions["type"] == "menu":
        shape = replace(shape, action_space=actions)
    if isinstance(simulator, GymSimulator):
        simulator = replace(simulator, observations=observations_of(stored))
    simulator = replace(simulator, shape=shape, vocabulary=stored if reads_parts else None)
    recipe = problem.recipe and problem.recipe | {"vocabulary": stored}
    return replace(problem, simulator=simulator, vocabulary=stored, recipe=recipe)
