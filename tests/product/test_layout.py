"""The arrows between the parts, as docs/architecture.md draws them."""

from pathlib import Path

import pytest

from benchmarks.imports import import_graph, imported_names, module_of, reachable, read_sources

SOURCES = read_sources(Path(__file__).parents[2])
GRAPH = import_graph(SOURCES)
LEARNERS = sorted({".".join(name.split(".")[:3]) for name in GRAPH if name.startswith("basecamp_dist.learners.")})


def within(name, *parts):
    return f"{name}.".startswith(tuple(f"{part}." for part in parts))


def importers(part, *imported):
    own = {
        module_of(path): imported_names(path, text) for path, text in SOURCES.items() if within(module_of(path), part)
    }
    assert own
    return {module for module, names in own.items() if any(within(name, *imported) for name in names)}


def test_there_are_no_circles():
    assert [module for module in GRAPH if module in reachable(GRAPH, module)] == []


@pytest.mark.parametrize(
    ("part", "forbidden"),
    [
        ("storage", "workers basecamp_dist ray"),
        ("workers", "basecamp_dist"),
        ("workers.policies", "workers.simulators workers.reducers workers.pools"),
        ("workers.simulators", "workers.policies workers.reducers workers.pools"),
        ("workers.reducers", "workers.simulators workers.pools"),
        ("workers.pools", "workers.simulators workers.policies"),
        ("basecamp_dist.loop", "basecamp_dist.learners basecamp_dist.planning basecamp_dist.run"),
        ("basecamp_dist.planning", "basecamp_dist.learners basecamp_dist.run"),
        ("basecamp_dist.learners", "basecamp_dist.run"),
        ("basecamp_dist.problems", "basecamp_dist.loop basecamp_dist.learners basecamp_dist.run"),
    ],
)
def test_imports_go_one_way(part, forbidden):
    assert importers(part, *forbidden.split()) == set()


@pytest.mark.parametrize("learner", [name for name in LEARNERS if not name.endswith(".choice")])
def test_no_learner_imports_another(learner):
    assert importers(learner, *(name for name in LEARNERS if name != learner)) == set()


def test_only_the_cluster_code_calls_ray():
    calling = importers("basecamp_dist", "ray") - importers("basecamp_dist.problems", "ray.cloudpickle")
    assert calling and all(within(module, "basecamp_dist.run") for module in calling)


@pytest.mark.parametrize("part", ["loop", "learners", "planning"])
def test_the_learner_cannot_name_a_model_or_a_simulator(part):
    tables = "basecamp_dist.problems", "basecamp_dist.analysis", "workers.simulators", "workers.work.Simulator"
    assert importers(f"basecamp_dist.{part}", *tables) == set()
