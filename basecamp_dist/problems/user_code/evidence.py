"""Static analysis that checks whether a name in a user's code makes environments, or is a rule. Nothing is run."""

from __future__ import annotations

import ast
import sys
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from importlib.machinery import PathFinder
from importlib.util import resolve_name
from pathlib import Path

_ENVIRONMENT_MEMBERS = {"reset", "step", "action_space"}
_SIMULATOR_MEMBERS = {"reset", "step", "state_size"}
_REGISTER_FUNCTIONS = ("register", "register_envs")
# The search for a definition stops at this depth, so that circular definitions end. Steps that can branch widely, such
# as aliases and star imports, add more than 1 to the depth.
_MAX_DEPTH = 40


@dataclass(frozen=True)
class Module:
    name: str
    path: Path
    search: tuple[str, ...]  # Its imports are looked for in these folders.

    @staticmethod
    def find(name: str, search: tuple[str, ...]) -> Module | None:
        """Find a module's source file. Unlike `importlib.util.find_spec`, this does not import its packages."""
        top, *rest = name.split(".")
        if not all(part.isidentifier() and part != "__main__" for part in (top, *rest)):
            return None
        spec = PathFinder.find_spec(top, search)
        for finder in sys.meta_path:  # An editable install has its own finder.
            spec = spec or finder.find_spec(top, None)
        for part in rest:
            spec = spec and PathFinder.find_spec(part, list(spec.submodule_search_locations or ()))
        return Module(name, Path(spec.origin), search) if spec and spec.origin and spec.origin.endswith(".py") else None

    @cached_property
    def tree(self) -> ast.Module:
        with suppress(OSError, SyntaxError, ValueError):
            return ast.parse(self.path.read_bytes())
        return ast.Module([], [])

    def absolute(self, statement: ast.ImportFrom) -> str:
        """Return the absolute name of the module in a `from ... import`, or "" if it cannot be resolved."""
        package = self.name if self.path.stem == "__init__" else self.name.rpartition(".")[0]
        with suppress(ImportError):
            return resolve_name("." * statement.level + (statement.module or ""), package)
        return ""

    def imported(self, statement: ast.AST) -> Iterator[tuple[str, str]]:
        """Yield each name that an import statement binds, with the full dotted name of what it is bound to."""
        if isinstance(statement, ast.Import):
            for alias in statement.names:
                top = alias.name.partition(".")[0]
                yield (alias.asname, alias.name) if alias.asname else (top, top)
        elif isinstance(statement, ast.ImportFrom):
            for alias in statement.names:
                yield alias.asname or alias.name, f"{self.absolute(statement)}.{alias.name}"


def makes_environment(module: Module, attribute: str) -> bool:
    """Check that `attribute` is an environment or simulator class, or a function that returns one.

    A function counts if its annotation or all its return statements show that it does.
    """
    return _names_factory(module, attribute, (), 0)


def is_rule(module: Module, attribute: str, may_be_function: bool) -> bool:
    """Check that `attribute` is a class with `reset` and `step`, or a function of one observation.

    A function must be defined in the module itself, and must return something.
    """

    def fits(home: Module, node: ast.AST) -> bool:
        if not isinstance(node, ast.FunctionDef | ast.Lambda):
            return _member_names(home, node, 0) >= {"reset", "step"}
        required = [each.arg for each in (*node.args.posonlyargs, *node.args.args)]
        required = required[: max(len(required) - len(node.args.defaults), 1)]
        returns = isinstance(node, ast.Lambda) or any(
            isinstance(each, ast.Return) and each.value for each in _statements(node)
        )
        takes_one = len(set(required) - {"reward", "mask", "played"}) == 1
        return may_be_function and home is module and takes_one and returns

    found = _definitions(module, attribute, (), 0)
    return bool(found) and all(fits(*each) for each in found)


def registers_environments(module: Module) -> bool:
    """Check that the module, or one that it imports from its own package, calls Gymnasium's `register`."""
    pending, seen, top = [module], {module.name}, module.name.partition(".")[0]
    while pending:
        nodes = list(ast.walk((current := pending.pop()).tree))
        names = dict(pair for node in nodes for pair in current.imported(node))
        for call in (node for node in nodes if isinstance(node, ast.Call)):
            head, dot, rest = _dotted_name(call.func).partition(".")
            if (called := names.get(head, "") + dot + rest).startswith("gymnasium.") and called.endswith(
                _REGISTER_FUNCTIONS
            ):
                return True
        wanted = [alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names]
        wanted += [name for full in (*names.values(), current.name) for name in (full, full.rpartition(".")[0])]
        for name in {name for name in wanted if name.partition(".")[0] == top} - seen:
            seen.add(name)
            pending += filter(None, [Module.find(name, module.search)])
    return False


def _dotted_name(node: ast.AST | None) -> str:
    """Return the dotted name in `a.b`, `a.b[c]` or a quoted annotation, and "" for anything else."""
    if isinstance(node, ast.Attribute):
        return f"{_dotted_name(node.value)}.{node.attr}"
    if isinstance(node, ast.Constant) and isinstance(node.value, str):
        return node.value.partition("[")[0]
    return _dotted_name(node.value) if isinstance(node, ast.Subscript) else getattr(node, "id", "")


def _statements(scope: ast.AST) -> Iterator[ast.AST]:
    """Yield a scope's own nodes, without those inside the functions and classes that it defines."""
    for node in ast.iter_child_nodes(scope):
        yield node
        if not isinstance(node, ast.FunctionDef | ast.ClassDef | ast.expr):
            yield from _statements(node)


def _assigned_value(node: ast.AST, name: str) -> ast.expr | None:
    if isinstance(node, ast.Assign | ast.AnnAssign):
        targets = node.targets if isinstance(node, ast.Assign) else [node.target]
        return node.value if any(getattr(target, "id", None) == name for target in targets) else None
    return None


def _definitions(module: Module, name: str, scopes: tuple[ast.AST, ...], depth: int) -> list[tuple[Module, ast.AST]]:
    """Return every definition that a dotted name may refer to.

    They come from the first scope that binds the name. `scopes` are tried in order, and then the module.
    """
    head, dot, rest = name.partition(".")
    found: list[tuple[Module, ast.AST]] = []
    for scope in (*scopes, module.tree) if head and depth < _MAX_DEPTH else ():
        for node in _statements(scope):
            value = _assigned_value(node, head)
            if isinstance(node, ast.FunctionDef | ast.ClassDef) and node.name == head:
                members = [member for member in node.body if getattr(member, "name", None) == rest]
                found += [(module, each) for each in (members if rest else [node])]
            elif isinstance(value, ast.Lambda):
                found.append((module, value))
            elif value is not None:
                is_partial = isinstance(value, ast.Call) and value.args and _dotted_name(value.func).endswith("partial")
                alias = _dotted_name(value.args[0] if is_partial else value)  # type: ignore[attr-defined]
                found += _definitions(module, alias + dot + rest, scopes, depth + 8) or [(module, value)]
            for bound, full in module.imported(node):
                if bound in (head, "*"):
                    target = full[:-1] + name if bound == "*" else full + dot + rest
                    found += _imported_definitions(target, module.search, depth + (8 if bound == "*" else 1))
        if found:
            break
    return found


def _imported_definitions(name: str, search: tuple[str, ...], depth: int) -> list[tuple[Module, ast.AST]]:
    parts = name.split(".")
    for cut in range(len(parts) - 1, 0, -1):
        if module := Module.find(".".join(parts[:cut]), search):
            return _definitions(module, ".".join(parts[cut:]), (), depth)
    return []


def _names_factory(module: Module, name: str, scopes: tuple[ast.AST, ...], depth: int) -> bool:
    found = _definitions(module, name, scopes, depth)
    return bool(found) and all(_is_factory(home, node, depth + 1) for home, node in found)


def _has_simulator_members(names: set[str]) -> bool:
    return names >= _ENVIRONMENT_MEMBERS or names >= _SIMULATOR_MEMBERS


def _is_factory(module: Module, node: ast.AST, depth: int) -> bool:
    if isinstance(node, ast.Lambda):
        return _is_environment(module, node.body, node, depth)
    if not isinstance(node, ast.FunctionDef):
        return _has_simulator_members(_member_names(module, node, depth))
    if any(
        _has_simulator_members(_member_names(*each, depth))
        for each in _definitions(module, _dotted_name(node.returns), (), depth)
    ):
        return True
    returned = [each.value for each in _statements(node) if isinstance(each, ast.Return)]
    return bool(returned) and all(_is_environment(module, value, node, depth) for value in returned)


def _is_environment(module: Module, value: ast.AST | None, function: ast.AST, depth: int) -> bool:
    """Check that the expression `value`, inside `function`, evaluates to an environment or a simulator."""
    if isinstance(value, ast.IfExp):
        return all(_is_environment(module, branch, function, depth) for branch in (value.body, value.orelse))
    if isinstance(value, ast.Name) and depth < _MAX_DEPTH:
        values = [each for node in _statements(function) if (each := _assigned_value(node, value.id))]
        return any(_is_environment(module, each, function, depth + 8) for each in values)
    return isinstance(value, ast.Call) and _names_factory(module, _dotted_name(value.func), (function,), depth + 4)


def _member_names(module: Module, node: ast.AST, depth: int) -> set[str]:
    """Return the names that a class and its bases define or assign to."""
    if not isinstance(node, ast.ClassDef):
        return set()
    found = {getattr(each, "name", "") for each in node.body}
    stored = [each for each in ast.walk(node) if isinstance(getattr(each, "ctx", None), ast.Store)]
    found |= {_dotted_name(each).rpartition(".")[2] for each in stored}
    for base in () if found >= _ENVIRONMENT_MEMBERS else node.bases:
        found.update(
            *(_member_names(*each, depth + 1) for each in _definitions(module, _dotted_name(base), (), depth + 1))
        )
    return found
