"""A problem in RDDL, the language of the planning competitions, as simulated by pyRDDLGym."""

from __future__ import annotations

import os
import warnings
from typing import Any

import gymnasium
import numpy as np
from gymnasium import spaces

from basecamp_dist.problems.names import printable, quoted, suggestion
from storage.errors import InputError

MAX_CATEGORIES = 64  # An integer fluent with more values than this is treated as a quantity.


class RddlEnv(gymnasium.Env[Any, Any]):
    """Takes and gives pyRDDLGym's own values, and declares the instance's horizon, discount and limit on actions."""

    def __init__(self, domain: str, instance: str | int = 1) -> None:
        self._env = _make(domain, str(instance))
        self.max_episode_steps, self.discount = int(self._env.horizon), float(self._env.discount)
        self.action_space = _with_quantities(self._env.action_space)
        self.observation_space = _with_quantities(self._env.observation_space)
        self.defaults, limit = self._env.sampler.grounded_noop_actions, self._env.max_allowed_actions
        self.max_active = int(limit) if limit < len(self.defaults) else None
        if self.max_active is not None and (unusual := [name for name, value in self.defaults.items() if value]):
            raise InputError(
                f"the instance limits its concurrent actions, and {printable(unusual[0])} has a default other than "
                "false or 0. That is not supported"
            )

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        return self._env.reset(seed=seed)[0], {}

    def step(self, action: dict[str, Any]) -> Any:
        # pyRDDLGym's time grows with the fluents that it is given, and those that are left out keep their defaults.
        return self._env.step(
            {name: np.asarray(value).item() for name, value in action.items() if value != self.defaults[name]}
        )


def _with_quantities(space: spaces.Dict) -> spaces.Dict:
    """pyRDDLGym declares an integer fluent as a Discrete, even if it has billions of values."""

    def converted(part: spaces.Space[Any]) -> spaces.Space[Any]:
        if isinstance(part, spaces.Discrete) and part.n > MAX_CATEGORIES:
            return spaces.Box(int(part.start), int(part.start + part.n - 1), (), np.int64)
        return part

    return spaces.Dict([(name, converted(part)) for name, part in space.items()])


def _make(domain: str, instance: str) -> Any:
    try:
        import pyRDDLGym
    except ImportError:
        raise InputError("rddl: problems need pyRDDLGym: pip install 'basecamp-dist[rddl]'") from None
    files = (domain, instance) if domain.lower().endswith(".rddl") else _repository_files(domain, instance)
    for file in files:
        if not os.path.isfile(file):
            advice = "" if file == domain else "; name the instance's file with --env-arg instance=FILE"
            raise InputError(f"{printable(file)}: no such file{advice}")
    try:
        with warnings.catch_warnings(action="ignore"):
            return pyRDDLGym.RDDLEnv(*files)
    except (SyntaxError, ValueError, TypeError, NotImplementedError, LookupError, AttributeError) as error:
        cause = printable(" ".join(str(error).split()))[:1000]
        raise InputError(f"pyRDDLGym cannot read {printable(files[0])} with {printable(files[1])}: {cause}") from None


def _repository_files(domain: str, instance: str) -> tuple[str, str]:
    """Return the files of a domain in rddlrepository and of its instance, which may also be the user's own file."""
    try:
        from rddlrepository import RDDLRepoManager
    except ImportError:
        raise InputError("a named RDDL domain needs rddlrepository: pip install 'basecamp-dist[rddl]'") from None
    manager = RDDLRepoManager()
    if domain not in (known := manager.list_problems()):
        raise InputError(f"rddlrepository has no domain {quoted(domain)}{suggestion(domain, known)}")
    problem = manager.get_problem(domain)
    if instance.lower().endswith(".rddl"):
        return problem.get_domain(), instance
    if instance not in (instances := problem.list_instances()):
        raise InputError(f"{domain} has no instance {quoted(instance)}; it has {', '.join(instances)}")
    return problem.get_domain(), problem.get_instance(instance)
