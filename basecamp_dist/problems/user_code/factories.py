"""Finds a user's `module:factory` or `file.py:factory`, and reports its failures with the user's own traceback."""

from __future__ import annotations

import contextlib
import importlib
import inspect
import os
import sys
import traceback
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any

from basecamp_dist.problems.names import printable, quoted, suggestion
from basecamp_dist.problems.user_code.source_files import FileFactory
from storage.errors import InputError, RunError
from workers.failures.crashes import is_ours

_CONFIG_NAMES = ("config", "env_config", "cfg")
_FALSE_WORDS = ("no", "n", "off", "f", "false", "none", "0")


class Config(dict[str, Any]):
    """An environment's config dict, with the attributes that RLlib adds.

    They have the same values on every worker, so that results do not depend on the worker.
    """

    worker_index = vector_index = num_workers = 0


def file_of(text: str) -> Path | None:
    """Return the file that `path/to/file.py:factory` names, or None if the text has another form."""
    path, _, attribute = text.rpartition(":")
    is_file = path.lower().endswith(".py") and all(part.isidentifier() for part in attribute.split("."))
    if not is_file or "\0" in path or (is_factory(text) and os.path.isfile(f"{path.replace('.', os.sep)}.py")):
        return None
    return Path(os.path.realpath(os.path.expanduser(path)))


def is_factory(text: str) -> bool:
    module, colon, attribute = text.partition(":")
    return bool(colon) and all(part.isidentifier() for part in f"{module}.{attribute}".split("."))


def look_in_current_folder() -> None:
    """Put the current folder on the import path. `python -m` does so itself, but a console script does not."""
    if "" not in sys.path and os.getcwd() not in sys.path:
        sys.path.insert(0, os.getcwd())
    importlib.invalidate_caches()


def resolve(text: str) -> Callable[..., Any]:
    """Import the callable that `module:factory` or `file.py:factory` names. The module may be in the current folder."""
    found, file_factory = look_up(text, "problem")
    if not callable(found):
        raise InputError(f"{text} is a {type(found).__name__}; name a function that returns a model or an environment")
    return file_factory or found


def look_up(text: str, role: str) -> tuple[Any, FileFactory | None]:
    """Import what the text names. If it names a file, also return the factory that carries the file to workers."""
    where, _, attribute = text.rpartition(":")
    path = file_of(text)
    if not path and not is_factory(text):
        raise InputError(f"{quoted(text)} is not of the form module:factory or file.py:factory")
    if path and not os.path.isfile(path):
        hint = suggestion(path.name, (file.name for file in path.parent.glob("*.py")))
        raise InputError(f"{printable(where)}: no such file{hint}")
    look_in_current_folder()
    with users_code(f"importing {printable(where)}"):
        file_factory = FileFactory.read(path, attribute, role) if path else None
        found: Any = file_factory.module() if file_factory else _import_module(where)
    for part in attribute.split("."):
        if not hasattr(found, part):
            public = [name for name in dir(found) if not name.startswith("_")]
            raise InputError(f"{printable(where)} has no {quoted(attribute)}{suggestion(part, public)}")
        found = getattr(found, part)
    return found, file_factory


def _import_module(module: str) -> Any:
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        if not f"{module}.".startswith(f"{error.name}."):
            raise  # The module exists, but something that it imports does not.
        hint = suggestion(module, [name[:-3] for name in os.listdir() if name.endswith(".py")])
        raise InputError(f"no module {quoted(module)} is installed or in the current folder{hint}") from None


def with_keywords(factory: Callable[..., Any], kwargs: Mapping[str, Any], name: str) -> Callable[[], Any]:
    """Bind the factory's keywords. A factory that takes a single `config`, as RLlib's do, gets them in that dict."""
    check_switches(factory, kwargs)
    try:
        signature = inspect.signature(factory)
        signature.bind(**kwargs)
    except ValueError:
        pass  # A compiled function may have no signature to check.
    except TypeError as error:
        only, *others = list(signature.parameters) or [""]
        if others or only not in _CONFIG_NAMES or only in kwargs:
            raise InputError(f"{name} cannot be called with the given --env-arg (env_kwargs): {error}") from None
        return partial(factory, Config(kwargs))
    return partial(factory, **kwargs)


def check_switches(factory: Callable[..., Any], kwargs: Mapping[str, Any]) -> None:
    """Refuse text such as "no" for a boolean parameter: Python treats any non-empty string as true."""
    parameters: Mapping[str, inspect.Parameter] = {}
    with contextlib.suppress(TypeError, ValueError):
        parameters = inspect.signature(factory).parameters
    for key, value in kwargs.items():
        if key in parameters and isinstance(value, str) and value.lower() in _FALSE_WORDS:
            default, annotation = parameters[key].default, parameters[key].annotation
            if isinstance(default, bool) or annotation in (bool, "bool"):
                raise InputError(f"{key} is a switch, and the text {value!r} would turn it on; write {key}=False")


@contextlib.contextmanager
def users_code(doing: str) -> Iterator[None]:
    """Turn an exception into a RunError that shows the user's own frames."""
    try:
        yield
    except (InputError, RunError):
        raise
    except (Exception, SystemExit) as error:
        report = traceback.TracebackException.from_exception(error)
        import_machinery = (os.path.dirname(importlib.__file__), contextlib.__file__, "<frozen ")
        user_frames = (frame for frame in report.stack if not is_ours(frame.filename))
        report.stack[:] = [frame for frame in user_frames if not frame.filename.startswith(import_machinery)]
        raise RunError(f"{doing} failed:\n{''.join(report.format()).rstrip()}") from error
