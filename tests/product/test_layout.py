import ast
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


def imports(path):
    found = set()
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            found |= {f"{node.module}.{alias.name}" for alias in node.names}
    return found


def importers(folder, *modules):
    paths = list((ROOT / folder).rglob("*.py"))
    assert paths
    prefixes = tuple(f"{module}." for module in modules)
    return {path.name for path in paths if any(f"{name}.".startswith(prefixes) for name in imports(path))}


def test_imports_go_one_way():
    assert importers("storage", "workers", "basecamp_dist", "ray") == set()
    assert importers("workers", "basecamp_dist") == set()


def test_one_public_module_calls_ray():
    assert importers("basecamp_dist", "ray") == {"cluster.py"}


@pytest.mark.parametrize("part", ["loop", "learners", "planning"])
def test_the_learner_cannot_name_a_model_or_a_simulator(part):
    tables = "basecamp_dist.problems", "basecamp_dist.analysis", "workers.simulators.tabular", "workers.work.Simulator"
    assert importers(f"basecamp_dist/{part}", *tables) == set()
