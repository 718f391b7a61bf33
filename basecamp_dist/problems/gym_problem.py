"""From `gym:ID` or a factory of environments to a `Problem`."""

from __future__ import annotations

import json
import math
import sys
import traceback
from collections.abc import Callable, Mapping
from functools import partial, reduce
from importlib.util import find_spec
from numbers import Integral
from typing import Any

from basecamp_dist.problems.factories import resolve, users_code
from basecamp_dist.problems.limits import check_limit
from basecamp_dist.problems.names import printable
from basecamp_dist.problems.problem import Problem
from basecamp_dist.problems.vocabulary import Vocabulary
from storage.errors import InputError, RunError
from workers.shape import Shape
from workers.simulators.gym.host import Host, build, close, global_seed
from workers.simulators.gym.simulator import STEP_COST, GymSimulator

RECIPE_FORMAT = 1
DEFAULT_HORIZON = 100
MOST_ACTIONS = 2**16 - 1
MOST_PAIRS = 2**20  # of an action and an observation: each window node has a successor for every pair
# Where environments keep their limit on steps: TimeLimit, vector environments and ours, POPGym.
_LIMIT_NAMES = ("_max_episode_steps", "max_episode_steps", "max_episode_length")
_REGISTRY_MODULES = ("gymnasium.envs.registration", "gymnasium.wrappers.common", "importlib")

Maker = Callable[..., Any]


def gym_problem(
    source: str | Maker,
    *,
    horizon: int | None = None,
    discount: float | None = None,
    env_kwargs: Mapping[str, Any] | None = None,
    bins: int | str | None = None,
    time_varying: bool = False,
) -> Problem:
    """`source` is "gym:ID", "module:factory" or a factory. The horizon defaults to the environment's own limit."""
    name = printable(source if isinstance(source, str) else getattr(source, "__name__", type(source).__name__))
    if find_spec("gymnasium") is None:
        raise InputError(f"{name} needs Gymnasium: pip install 'basecamp-dist[gym]'")
    kwargs = dict(env_kwargs or {})
    if isinstance(source, str) and source.startswith("gym:"):
        env, make, make_vector = _registered(source.removeprefix("gym:"), kwargs)
    else:
        make, make_vector = partial(resolve(source) if isinstance(source, str) else source, **kwargs), None
        env = build(make)
    try:
        stored, limit = _vocabulary(env, name, bins), _own_limit(env)
        if make_vector and not _has_same_spaces(make_vector, env):
            make_vector = None
    finally:
        close(env)
    horizon = horizon or limit or DEFAULT_HORIZON
    check_limit("steps", horizon, "the horizon")

    vocabulary = Vocabulary.of(stored)
    _check_sizes(name, vocabulary.actions.size, vocabulary.observations.size)
    shape = Shape(
        vocabulary.actions.size,
        vocabulary.observations.size + 1,
        horizon,
        1.0 if discount is None else float(discount),
        time_varying=time_varying,
        first_observation=True,
        terminates=True,
        step_cost=STEP_COST,
    )
    vector_host = Host(make_vector) if make_vector else None
    simulator = GymSimulator(shape, vocabulary.actions, vocabulary.observations, Host(make), vector_host)
    options = {"horizon": horizon, "discount": shape.discount, "env_kwargs": kwargs, "time_varying": time_varying}
    options["bins"] = None if bins is None else str(bins)
    return Problem(name, simulator, stored, recipe=_recipe(source, options, stored), step_limit=limit)


def from_recipe(recipe: Mapping[str, Any]) -> Problem:
    """Make again the problem whose `recipe` this is. Like `learn`, this imports the module that it names."""
    if recipe.get("format") != RECIPE_FORMAT:
        raise InputError(
            f"the stored simulator has format {recipe.get('format')!r}; this version reads {RECIPE_FORMAT}"
        )
    problem = gym_problem(recipe["source"], **recipe["options"])
    if problem.vocabulary != recipe["vocabulary"]:
        raise InputError(f"the action or observation space of {problem.name} has changed since the run began")
    return problem


def _registered(identifier: str, kwargs: dict[str, Any]) -> tuple[Any, Maker, Maker | None]:
    """An environment from Gymnasium's registry, how to make more, and how to make its vector form if it has one."""
    import gymnasium

    options = {"disable_env_checker": True} | kwargs  # it only warns, on every new environment; we check each step
    with users_code(f"making gym:{printable(identifier)}"), global_seed(0):
        try:
            env = gymnasium.make(identifier, **options)
        except (gymnasium.error.Error, ModuleNotFoundError, TypeError, ValueError) as error:
            if isinstance(error, TypeError | ValueError) and not _raised_by_registry(error):
                raise
            raise InputError(f"gym:{printable(identifier)}: {printable(' '.join(str(error).split()))}") from None
    # Workers get the entry itself, because they do not run the script that may have registered it.
    spec = gymnasium.spec(env.unwrapped.spec.id)  # type: ignore[union-attr]
    vector = partial(gymnasium.make_vec, spec, vectorization_mode="vector_entry_point", **kwargs)
    unlimited = kwargs.get("max_episode_steps") == -1  # `make` drops the limit, but a vector form takes it literally
    return env, partial(gymnasium.make, spec, **options), vector if spec.vector_entry_point and not unlimited else None


def _raised_by_registry(error: Exception) -> bool:
    """Whether Gymnasium refused the name or the keywords, with no frame of the environment's own code."""
    frames = traceback.walk_tb((error.__cause__ or error.__context__ or error).__traceback__)
    return all(frame.f_globals["__name__"].startswith((__name__, *_REGISTRY_MODULES)) for frame, _ in frames)


def _spaces(env: Any) -> tuple[Any, Any]:
    prefix = "single_" if hasattr(env, "single_action_space") else ""
    return getattr(env, f"{prefix}action_space", None), getattr(env, f"{prefix}observation_space", None)


def _vocabulary(env: Any, name: str, bins: int | str | None) -> dict[str, Any]:
    from basecamp_dist.problems.gym_description import describe_actions, describe_observations

    actions, observations = _spaces(env)
    if actions is None or observations is None:
        raise InputError(f"{name} made a {type(env).__name__}, which lacks an action_space or an observation_space")
    return {
        "kind": "gym",
        "actions": describe_actions(actions),
        "observations": describe_observations(observations, bins),
    }


def _has_same_spaces(make_vector: Maker, env: Any) -> bool:
    """False too if the vector form cannot be made, as when it does not take the same keywords."""
    try:
        vector = build(make_vector, num_envs=2)
    except RunError:
        return False
    close(vector)
    return _spaces(vector) == _spaces(env)


def _own_limit(env: Any) -> int | None:
    """The lowest limit on steps that the environment or one of its wrappers declares."""
    found = [getattr(env, name, None) for name in _LIMIT_NAMES]
    if getattr(env, "unwrapped", env) is not env:
        found.append(_own_limit(getattr(env, "env", env.unwrapped)))
    return min((int(limit) for limit in found if isinstance(limit, Integral) and int(limit) > 0), default=None)


def _check_sizes(name: str, actions: int, observations: int) -> None:
    def spelled(count: int) -> str:
        return f"{count:,}" if count < 10**15 else f"about 10^{math.log10(count):.0f}"

    if actions > MOST_ACTIONS:
        raise InputError(f"{name} has {spelled(actions)} actions; the limit is {MOST_ACTIONS:,}")
    if actions * observations > MOST_PAIRS:
        raise InputError(
            f"{name} has {actions:,} actions and {spelled(observations)} observations, and their product may be at "
            f"most {MOST_PAIRS:,}; use fewer --bins, or wrap the environment so that it shows less"
        )


def _recipe(source: str | Maker, options: dict[str, Any], vocabulary: dict[str, Any]) -> dict[str, Any] | None:
    """None unless the source can be imported by name, and the keywords come back from JSON unchanged."""
    text = source if isinstance(source, str) else _import_path(source)
    recipe = {"format": RECIPE_FORMAT, "source": text, "options": options, "vocabulary": vocabulary}
    try:
        return recipe if text and json.loads(json.dumps(recipe, allow_nan=False)) == recipe else None
    except (TypeError, ValueError):
        return None


def _import_path(factory: Maker) -> str | None:
    module, name = getattr(factory, "__module__", ""), getattr(factory, "__qualname__", "")
    found = reduce(lambda owner, part: getattr(owner, part, None), name.split("."), sys.modules.get(module))
    return f"{module}:{name}" if found == factory and module != "__main__" else None
