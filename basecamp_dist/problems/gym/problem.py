"""From `gym:ID`, `rddl:DOMAIN` or a factory of environments to a `Problem`."""

from __future__ import annotations

import math
import os
import sys
import time
import traceback
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import partial
from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from basecamp_dist.problems.limits import check_limit
from basecamp_dist.problems.names import printable, quoted
from basecamp_dist.problems.options import ProblemOptions
from basecamp_dist.problems.problem import DEFAULT_HORIZON, Problem, Senses
from basecamp_dist.problems.symbols.numbering import with_vocabulary
from basecamp_dist.problems.symbols.vocabulary import Vocabulary
from basecamp_dist.problems.user_code.factories import (
    check_switches,
    look_in_current_folder,
    resolve,
    users_code,
    with_keywords,
)
from basecamp_dist.problems.user_code.recipes import with_recipe
from storage.errors import InputError, RunError
from workers.failures.guard import Guard, ProcessFault
from workers.failures.logbook import own_logbook
from workers.failures.watchdog import Hung, Overdue, watching
from workers.shape import Shape
from workers.simulators.gym.adapter import adapted, make_adapted
from workers.simulators.gym.host import Host, borrowed, build, global_seed
from workers.simulators.gym.layers import declared_limit
from workers.simulators.gym.simulator import STEP_COST, GymSimulator

if TYPE_CHECKING:
    from basecamp_dist.problems.gym.reading import Reading

# Gymnasium's checker only warns, once for each new environment. We check every step ourselves.
_NO_ENV_CHECKER: dict[str, Any] = {"disable_env_checker": True}
_REGISTRY_MODULES = ("gymnasium.envs.registration", "gymnasium.wrappers.common", "importlib")

Maker = Callable[..., Any]


def gym_problem(
    source: str | Maker, options: ProblemOptions, host: Host | None = None, *, trial: bool = True
) -> Problem:
    """Make the problem for "gym:ID", a factory or a factory's name. The horizon defaults to the environment's limit.

    With `trial`, some random steps are played to find where the environment departs from Gymnasium's API, and its
    observations are also read as vectors of parts. Without, it must follow the API, and `options.senses` is ignored.
    Pass `host` if the factory has already made its first environment.
    """
    name = printable(source if isinstance(source, str) else getattr(source, "__name__", type(source).__name__))
    if find_spec("gymnasium") is None:
        raise InputError(f"{name} needs Gymnasium: pip install 'basecamp-dist[gym]'")
    kwargs = dict(options.env_kwargs or {})
    identifier = source.removeprefix("gym:") if isinstance(source, str) and source.startswith("gym:") else None
    guard, make_vector = options.guard, None
    guard.name = name
    with guard.watch():
        if identifier is not None:
            host = Host(partial(_make_registered, identifier, kwargs))
            host.open(host.make)
            host.make, make_vector = _makers(host.env, kwargs)
        elif host is None:
            host = Host(with_keywords(resolve(source) if isinstance(source, str) else source, kwargs, name))
        env = host.env
        check_switches(type(getattr(env, "unwrapped", env)), kwargs)
        limit, lanes = declared_limit(env), env.num_envs if hasattr(env, "single_action_space") else 0
        if guard.isolates:
            host.close()
            host, make_vector = Host(host.make, isolated=True), None
        stored, needs_adapter, bounds, failed = _read_environment(
            host, guard, name, options.bins, options.senses if trial else None, options.trial_steps
        )
    if failed:
        host.discard()
    if needs_adapter:
        host.wrap(adapted, partial(make_adapted, host.make))
    horizon = options.horizon or limit or DEFAULT_HORIZON
    check_limit("steps", horizon, "the horizon")

    actions = Vocabulary.of(stored).actions
    shape = Shape(
        actions.size,
        1,
        horizon,
        options.discount_or(1.0),
        options.time_varying,
        first_observation=True,
        terminates=True,
        step_cost=STEP_COST,
    )
    vector_host = Host(make_vector) if make_vector and "parts" not in stored else None
    simulator = GymSimulator(shape, actions, actions, host, vector_host, lanes=lanes, guard=guard)
    problem = with_vocabulary(Problem(name, simulator, stored, step_limit=limit, bounds=bounds), stored)
    return with_recipe(problem, source, options)


def rddl_problem(source: str, options: ProblemOptions) -> Problem:
    """Make the problem for "rddl:DOMAIN". The discount and the limit on concurrent actions default to its own."""
    if find_spec("gymnasium") is None:
        raise InputError("rddl: problems need pyRDDLGym: pip install 'basecamp-dist[rddl]'")
    from basecamp_dist.problems.environments.rddl import RddlEnv

    kwargs = {key: _full_path(value) for key, value in (options.env_kwargs or {}).items()}
    if unknown := sorted(kwargs.keys() - {"instance"}):
        raise InputError(f"an rddl: problem takes only --env-arg instance=NUMBER_OR_FILE, and not {quoted(unknown[0])}")
    domain = _full_path(source.removeprefix("rddl:"))
    host = Host(partial(RddlEnv, domain, **kwargs))
    with options.guard.watch():
        host.open(host.make)
    limits = [limit for limit in (host.env.max_active, options.senses.max_active) if limit is not None]
    senses, discount = (
        replace(options.senses, max_active=min(limits, default=None)),
        options.discount_or(host.env.discount),
    )
    options, defaults = replace(options, senses=senses, discount=discount, env_kwargs=kwargs), dict(host.env.defaults)
    return replace(gym_problem(f"rddl:{domain}", options, host), action_defaults=defaults)


def _full_path(name: Any) -> Any:
    """Workers, and a run that is resumed, may be in another folder."""
    is_file = isinstance(name, str | os.PathLike) and os.fspath(name).lower().endswith(".rddl")
    return os.path.abspath(os.path.expanduser(name)) if is_file else name


def _read_environment(
    host: Host, guard: Guard, name: str, bins: int | str | None, senses: Senses | None, most_steps: int | None
) -> Reading:
    """Play the trial, and describe the environment's spaces.

    A trial that crashes or hangs is repeated with fewer steps, and then skipped. The run will meet the failure again,
    and either report it or go on with --failure-reward.
    """
    from basecamp_dist.problems.gym.reading import read_spaces
    from basecamp_dist.problems.gym.trial import MAX_SECONDS, MIN_STEPS, STEPS

    for steps in (STEPS if most_steps is None else min(max(most_steps, 1), STEPS), MIN_STEPS):
        with suppress(Hung, Overdue, ProcessFault) if host.isolated else suppress(Hung), ExitStack() as stack:
            stack.enter_context(host.lend())
            if host.isolated:  # Its steps cannot be timed one by one from here.
                host.apply(_import_trial)
                allowed = 2 * (MAX_SECONDS + 2 * (guard.step_timeout or math.inf))
                stack.enter_context(watching(own_logbook(), min(time.time() + allowed, guard.learn_until), False))
                stack.enter_context(own_logbook().making())
            return host.apply(read_spaces, name, bins, senses, steps)
        host.discard()
    return host.apply(read_spaces, name, bins, senses, 0)


def _import_trial(env: object) -> None:
    """Import the trial's modules in the environment's process, so that their loading is not timed with the trial."""
    import_module("basecamp_dist.problems.gym.reading")


def _make_registered(identifier: str, kwargs: dict[str, Any]) -> Any:
    """Make an environment from Gymnasium's registry."""
    import gymnasium

    if ":" in identifier:
        look_in_current_folder()
    with users_code(f"making gym:{printable(identifier)}"), global_seed(0):
        try:
            return gymnasium.make(identifier, **_NO_ENV_CHECKER | kwargs)
        except (gymnasium.error.Error, ModuleNotFoundError, TypeError, ValueError) as error:
            if isinstance(error, TypeError | ValueError) and not _raised_by_registry(error):
                raise
            cause = printable(" ".join(str(error).split()))
            if isinstance(error, gymnasium.error.UnregisteredEnv) and "gym" in sys.modules:
                cause += " If the old gym package registers it, name a function that returns gym.make(...) instead."
            raise InputError(f"gym:{printable(identifier)}: {cause}") from None


def _makers(env: Any, kwargs: dict[str, Any]) -> tuple[Maker, Maker | None]:
    """Return a factory for more copies of a registered environment, and one for its vector form if that is usable."""
    import gymnasium

    # Workers get the entry itself, because they do not run the script that may have registered it.
    spec = gymnasium.spec(env.unwrapped.spec.id)
    vector = partial(gymnasium.make_vec, spec, vectorization_mode="vector_entry_point", **kwargs)
    # `make` takes -1 to mean no limit, but a vector form takes it literally.
    unlimited = kwargs.get("max_episode_steps") == -1
    usable = spec.vector_entry_point and not unlimited and _has_same_spaces(vector, env)
    return partial(gymnasium.make, spec, **_NO_ENV_CHECKER | kwargs), vector if usable else None


def _raised_by_registry(error: Exception) -> bool:
    """Return whether Gymnasium itself refused the name or the keywords, before any of the environment's code ran."""
    frames = traceback.walk_tb((error.__cause__ or error.__context__ or error).__traceback__)
    return all(frame.f_globals["__name__"].startswith((__name__, *_REGISTRY_MODULES)) for frame, _ in frames)


def _has_same_spaces(make_vector: Maker, env: Any) -> bool:
    """Return whether the vector form can be made with the same keywords, and has the same spaces as `env`."""
    from basecamp_dist.problems.gym.reading import spaces_of

    try:
        with borrowed(partial(build, make_vector, num_envs=2)) as vector:
            return spaces_of(vector) == spaces_of(env)
    except RunError:
        return False
