"""Turn what the user names as a problem (a file, a built-in, an environment or a factory) into a `Problem`."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from basecamp_dist.problems.compiled.problem import compiled_problem, factored_problem
from basecamp_dist.problems.compiled.simulator import Simulator
from basecamp_dist.problems.models.builtin import BUILTINS, builtin_model
from basecamp_dist.problems.models.files import SUFFIXES
from basecamp_dist.problems.models.npz import read_npz
from basecamp_dist.problems.models.pomdp.reader import read_pomdp
from basecamp_dist.problems.models.pomdpx.joint import joint_model
from basecamp_dist.problems.models.pomdpx.model import FactoredModel
from basecamp_dist.problems.models.pomdpx.reader import read_pomdpx
from basecamp_dist.problems.models.seen_rewards import reward_cuts
from basecamp_dist.problems.models.tabular import TabularModel
from basecamp_dist.problems.names import printable, quoted, suggestion
from basecamp_dist.problems.options import ProblemOptions
from basecamp_dist.problems.problem import DEFAULT_HORIZON, Problem, Senses
from basecamp_dist.problems.symbols.vocabulary import MAX_PAIRS
from basecamp_dist.problems.user_code.factories import file_of, is_factory, resolve, users_code, with_keywords
from basecamp_dist.problems.user_code.recipes import trusted, with_recipe
from basecamp_dist.problems.user_code.source_files import FileFactory, Imported
from storage.errors import InputError
from workers.failures.guard import Guard
from workers.failures.logbook import own_logbook
from workers.shape import Shape
from workers.simulators.gym.host import Host, global_seed
from workers.simulators.tabular import TabularSimulator

FORMS = f"a .pomdp, .pomdpx or .npz file, {', '.join(BUILTINS)}, gym:ID, rddl:DOMAIN, module:factory or file.py:factory"

Source = str | os.PathLike[str] | TabularModel | Simulator | Callable[..., Any]


def load_problem(source: Source, options: ProblemOptions | None = None, **overrides: Any) -> Problem:
    """Load a model file, a built-in problem, a Gymnasium environment, a `Simulator`, or what a factory makes.

    Keywords set fields of the options, so `load_problem("tiger", horizon=20)` needs no record.
    """
    options = replace(options or ProblemOptions(), **overrides)
    name = options.guard.name = _name(source)
    if isinstance(source, str) and source.startswith("rddl:"):
        from basecamp_dist.problems.gym.problem import rddl_problem

        return rddl_problem(source, options)
    host: Host | None = None
    factory: Callable[..., Any] | None = None
    model: TabularModel | Simulator | FactoredModel | None
    with options.guard.watch():
        if isinstance(source, str) and source.startswith("gym:"):
            model = None
        elif callable(source) or (isinstance(source, str) and _is_factory_name(source)):
            with own_logbook().making():
                factory = resolve(source) if isinstance(source, str) else source
            host = Host(with_keywords(factory, options.env_kwargs or {}, name))
            model = _call_factory(host, name)
        else:
            with own_logbook().making():
                model = _given_model(source, options.horizon or DEFAULT_HORIZON)
            if options.env_kwargs:
                raise InputError(f"--env-arg (env_kwargs) is for Gymnasium environments and factories, not for {name}")
    if model is None:
        from basecamp_dist.problems.gym.problem import gym_problem

        assert isinstance(source, str) or callable(source)
        return gym_problem(source, options, host)
    if options.bins is not None:
        raise InputError(f"--bins is for Gymnasium environments with Box observations, not for {name}")
    if options.senses.max_active is not None and not (isinstance(model, Simulator) and model.action_has_parts):
        raise InputError(f"--max-active is for actions with parts, and each action of {name} is a single choice")
    if isinstance(model, TabularModel):
        return tabular_problem(model, name, options)
    if isinstance(model, FactoredModel):
        return factored_problem(model, name, options)
    home = Imported(factory) if isinstance(factory, FileFactory) else None
    problem = compiled_problem(model, name, options, home)
    return with_recipe(problem, source, options) if factory else problem


def tabular_problem(model: TabularModel, name: str, options: ProblemOptions) -> Problem:
    """Make the problem for a tabular model.

    If the policy sees rewards, they are binned at the thresholds `cuts`, and it observes pairs (observation, bin).
    """
    horizon, senses = options.horizon, options.senses
    if senses.masks:
        raise InputError(f"--masks is for simulators, and {name} is a table")
    cuts = (senses.like or {}).get("reward_cuts")
    if senses.see_rewards:
        cuts = reward_cuts(model.rewards, MAX_PAIRS // (model.actions * model.observations))
    if model.horizon and horizon not in (None, model.horizon):
        raise InputError(f"{name} has tables for {model.horizon} steps, so its horizon cannot be {horizon}")
    shape = Shape(
        model.actions,
        model.observations * (len(cuts or ()) + 1),
        horizon or model.horizon or model.default_horizon or DEFAULT_HORIZON,
        options.discount_or(model.discount),
        time_varying=options.time_varying or model.horizon is not None,
        sees_rewards=cuts is not None,
        copies_state=True,
    )
    vocabulary: dict[str, Any] = {
        "kind": "tabular",
        "actions": list(model.action_names or ()) or model.actions,
        "observations": list(model.observation_names or ()) or model.observations,
    }
    vocabulary |= {} if cuts is None else {"reward_cuts": cuts}
    return Problem(
        name, TabularSimulator(shape, model.dynamics(cuts or ())), vocabulary, model, step_limit=model.default_horizon
    )


def from_recipe(recipe: Mapping[str, Any], guard: Guard | None = None, trial_steps: int | None = None) -> Problem:
    """Load a run's simulator again from its stored `Problem.recipe`, and check that its spaces are unchanged."""
    source, keywords, stored = trusted(recipe)
    options = ProblemOptions(**keywords, senses=Senses(like=stored), guard=guard or Guard(), trial_steps=trial_steps)
    problem = load_problem(source, options)
    if any(problem.vocabulary[part] != stored.get(part) for part in ("actions", "observations")):
        raise InputError(f"the action or observation space of {problem.name} has changed since the run began")
    return problem


def read_model(path: str | os.PathLike[str]) -> TabularModel:
    """Read an .npz or a .pomdpx file, or any other as a .pomdp file. Text may be compressed with gzip."""
    if isinstance(model := _read_file(path), TabularModel):
        return model
    joint, name = joint_model(model), printable(os.fspath(path))
    if joint is None or len(set(np.asarray(joint.shown_at_start)[joint.start > 0].tolist())) > 1:
        cause = (
            "is too large for tables" if joint is None else "shows something before the first action, as tables cannot"
        )
        raise InputError(f"{name} {cause}: pass its path to learn, evaluate, inspect or make_env")
    return joint


def _read_file(path: str | os.PathLike[str]) -> TabularModel | FactoredModel:
    """Read a model file. A .pomdpx file becomes tabular if it is small enough and shows at most one variable, an
    <ObsVar>.
    """
    path = Path(os.path.expanduser(path))
    try:
        if not path.name.lower().removesuffix(".gz").endswith(".pomdpx"):
            return read_npz(path) if path.suffix.lower() == ".npz" else read_pomdp(path)
        factors = read_pomdpx(path)
        if len(factors.observations) > 1 or factors.visible:
            return factors
        if not (tabular := joint_model(factors)) and not factors.shown:
            raise InputError(f"{printable(str(path))} shows nothing, and is too large for tables: add an <ObsVar>")
        return tabular or factors
    except FileNotFoundError:
        raise InputError(
            f"{printable(str(path))}: no such file{suggestion(path.name, _models_in(path.parent))}"
        ) from None
    except OSError as error:
        raise InputError(f"{printable(str(path))}: cannot be read: {error.strerror or error}") from None


def _name(source: Source) -> str:
    if isinstance(source, str | os.PathLike):
        return printable(os.fsdecode(source))
    if isinstance(source, TabularModel | Simulator):
        return "model" if isinstance(source, TabularModel) else "simulator"
    return getattr(source, "__name__", type(source).__name__)


def _is_factory_name(text: str) -> bool:
    module = text.partition(":")[0]
    if file_of(text) and "://" not in text:
        return True
    if not is_factory(text) or text.lower().endswith(SUFFIXES) or os.path.isfile(text):
        return False
    return module not in BUILTINS or os.path.isfile(f"{module}.py")


def _call_factory(host: Host, name: str) -> TabularModel | Simulator | None:
    """Return the model that the host's factory makes. If it makes an environment, the host keeps it and this returns
    None.
    """
    with users_code(f"calling {name}"), global_seed(0):
        host.open(host.make)
    if isinstance(made := host.env, TabularModel | Simulator):
        return made
    if isinstance(made, type) or not hasattr(made, "step"):
        advice = "; return what calling it gives" if callable(made) else ""
        kind = "class" if isinstance(made, type) else type(made).__name__
        raise InputError(
            f"{name} returned a {kind}, not a TabularModel, a Simulator or a Gymnasium environment{advice}"
        )
    return None


def _given_model(source: Any, horizon: int) -> TabularModel | Simulator | FactoredModel:
    """Return the model for a source that is no factory: a model itself, a built-in problem's name, or a path."""
    if isinstance(source, TabularModel | Simulator):
        return source
    if isinstance(source, os.PathLike):
        return _read_file(source)
    if not isinstance(source, str):
        wanted = "a function that makes the environment, since each worker needs its own"
        wanted = wanted if hasattr(source, "step") else f"a TabularModel, a Simulator, a factory, or one of: {FORMS}"
        raise InputError(f"a {type(source).__name__} is not a problem; pass {wanted}")
    name, colon, rest = source.partition(":")
    is_file = source.lower().endswith(SUFFIXES)
    if name in BUILTINS and not is_file:
        return builtin_model(source, horizon)
    if "://" in source:
        raise InputError(f"{quoted(source)}: model files are read from the local disk; download it first")
    if source.lower().endswith(".py"):
        raise InputError(f"name the function or class that makes the problem too, as in {printable(source)}:make_env")
    if "\0" not in source and (is_file or os.sep in source or os.path.exists(source)):
        return _read_file(source)
    hint = suggestion(name, [*BUILTINS, *_models_in(Path())])
    if not colon and name.rpartition("-v")[2].isdigit():
        hint = f"; did you mean {quoted('gym:' + name)}?"
    raise InputError(f"unknown problem {quoted(source)} (expected {FORMS}){hint}")


def _models_in(folder: Path) -> list[str]:
    try:
        return sorted(name for name in os.listdir(folder) if name.lower().endswith(SUFFIXES))
    except OSError:
        return []
