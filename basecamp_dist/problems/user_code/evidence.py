"""What a name in Python code stands for, as far as reading the source shows. Nothing here imports or runs it."""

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

_ENVIRONMENT = {"reset", "step", "action_space"}
_SIMULATOR = {"reset", "step", "state_size"}
_REGISTERS = ("register", "register_envs")
_DEEPEST = 40  # names followed in a row: ends circles


@dataclass(frozen=True)
class Module:
    name: str
    path: Path
    search: tuple[str, ...]  # the folders that its imports come from

    @staticmethod
    def find(name: str, search: tuple[str, ...]) -> Module | None:
        """Unlike `importlib.util.find_spec`, this does not import the packages above it."""
        top, *rest = name.split(".")
        if not all(part.isidentifier() and part != "__main__" for part in (top, *rest)):
            return None
        spec = PathFinder.find_spec(top, search)
        for finder in sys.meta_path:  # an editable install has its own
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
        package = self.name if self.path.stem == "__init__" else self.name.rpartition(".")[0]
        with suppress(ImportError):
            return resolve_name("." * statement.level + (statement.module or ""), package)
        return ""

    def imported(self, statement: ast.AST) -> Iterator[tuple[str, str]]:
        """Each name that a statement binds by importing, and the dotted name of what it gets."""
        if isinstance(statement, ast.Import):
            for alias in statement.names:
                top = alias.name.partition(".")[0]
                yield (alias.asname, alias.name) if alias.asname else (top, top)
        elif isinstance(statement, ast.ImportFrom):
            for alias in statement.names:
                yield alias.asname or alias.name, f"{self.absolute(statement)}.{alias.name}"


def makes_environment(module: Module, attribute: str) -> bool:
    """Whether it is a class with an environment's parts, or a function that is seen or declared to return one."""
    return _makes(module, attribute, (), 0)


def registers_environments(module: Module) -> bool:
    """Whether it calls Gymnasium's `register`, or a module of its own package that it imports does."""
    pending, seen, top = [module], {module.name}, module.name.partition(".")[0]
    while pending:
        nodes = list(ast.walk((current := pending.pop()).tree))
        names = dict(pair for node in nodes for pair in current.imported(node))
        for call in (node for node in nodes if isinstance(node, ast.Call)):
            head, dot, rest = _dotted(call.func).partition(".")
            if (called := names.get(head, "") + dot + rest).startswith("gymnasium.") and called.endswith(_REGISTERS):
                return True
        wanted = [alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names]
        wanted += [name for full in (*names.values(), current.name) for name in (full, full.rpartition(".")[0])]
        for name in {name for name in wanted if name.partition(".")[0] == top} - seen:
            seen.add(name)
            pending += filter(None, [Module.find(name, module.search)])
    return False


def _dotted(node: ast.AST | None) -> str:
    """The name in `a.b`, `a.b[c]` or a quoted annotation. Empty for anything else."""
    if isinstance(node, ast.Attribute):
        return f"{_dotted(node.value)}.{node.attr}"
    if isinstance(node, ast.Constant) and isinstance(node.value, str):
        return node.value.partition("[")[0]
    return _dotted(node.value) if isinstance(node, ast.Subscript) else getattr(node, "id", "")


def _statements(scope: ast.AST) -> Iterator[ast.AST]:
    """A scope's own nodes, without those inside the functions and classes that it defines."""
    for node in ast.iter_child_nodes(scope):
        yield node
        if not isinstance(node, ast.FunctionDef | ast.ClassDef | ast.expr):
            yield from _statements(node)


def _assigned(node: ast.AST, name: str) -> ast.expr | None:
    if isinstance(node, ast.Assign | ast.AnnAssign):
        targets = node.targets if isinstance(node, ast.Assign) else [node.target]
        return node.value if any(getattr(target, "id", None) == name for target in targets) else None
    return None


def _definitions(module: Module, name: str, scopes: tuple[ast.AST, ...], depth: int) -> list[tuple[Module, ast.AST]]:
    """All that the dotted name may be bound to, in the first of the scopes and the module that binds it."""
    head, dot, rest = name.partition(".")
    found: list[tuple[Module, ast.AST]] = []
    for scope in (*scopes, module.tree) if head and depth < _DEEPEST else ():
        for node in _statements(scope):
            value = _assigned(node, head)
            if isinstance(node, ast.FunctionDef | ast.ClassDef) and node.name == head:
                members = [member for member in node.body if getattr(member, "name", None) == rest]
                found += [(module, each) for each in (members if rest else [node])]
            elif isinstance(value, ast.Lambda):
                found.append((module, value))
            elif value is not None:
                is_partial = isinstance(value, ast.Call) and value.args and _dotted(value.func).endswith("partial")
                alias = _dotted(value.args[0] if is_partial else value)  # type: ignore[attr-defined]
                found += _definitions(module, alias + dot + rest, scopes, depth + 8) or [(module, value)]
            for bound, full in module.imported(node):
                if bound in (head, "*"):
                    target = full[:-1] + name if bound == "*" else full + dot + rest
                    found += _imported(target, module.search, depth + (8 if bound == "*" else 1))
        if found:
            break
    return found


def _imported(name: str, search: tuple[str, ...], depth: int) -> list[tuple[Module, ast.AST]]:
    parts = name.split(".")
    for cut in range(len(parts) - 1, 0, -1):
        if module := Module.find(".".join(parts[:cut]), search):
            return _definitions(module, ".".join(parts[cut:]), (), depth)
    return []


def _makes(module: Module, name: str, scopes: tuple[ast.AST, ...], depth: int) -> bool:
    found = _definitions(module, name, scopes, depth)
    return bool(found) and all(_is_maker(home, node, depth + 1) for home, node in found)


def _simulates(names: set[str]) -> bool:
    return names >= _ENVIRONMENT or names >= _SIMULATOR


def _is_maker(module: Module, node: ast.AST, depth: int) -> bool:
    if isinstance(node, ast.Lambda):
        return _is_environment(module, node.body, node, depth)
    if not isinstance(node, ast.FunctionDef):
        return _simulates(_parts(module, node, depth))
    if any(_simulates(_parts(*each, depth)) for each in _definitions(module, _dotted(node.returns), (), depth)):
        return True
    returned = [each.value for each in _statements(node) if isinstance(each, ast.Return)]
    return bool(returned) and all(_is_environment(module, value, node, depth) for value in returned)


def _is_environment(module: Module, value: ast.AST | None, function: ast.AST, depth: int) -> bool:
    if isinstance(value, ast.IfExp):
        return all(_is_environment(module, branch, function, depth) for branch in (value.body, value.orelse))
    if isinstance(value, ast.Name) and depth < _DEEPEST:
        values = [each for node in _statements(function) if (each := _assigned(node, value.id))]
        return any(_is_environment(module, each, function, depth + 8) for each in values)
    return isinstance(value, ast.Call) and _makes(module, _dotted(value.func), (function,), depth + 4)


def _parts(module: Module, node: ast.AST, depth: int) -> set[str]:
    """The names that a class and its bases define or set."""
    if not isinstance(node, ast.ClassDef):
        return set()
    found = {getattr(each, "name", "") for each in node.body}
    stored = [each for each in ast.walk(node) if isinstance(getattr(each, "ctx", None), ast.Store)]
    found |= {_dotted(each).rpartition(".")[2] for each in stored}
    for base in () if found >= _ENVIRONMENT else node.bases:
        found.update(*(_parts(*each, depth + 1) for each in _definitions(module, _dotted(base), (), depth + 1)))
    return found
