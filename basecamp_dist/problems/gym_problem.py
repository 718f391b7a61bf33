"""From `gym:ID` or a factory of environments to a `Problem`."""

from __future__ import annotations

import json
import sys
import traceback
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial, reduce
from importlib.util import find_spec
from typing import Any

from basecamp_dist.problems.factories import (
    check_switches,
    file_of,
    look_in_current_folder,
    resolve,
    users_code,
    with_keywords,
)
from basecamp_dist.problems.limits import check_limit
from basecamp_dist.problems.names import printable
from basecamp_dist.problems.problem import Problem, Senses
from basecamp_dist.problems.trust import check_trust
from basecamp_dist.problems.vocabulary import Vocabulary
from storage.errors import InputError, RunError
from workers.shape import Shape
from workers.simulators.gym.adapter import make_adapted
from workers.simulators.gym.host import Host, borrowed, build, global_seed
from workers.simulators.gym.layers import declared_limit
from workers.simulators.gym.sensor import parts_of
from workers.simulators.gym.simulator import STEP_COST, GymSimulator
from workers.simulators.gym.spaces import space_of

RECIPE_FORMAT = 1
DEFAULT_HORIZON = 100
_UNCHECKED: dict[str, Any] = {"disable_env_checker": True}  # it only warns, on each new environment; we check each step
_OPTION_TYPES = {"horizon": int, "discount": float, "env_kwargs": dict, "time_varying": bool, "bins": str | None}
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
    senses: Senses | None = None,
) -> Problem:
    """`source` is "gym:ID", a factory or its name. The horizon defaults to the environment's own limit.

    With `senses`, some steps are played to find the environment's habits, and its observations are read as parts too.
    Without, it must keep to Gymnasium's rules.
    """
    name = printable(source if isinstance(source, str) else getattr(source, "__name__", type(source).__name__))
    if find_spec("gymnasium") is None:
        raise InputError(f"{name} needs Gymnasium: pip install 'basecamp-dist[gym]'")
    from basecamp_dist.problems.gym_reading import read_spaces

    kwargs = dict(env_kwargs or {})
    identifier = source.removeprefix("gym:") if isinstance(source, str) and source.startswith("gym:") else None
    make: Maker
    if identifier is None:
        make, make_vector = with_keywords(resolve(source) if isinstance(source, str) else source, kwargs, name), None
    with borrowed(partial(build, make) if identifier is None else partial(_registered, identifier, kwargs)) as env:
        if identifier is not None:
            make, make_vector = _makers(env, kwargs)
        check_switches(type(getattr(env, "unwrapped", env)), kwargs)
        limit, lanes = declared_limit(env), env.num_envs if hasattr(env, "single_action_space") else 0
        stored, needs_adapter, bounds = read_spaces(env, name, bins, senses)
    if needs_adapter:
        make = partial(make_adapted, make)
    horizon = horizon or limit or DEFAULT_HORIZON
    check_limit("steps", horizon, "the horizon")

    options = {"horizon": horizon, "discount": 1.0 if discount is None else float(discount), "env_kwargs": kwargs}
    options |= {"time_varying": bool(time_varying), "bins": None if bins is None else str(bins)}
    actions = Vocabulary.of(stored).actions
    shape = Shape(actions.size, 1, horizon, 1.0 if discount is None else float(discount), time_varying, True, True)
    vector_host = Host(make_vector) if make_vector and "parts" not in stored else None
    simulator = GymSimulator(
        replace(shape, step_cost=STEP_COST), actions, actions, Host(make), vector_host, lanes=lanes
    )
    recipe = _recipe(source, options, stored)
    return with_vocabulary(Problem(name, simulator, stored, recipe=recipe, step_limit=limit, bounds=bounds), stored)


def with_vocabulary(problem: Problem, stored: dict[str, Any]) -> Problem:
    """The same environment, with its observations numbered and read as this says."""
    assert isinstance(problem.simulator, GymSimulator)
    shape = replace(problem.simulator.shape, observations=Vocabulary.of(stored).symbols.size + 1)
    if reads_parts := "parts" in stored:
        names, sizes, _ = parts_of(stored)
        shape = replace(shape, parts=sizes, part_names=names, sees_rewards=stored["see_rewards"])
        shape = replace(shape, masks=bool(stored["masks"]))
    simulator = replace(problem.simulator, shape=shape, observations=space_of(stored["observations"]))
    simulator = replace(simulator, vocabulary=stored if reads_parts else None)
    recipe = problem.recipe and problem.recipe | {"vocabulary": stored}
    return replace(problem, simulator=simulator, vocabulary=stored, recipe=recipe)


def from_recipe(recipe: Mapping[str, Any]) -> Problem:
    """Make again the problem whose `recipe` this is. It may be a stranger's, so nothing runs before it is checked."""
    if recipe.get("format") != RECIPE_FORMAT:
        raise InputError(
            f"the stored simulator has format {recipe.get('format')!r}; this version reads {RECIPE_FORMAT}"
        )
    source, options, stored = (recipe.get(key) for key in ("source", "options", "vocabulary"))
    if not (
        isinstance(source, str)
        and isinstance(stored, dict)
        and isinstance(options, dict)
        and options.keys() == _OPTION_TYPES.keys()
        and all(isinstance(options[key], kind) for key, kind in _OPTION_TYPES.items())
    ):
        raise InputError("the stored simulator is damaged; name it again with --problem")
    check_trust(source, options["env_kwargs"], options["bins"])
    problem = gym_problem(source, **options, senses=Senses(like=stored))
    if any(problem.vocabulary[part] != stored.get(part) for part in ("actions", "observations")):
        raise InputError(f"the action or observation space of {problem.name} has changed since the run began")
    return problem


def _registered(identifier: str, kwargs: dict[str, Any]) -> Any:
    """An environment from Gymnasium's registry."""
    import gymnasium

    if ":" in identifier:
        look_in_current_folder()
    with users_code(f"making gym:{printable(identifier)}"), global_seed(0):
        try:
            return gymnasium.make(identifier, **_UNCHECKED | kwargs)
        except (gymnasium.error.Error, ModuleNotFoundError, TypeError, ValueError) as error:
            if isinstance(error, TypeError | ValueError) and not _raised_by_registry(error):
                raise
            cause = printable(" ".join(str(error).split()))
            if isinstance(error, gymnasium.error.UnregisteredEnv) and "gym" in sys.modules:
                cause += " If the old gym package registers it, name a function that returns gym.make(...) instead."
            raise InputError(f"gym:{printable(identifier)}: {cause}") from None


def _makers(env: Any, kwargs: dict[str, Any]) -> tuple[Maker, Maker | None]:
    """How to make more of a registered environment, and how to make its vector form if it has one."""
    import gymnasium

    # Workers get the entry itself, because they do not run the script that may have registered it.
    spec = gymnasium.spec(env.unwrapped.spec.id)
    vector = partial(gymnasium.make_vec, spec, vectorization_mode="vector_entry_point", **kwargs)
    unlimited = kwargs.get("max_episode_steps") == -1  # `make` drops the limit, but a vector form takes it literally
    usable = spec.vector_entry_point and not unlimited and _has_same_spaces(vector, env)
    return partial(gymnasium.make, spec, **_UNCHECKED | kwargs), vector if usable else None


def _raised_by_registry(error: Exception) -> bool:
    """Whether Gymnasium refused the name or the keywords, with no frame of the environment's own code."""
    frames = traceback.walk_tb((error.__cause__ or error.__context__ or error).__traceback__)
    return all(frame.f_globals["__name__"].startswith((__name__, *_REGISTRY_MODULES)) for frame, _ in frames)


def _has_same_spaces(make_vector: Maker, env: Any) -> bool:
    """False too if the vector form cannot be made, as when it does not take the same keywords."""
    from basecamp_dist.problems.gym_reading import spaces_of

    try:
        with borrowed(partial(build, make_vector, num_envs=2)) as vector:
            return spaces_of(vector) == spaces_of(env)
    except RunError:
        return False


def _recipe(source: str | Maker, options: dict[str, Any], vocabulary: dict[str, Any]) -> dict[str, Any] | None:
    """None unless the source can be imported by name, and the keywords come back from JSON unchanged."""
    text = source if isinstance(source, str) else _import_path(source)
    if text and (path := file_of(text)):
        text = f"{path}:{text.rpartition(':')[2]}"  # in full, to resume from any folder
    recipe = {"format": RECIPE_FORMAT, "source": text, "options": options, "vocabulary": vocabulary}
    try:
        return recipe if text and json.loads(json.dumps(recipe, allow_nan=False)) == recipe else None
    except (TypeError, ValueError):
        return None


def _import_path(factory: Maker) -> str | None:
    module, name = getattr(factory, "__module__", ""), getattr(factory, "__qualname__", "")
    found = reduce(lambda owner, part: getattr(owner, part, None), name.split("."), sys.modules.get(module))
    return f"{module}:{name}" if found == factory and module != "__main__" else None
