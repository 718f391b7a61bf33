"""Learn near-optimal POMDP policies from simulated episodes.

The names in `__all__` are the public API. Each is imported on first use, which keeps `basecamp --help` quick.
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

from basecamp_dist.shadows import check_shadows
from basecamp_dist.version import __version__ as __version__

if TYPE_CHECKING:
    from basecamp_dist.api import evaluate, inspect, learn, resume
    from basecamp_dist.exporting.export import export
    from basecamp_dist.policy import Agent, Policy, load_policy
    from basecamp_dist.problems.compiled.simulator import Simulator
    from basecamp_dist.problems.environments.tabular import make_env
    from basecamp_dist.problems.load import read_model
    from basecamp_dist.problems.models.tabular import TabularModel
    from basecamp_dist.reporting.page import report
    from basecamp_dist.result import Evaluation, Result
    from storage.errors import InputError, RunError

__all__ = [
    "Agent",
    "Evaluation",
    "InputError",
    "Policy",
    "Result",
    "RunError",
    "Simulator",
    "TabularModel",
    "evaluate",
    "export",
    "inspect",
    "learn",
    "load_policy",
    "make_env",
    "read_model",
    "report",
    "resume",
]

_NAMES_BY_MODULE = {
    "basecamp_dist.api": ("evaluate", "inspect", "learn", "resume"),
    "basecamp_dist.exporting.export": ("export",),
    "basecamp_dist.policy": ("Agent", "Policy", "load_policy"),
    "basecamp_dist.problems.compiled.simulator": ("Simulator",),
    "basecamp_dist.problems.environments.tabular": ("make_env",),
    "basecamp_dist.problems.load": ("read_model",),
    "basecamp_dist.problems.models.tabular": ("TabularModel",),
    "basecamp_dist.reporting.page": ("report",),
    "basecamp_dist.result": ("Evaluation", "Result"),
    "storage.errors": ("InputError", "RunError"),
}


def __getattr__(name: str) -> Any:
    for module, names in _NAMES_BY_MODULE.items():
        if name in names:
            check_shadows()
            globals()[name] = getattr(import_module(module), name)
            return globals()[name]
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
