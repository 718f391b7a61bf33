"""Decides whether `resume` may import and call the code that a run names, since the run may be a stranger's."""

from __future__ import annotations

import json
import logging
import os
import re
import shlex
import site
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

from basecamp_dist.problems.names import printable
from basecamp_dist.problems.user_code.evidence import Module, is_rule, makes_environment, registers_environments
from basecamp_dist.problems.user_code.factories import file_of
from storage.errors import InputError
from storage.run_folder import RUN_FILE

_PLAIN_TEXT = re.compile(r"[\w-]*")  # Text of this form cannot be a path, an address, a command or code.

log = logging.getLogger("basecamp_dist")


def check_trust(source: str, kwargs: dict[str, Any], bins: str | None) -> None:
    """Log what will be imported, or raise InputError with the command by which the user can allow it explicitly."""
    words = ["--problem", source]
    for key, value in kwargs.items():
        words += ["--env-arg", f"{key}={json.dumps(value)}"]
    named = printable(shlex.join(words + ([] if bins is None else ["--bins", bins])))
    try:
        origin = _origin(source)
        if risky := [key for key, value in kwargs.items() if not _is_plain({key: value})]:
            raise InputError(f"its keyword {risky[0]!r} holds text that could be a path or code")
    except InputError as error:
        raise InputError(
            f"the run names the simulator {printable(source)}, which was not imported: {printable(str(error))}. "
            f"If you trust it, name it yourself: basecamp resume RUN {named} (in Python, problem= and env_kwargs=). "
            "`basecamp export` takes the same flags"
        ) from None
    given = f", with {json.dumps(kwargs)}" if kwargs else ""
    log.warning("the run imports %s", printable(f"{source} from {origin}{given}"))


def check_rule_trust(source: str) -> None:
    """The same for the rule that a run names."""
    try:
        module = _trusted_module(source, "a rule")
        # One of the many functions that come with Python or a package could do harm if it were given an observation.
        homes = (Path(home).resolve() for home in (sys.prefix, sys.base_prefix, site.getusersitepackages()))
        is_installed = any(map(module.path.resolve().is_relative_to, homes))
        if not is_rule(module, source.rpartition(":")[2], may_be_function=not is_installed):
            raise InputError(f"the source in {module.path} does not show that it is a rule")
    except InputError as error:
        raise InputError(
            f"the run names the rule {printable(source)}, which was not imported: {printable(str(error))}. If you "
            f"trust it, name it yourself: basecamp resume RUN --rule {printable(shlex.quote(source))} "
            "(in Python, rule=)"
        ) from None
    log.warning("the run imports %s", printable(f"the rule {source} from {module.path}"))


def _origin(source: str) -> str:
    """Return where the source's code is, if reading it shows that it makes environments. Otherwise raise InputError."""
    if source.startswith("rddl:"):  # RDDL describes a model, and cannot run code.
        return "pyRDDLGym"
    is_registered = source.startswith("gym:")
    _, colon, attribute = source.removeprefix("gym:").rpartition(":")
    if is_registered and not colon:
        return "Gymnasium's registry"
    module = _trusted_module(source.removeprefix("gym:"), "an environment's factory", may_be_file=not is_registered)
    if is_registered and not registers_environments(module):
        raise InputError(f"{module.path} does not evidently register environments")
    if not is_registered and not makes_environment(module, attribute):
        raise InputError(f"the source in {module.path} does not show that it is an environment's factory")
    return str(module.path)


def _trusted_module(source: str, wanted: str, may_be_file: bool = True) -> Module:
    """Find the source's module without importing it. Raises InputError if it may have come with a run."""
    where = source.rpartition(":")[0]
    search = (os.getcwd(), *sys.path) if "" not in sys.path and os.getcwd() not in sys.path else tuple(sys.path)
    module: Module | None
    if may_be_file and (path := file_of(source)):
        if str(path) != where:
            raise InputError("it is not the full path that learning records")
        root = next(folder for folder in path.parents if not (folder / "__init__.py").is_file())
        name = ".".join(path.relative_to(root).with_suffix("").parts).removesuffix(".__init__")
        module = Module(name, path, (str(path.parent), str(root), *search)) if os.path.isfile(path) else None
    else:
        module = Module.find(where, search)
    if module is None:
        raise InputError(f"it has no Python source here that shows it to be {wanted}")
    # Code that came with a run could be disguised as a factory. The current folder is checked too, because imports are
    # looked for there.
    for place in (module.path, Path.cwd()):
        if _is_in_a_run(place):
            raise InputError(f"{place} is in a run's folder, so code there may have come with the run")
    return module


def _is_in_a_run(path: Path) -> bool:
    for folder in {path, *path.absolute().parents, *path.resolve().parents}:
        with suppress(OSError, ValueError, TypeError):
            if (folder / RUN_FILE).is_file() and {"format_version", "problem"} <= set(
                json.loads((folder / RUN_FILE).read_bytes())
            ):
                return True
    return False


def _is_plain(value: Any) -> bool:
    if isinstance(value, dict):
        value = [*value, *value.values()]
    if isinstance(value, list):
        return all(map(_is_plain, value))
    return not isinstance(value, str) or bool(_PLAIN_TEXT.fullmatch(value))
