"""What a run stores of a simulator, so that `resume` can make it again."""

from __future__ import annotations

import json
import sys
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import reduce
from typing import Any

from basecamp_dist.problems.options import ProblemOptions
from basecamp_dist.problems.problem import Problem
from basecamp_dist.problems.user_code.factories import file_of
from basecamp_dist.problems.user_code.trust import check_trust
from storage.errors import InputError

FORMAT = 1
_OPTION_TYPES = {"horizon": int, "discount": float, "env_kwargs": dict, "time_varying": bool, "bins": str | None}


def with_recipe(problem: Problem, source: Any, given: ProblemOptions) -> Problem:
    """It gets none unless the source can be imported by name, and the keywords come back from JSON unchanged."""
    text, shape = import_text(source), problem.simulator.shape
    options = {"horizon": shape.horizon, "discount": float(shape.discount), "env_kwargs": dict(given.env_kwargs or {})}
    options |= {"time_varying": bool(shape.time_varying), "bins": None if given.bins is None else str(given.bins)}
    recipe = {"format": FORMAT, "source": text, "options": options, "vocabulary": problem.vocabulary}
    try:
        return replace(
            problem, recipe=recipe if text and json.loads(json.dumps(recipe, allow_nan=False)) == recipe else None
        )
    except (TypeError, ValueError):
        return problem


def import_text(source: Any) -> str | None:
    """Return the text by which another process can import the source from any folder, if there is one."""
    text = source if isinstance(source, str) else _import_path(source)
    return f"{path}:{text.rpartition(':')[2]}" if text and (path := file_of(text)) else text


def _import_path(factory: Callable[..., Any]) -> str | None:
    module, name = getattr(factory, "__module__", ""), getattr(factory, "__qualname__", "")
    found = reduce(lambda owner, part: getattr(owner, part, None), name.split("."), sys.modules.get(module))
    return f"{module}:{name}" if found is not None and found == factory and module != "__main__" else None


def trusted(recipe: Mapping[str, Any]) -> tuple[str, dict[str, Any], dict[str, Any]]:
    """Its source, options and vocabulary. It may be a stranger's, so nothing may run before this has passed."""
    if recipe.get("format") != FORMAT:
        raise InputError(f"the stored simulator has format {recipe.get('format')!r}; this version reads {FORMAT}")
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
    return source, options, stored
