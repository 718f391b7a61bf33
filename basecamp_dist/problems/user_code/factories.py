"""Users' own code: finding `module:factory` or `file.py:factory`, and showing its failures with their traceback."""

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
_NO_WORDS = ("no", "n", "off", "f", "false", "none", "0")


class Config(dict[str, Any]):
    """With the attributes that RLlib adds. They are the same on every worker, so that results are too."""

    worker_index = vector_index = num_workers = 0


def file_of(text: str) -> Path | None:
    """The file that `path/to/file.py:factory` names."""
    path, _, attribute = text.rpartition(":")
    is_file = path.lower().endswith(".py") and all(part.isidentifier() for part in attribute.split("."))
    if not is_file or "\0" in path or (is_factory(text) and os.path.isfile(f"{path.replace('.', os.sep)}.py")):
        return None
    return Path(os.path.realpath(os.path.expanduser(path)))


def is_factory(text: str) -> bool:
    module, colon, attribute = text.partition(":")
    return bool(colon) and all(part.isidentifier() for part in f"{module}.{attribute}".split("."))


def look_in_current_folder() -> None:
    """A console script, unlike `python -m`, does not import from there."""
    if "" not in sys.path and os.getcwd() not in sys.path:
        sys.path.insert(0, os.getcwd())
    importlib.invalidate_caches()


def resolve(text: str) -> Callable[..., Any]:
    """The callable that `module:factory` or `file.py:factory` names. The module may be in the current folder."""
    where, _, attribute = text.rpartition(":")
    path = file_of(text)
    if not path and not is_factory(text):
        raise InputError(f"{quoted(text)} is not of the form module:factory or file.py:factory")
    if path and not os.path.isfile(path):
        hint = suggestion(path.name, (file.name for file in path.parent.glob("*.py")))
        raise InputError(f"{printable(where)}: no such file{hint}")
    look_in_current_folder()
    with users_code(f"importing {printable(where)}"):
        shipped = FileFactory.read(path, attribute) if path else None
        found: Any = shipped.module() if shipped else _imported(where)
    for part in attribute.split("."):
        if not hasattr(found, part):
            public = [name for name in dir(found) if not name.startswith("_")]
            raise InputError(f"{printable(where)} has no {quoted(attribute)}{suggestion(part, public)}")
        found = getattr(found, part)
    if not callable(found):
        raise InputError(f"{text} is a {type(found).__name__}; name a function that returns a model or an environment")
    return shipped or found


def _imported(module: str) -> Any:
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        if not f"{module}.".startswith(f"{error.name}."):
            raise  # the module is there, and something that it imports is not
        hint = suggestion(module, [name[:-3] for name in os.listdir() if name.endswith(".py")])
        raise InputError(f"no module {quoted(module)} is installed or in the current folder{hint}") from None


def with_keywords(factory: Callable[..., Any], kwargs: Mapping[str, Any], name: str) -> Callable[[], Any]:
    """The factory with its keywords. One that takes a single `config`, as RLlib's do, gets them as that dict."""
    check_switches(factory, kwargs)
    try:
        signature = inspect.signature(factory)
        signature.bind(**kwargs)
    except ValueError:
        pass  # compiled code can have no signature
    except TypeError as error:
        only, *others = list(signature.parameters) or [""]
        if others or only not in _CONFIG_NAMES or only in kwargs:
            raise InputError(f"{name} cannot be called with the given --env-arg (env_kwargs): {error}") from None
        return partial(factory, Config(kwargs))
    return partial(factory, **kwargs)


def check_switches(factory: Callable[..., Any], kwargs: Mapping[str, Any]) -> None:
    """Text such as "no" is true in Python, so it would turn a switch on."""
    parameters: Mapping[str, inspect.Parameter] = {}
    with contextlib.suppress(TypeError, ValueError):
        parameters = inspect.signature(factory).parameters
    for key, value in kwargs.items():
        if key in parameters and isinstance(value, str) and value.lower() in _NO_WORDS:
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
        plumbing = (os.path.dirname(importlib.__file__), contextlib.__file__, "<frozen ")
        theirs = (frame for frame in report.stack if not is_ours(frame.filename))
        report.stack[:] = [frame for frame in theirs if not frame.filename.startswith(plumbing)]
        raise RunError(f"{doing} failed:\n{''.join(report.format()).rstrip()}") from error
