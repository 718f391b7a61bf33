"""Users' own code: finding `module:factory`, and showing its failures with their traceback."""

from __future__ import annotations

import importlib
import os
import sys
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from basecamp_dist.problems.names import quoted, suggestion
from storage.errors import InputError, RunError


def is_factory(text: str) -> bool:
    module, colon, attribute = text.partition(":")
    return bool(colon) and all(part.isidentifier() for part in f"{module}.{attribute}".split("."))


def resolve(text: str) -> Callable[..., Any]:
    """The callable that `module:factory` names. The module may be in the current folder."""
    if not is_factory(text):
        raise InputError(f"{quoted(text)} is not of the form module:factory")
    module, _, attribute = text.partition(":")
    # A console script, unlike `python -m`, does not look in the current folder.
    if "" not in sys.path and os.getcwd() not in sys.path:
        sys.path.insert(0, os.getcwd())
    importlib.invalidate_caches()
    with users_code(f"importing {module}"):
        try:
            found: Any = importlib.import_module(module)
        except ModuleNotFoundError as error:
            if not f"{module}.".startswith(f"{error.name}."):
                raise  # the module is there, and something that it imports is not
            local = [name[:-3] for name in os.listdir() if name.endswith(".py")]
            hint = "; leave out the .py" if module.endswith(".py") else suggestion(module, local)
            raise InputError(f"no module {quoted(module)} is installed or in the current folder{hint}") from None
    for part in attribute.split("."):
        if not hasattr(found, part):
            public = [name for name in dir(found) if not name.startswith("_")]
            raise InputError(f"{module} has no {quoted(attribute)}{suggestion(part, public)}")
        found = getattr(found, part)
    if not callable(found):
        raise InputError(f"{text} is a {type(found).__name__}; name a function that returns a model or an environment")
    return found


@contextmanager
def users_code(doing: str) -> Iterator[None]:
    """Turn an exception into a RunError that shows the user's own frames."""
    try:
        yield
    except (InputError, RunError):
        raise
    except (Exception, SystemExit) as error:
        report = traceback.TracebackException.from_exception(error)
        ours = (os.path.dirname(__file__), os.path.dirname(importlib.__file__), "<frozen ")
        report.stack[:] = [frame for frame in report.stack if not frame.filename.startswith(ours)]
        raise RunError(f"{doing} failed:\n{''.join(report.format()).rstrip()}") from error
