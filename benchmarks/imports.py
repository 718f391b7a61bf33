"""Which of the project's modules import which, read from their source."""

from __future__ import annotations

import ast
from collections.abc import Mapping
from pathlib import Path

PACKAGES = "basecamp_dist", "workers", "storage"


def read_sources(root: Path) -> dict[str, str]:
    """The packages' source, by path from `root`."""
    paths = sorted(path for package in PACKAGES for path in (root / package).rglob("*.py"))
    return {path.relative_to(root).as_posix(): path.read_text("utf-8") for path in paths}


def module_of(path: str) -> str:
    return path.removesuffix(".py").removesuffix("/__init__").replace("/", ".")


def imported_names(path: str, source: str) -> set[str]:
    """The full name of everything imported, also within functions and for type checking."""
    names = set()
    for node in ast.walk(ast.parse(source, path)):
        if isinstance(node, ast.Import):
            names |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            origin = path.split("/")[: -node.level] + ([node.module] if node.module else [])
            names |= {".".join([*origin, alias.name]) for alias in node.names}
    return names


def import_graph(sources: Mapping[str, str]) -> dict[str, set[str]]:
    """For each module, the others among `sources` that it imports."""
    modules = set(map(module_of, sources))
    graph = {}
    for path, source in sources.items():
        homes = {name if name in modules else name.rpartition(".")[0] for name in imported_names(path, source)}
        graph[module_of(path)] = homes & modules - {module_of(path)}
    return graph


def reachable(graph: Mapping[str, set[str]], module: str) -> set[str]:
    """What a module imports, directly or not. That includes itself only if it lies on a circle."""
    found: set[str] = set()
    fresh = graph[module]
    while fresh:
        found |= fresh
        fresh = {later for each in fresh for later in graph[each]} - found
    return found
