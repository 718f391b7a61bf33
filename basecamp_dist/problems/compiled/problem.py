"""Turn a `Simulator` or a factored model into a `Problem`. Their observations are vectors of parts, as in Gymnasium."""

from __future__ import annotations

import logging
import math
from dataclasses import replace
from typing import Any, cast

import numpy as np

from basecamp_dist.problems.compiled.python_check import python_warnings
from basecamp_dist.problems.compiled.simulator import Simulator
from basecamp_dist.problems.models.pomdpx.model import FactoredModel
from basecamp_dist.problems.models.pomdpx.network import world_of
from basecamp_dist.problems.options import ProblemOptions
from basecamp_dist.problems.problem import DEFAULT_HORIZON, Problem
from basecamp_dist.problems.symbols.menus import with_menu
from basecamp_dist.problems.symbols.numbering import with_vocabulary
from basecamp_dist.problems.symbols.vocabulary import MAX_PAIRS, ONE_LEAF, ONE_SYMBOL, discrete, is_numbered, read_like
from basecamp_dist.problems.user_code.source_files import Imported
from storage.errors import InputError
from workers.policies.uniform import UniformController
from workers.shape import Shape
from workers.simulators.lockstep.functions import FunctionWorld, no_mask
from workers.simulators.lockstep.guarded import GuardedWorld
from workers.simulators.lockstep.lanes import World
from workers.simulators.lockstep.simulator import LockstepSimulator
from workers.simulators.lockstep.twins import Twins
from workers.spaces.mask_forms import MaskForm
from workers.spaces.numbering import space_of
from workers.work import Segment

log = logging.getLogger("basecamp_dist")


def compiled_problem(given: Simulator, name: str, options: ProblemOptions, home: Imported | None) -> Problem:
    """Make the problem for a user's `Simulator`, and check that a seed fixes its episodes.

    `home` makes a worker import the file that the functions came from. It is None unless a file was named.
    """
    senses, guard = options.senses, options.guard
    if given.mask and not (senses.masks or senses.like):
        log.warning("%s has a mask: add --masks to play only the actions that it allows", name)
    if senses.obeys_masks and not given.mask:
        raise InputError(f"{name} offers no mask for --masks: give its Simulator mask=")
    twins, actions = Twins(), given.action_space()
    functions = twins.of(given.reset), twins.of(given.step), twins.of(given.mask or no_mask)
    action_size = len(actions["parts"]) if given.action_has_parts else 0
    if action_size:
        actions = with_menu(actions, senses.max_active, senses.like)
    mask_size = MaskForm(actions).count if given.mask else 0
    sizes = int(given.state_size), len(given.observation), mask_size
    world = FunctionWorld(home, functions, *sizes, bool(given.compiled), action_size)
    stored = {"actions": actions, "parts": given.observation_space()}
    problem = _problem(world, name, stored, options, int(given.horizon), given.discount)
    simulator = cast(LockstepSimulator, problem.simulator)
    simulator = replace(simulator, world=GuardedWorld(world, guard, guard.isolates), guard=guard)
    warnings = python_warnings(name, simulator, world) if world.compiles else ()
    problem = replace(problem, simulator=simulator, warnings=warnings, step_limit=int(given.horizon))
    # The same few random episodes are played twice, to find randomness that the seed does not control.
    test = Segment(UniformController(), 0, 0, 16, min(simulator.shape.horizon, 20), uniform_from=0, parts=True)
    (first,), (again,) = (list(problem.simulator.record(test, math.inf))[:1] for _ in range(2))
    if not all(np.array_equal(*pair) for pair in zip(vars(first).values(), vars(again).values(), strict=True)):
        raise InputError(
            f"{name} gave other episodes for the same seed: draw all randomness from rng, not from np.random or "
            "random, and keep everything that changes in the state array"
        )
    return problem


def factored_problem(model: FactoredModel, name: str, options: ProblemOptions) -> Problem:
    if options.senses.obeys_masks:
        raise InputError(f"--masks is for simulators, and {name} is a model")
    shown = [model.variables[slot] for slot in model.shown]
    parts = {"type": "dict", "keys": [each.name for each in shown], "parts": [_named(each.values) for each in shown]}
    unseen = [model.variables[slot].name for slot in model.observations]
    stored = {"actions": _named(model.action_names), "parts": parts, "unseen_at_start": unseen}
    return replace(_problem(world_of(model), name, stored, options, DEFAULT_HORIZON, model.discount), factors=model)


def _named(values: tuple[str, ...]) -> dict[str, Any]:
    return discrete(len(values)) | {"names": list(values)}


def _problem(
    world: World, name: str, stored: dict[str, Any], options: ProblemOptions, own_horizon: int, own_discount: float
) -> Problem:
    """Wrap a world in a problem. If its observations are too many to enumerate, they share one index until a
    discretisation is learned.
    """
    horizon, discount = options.horizon or own_horizon, float(options.discount_or(own_discount))
    senses, parts, actions = options.senses, stored["parts"], space_of(stored["actions"]).size
    enumerable = is_numbered(parts) and actions * space_of(parts).size <= MAX_PAIRS
    stored = {"kind": "gym", **stored, "observations": parts if enumerable else ONE_SYMBOL, "alphabet": ONE_LEAF}
    stored |= {"see_rewards": senses.sees_rewards, "masks": "method" if senses.obeys_masks else None}
    if senses.like:
        stored = read_like(stored, senses.like, name)
    # The estimated cost of one step, in table steps. A table step is the time of one step of the tabular kernel.
    cost = min(20.0 + 2 * (world.state_size + world.seen_size), 100.0)
    shape = Shape(
        actions,
        1,
        horizon,
        discount,
        options.time_varying,
        first_observation=True,
        terminates=True,
        step_cost=cost,
        copies_state=True,
    )
    return with_vocabulary(Problem(name, LockstepSimulator(shape, world, stored), stored, step_limit=horizon), stored)
