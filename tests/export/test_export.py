import ast
import json
import os
import runpy
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from gymnasium import spaces

import basecamp_dist as bc
from basecamp_dist.learners.trees.learner import Trees
from basecamp_dist.loop.settings import Settings
from basecamp_dist.problems.load import load_problem
from basecamp_dist.problems.models.builtin import tiger
from basecamp_dist.problems.problem import Senses
from tests.gym.environments import Scripted
from tests.plain import random_controller
from workers.policies.belief import BeliefController
from workers.policies.parts import Encoding, PartsController
from workers.policies.trees import Forest
from workers.policies.uniform import UniformController
from workers.policies.window import WindowController

STORED = Path(__file__).parents[1] / "stored"
ACTIONS = ['"]; evil [label="', "'''\"\"\"\nimport os\\", "<b>&amp;\\N"]
OBSERVATIONS = ["虎\u202e\ud800", "{0} %s \x1b"]


def exported(policy, tmp_path):
    policy.export(path := tmp_path / "policy.py")
    imports = [node for node in ast.walk(ast.parse(path.read_bytes())) if isinstance(node, ast.Import | ast.ImportFrom)]
    modules = {getattr(node, "module", None) or node.names[0].name for node in imports}
    assert {module.split(".")[0] for module in modules} - sys.stdlib_module_names == {"numpy"}
    return runpy.run_path(str(path))


def assert_plays_alike(policy, tmp_path, observe, episodes=20):
    """On any observations, likely or not, and past the horizon."""
    ours, theirs, played = policy.agent(seed=0), exported(policy, tmp_path)["Agent"](), set()
    rng, actions = np.random.default_rng(0), policy.shape.actions
    for _ in range(episodes):
        for step in range(policy.horizon + 3):
            seen = observe() if step or policy.shape.first_observation else None
            extras = {"mask": (rng.random(actions) < 0.7) | (np.arange(actions) == step % actions)}
            extras |= {"reward": rng.normal()} if step else {}
            answers = [(agent.step if step else agent.reset)(seen, **extras) for agent in (ours, theirs)]
            assert repr(answers[0]) == repr(answers[1])
            played.add(repr(answers[0]))
    assert len(played) > 1


def random_beliefs(rng, shape, states=40):
    """Its plans tie but for rounding, so that any other order of sums would show."""
    moves = shape.actions + shape.first_observation
    sizes = (states,), (moves, states, states), (moves, states, shape.observations)
    start, move, emission = (rng.dirichlet(np.full(size[-1], 0.1), size[:-1]).astype(np.float32) for size in sizes)
    values = (rng.random(states) + 1e-7 * rng.random((70, states))).astype(np.float32)
    plans = values, rng.integers(shape.actions, size=70), np.array([0, 3, 70]), np.arange(shape.horizon) % 2
    return BeliefController(start, move, emission.transpose(0, 2, 1) + np.float32(1e-9), *plans, 5.0)


def random_parts(rng, shape):
    sizes, like = Encoding.sizes_of(shape), random_beliefs(rng, shape)
    encoding = Encoding(sizes, rng.normal(size=len(sizes)), 0.1 + rng.random(len(sizes)))
    weights = rng.normal(size=(len(like.transition), encoding.edges[-1], len(like.start))).astype(np.float32)
    plans = like.values, like.actions, like.edges, like.stages
    return PartsController(encoding, like.start, like.transition, weights, *plans)


def random_trees(rng, shape, greedy):
    policy, forest = Trees.start(shape, Settings()).policy, Forest.empty(shape.actions)
    for feature in range(len(policy.features)):
        nodes = np.array([feature, -1, -1], np.int32), rng.random(3, np.float32), np.array([1, 0, 1], np.int32)
        forest += Forest(*nodes, rng.normal(0, 0.3, (2, shape.actions)).astype(np.float32), np.zeros(1, np.int32))
    return replace(policy, forest=forest, table=rng.normal(size=1024).astype(np.float32), low=-1.0, greedy=greedy)


CONTROLLERS = {
    "window": random_controller,
    "belief": random_beliefs,
    "belief in parts": random_parts,
    "trees greedy": lambda rng, shape: random_trees(rng, shape, True),
    "trees drawing": lambda rng, shape: random_trees(rng, shape, False),
    "random": lambda rng, shape: UniformController(),
}


@pytest.mark.parametrize("kind", CONTROLLERS)
def test_the_python_file_plays_every_kind_of_policy_exactly(kind, tmp_path):
    seen = spaces.Dict(a=spaces.Box(-2, 2, (2,)), b=spaces.Discrete(3, start=5), c=spaces.MultiBinary(2), seed=0)
    env = Scripted(lambda: (seen.sample(), 0.0, False, False, {}), seen.sample(), seen, spaces.MultiDiscrete([2, 3]))
    env.action_masks = lambda: np.ones(6)
    problem = load_problem(lambda: env, horizon=12, senses=Senses(see_rewards=True, masks=True))
    alphabet = {"part": [0, -1, 2, -1, -1], "cut": [0.1, 0, 0.5, 0, 0], "left": [1, 0, 3, 1, 2]}
    shape, vocabulary = replace(problem.simulator.shape, observations=4), problem.vocabulary | {"alphabet": alphabet}
    policy = bc.Policy(kind.split()[0], CONTROLLERS[kind](np.random.default_rng(0), shape), shape, vocabulary)
    assert_plays_alike(policy, tmp_path, seen.sample)


@pytest.mark.parametrize("name", ["belief", "layered", "pooled", "gym"])
def test_a_released_policy_exports(name, tmp_path):
    policy, rng = bc.load_policy(STORED / "1" / name), np.random.default_rng(0)
    assert_plays_alike(policy, tmp_path, lambda: int(rng.integers(policy.shape.observations - policy.shape.terminates)))


@pytest.fixture(scope="module")
def counting():
    """Tiger under hostile names, and a policy with ten nodes that opens a door once one side leads by two."""
    model = tiger()
    model.action_names, model.observation_names = tuple(ACTIONS), tuple(OBSERVATIONS)
    problem = load_problem(model, horizon=60)
    onward = np.tile([[1, 2], [3, 0], [0, 4], [0, 0], [0, 0]], 3)
    actions = np.tile([0, 0, 0, 2, 1], 2)[None, None]
    controller = WindowController.of(np.vstack([onward + 5, onward]).astype(np.uint16), actions, np.zeros(60), 0)
    return bc.Policy("window", controller, problem.simulator.shape, problem.vocabulary), model


def test_names_stay_text_in_the_python_file(counting, tmp_path):
    problem = exported(counting[0], tmp_path)["PROBLEM"]
    assert (problem["actions"]["names"], problem["observations"]["names"]) == (ACTIONS, OBSERVATIONS)


def test_tigers_graph_is_the_textbook_one_and_earns_its_stated_value(counting, tmp_path):
    policy, model = counting
    found = policy.export(tmp_path / "tiger.pg", problem=model, episodes=20_000)
    rows = np.loadtxt(tmp_path / "tiger.pg", int)
    assert rows[:, 0].tolist() == list(range(5)) and sorted(rows[:, 1]) == [0, 0, 0, 1, 2]
    assert (found["nodes"], found["start"], found["warnings"]) == (5, 0, []) and "legend" not in found
    move, sensor = model.moves.toarray().reshape(3, 2, 2), model.sensor.toarray().reshape(3, 2, 2)
    values = np.zeros((5, 2))
    for _ in range(60):
        values = [model.mean_reward[0, a] + 0.95 * move[a] @ (sensor[a] * values[z].T).sum(axis=1) for _, a, *z in rows]
        values = np.array(values)
    assert found["value"] == pytest.approx(values[0].mean(), abs=4 * found["stderr"]) and values[0].mean() > 18


def test_graphviz_reads_the_graph_with_its_names(counting, tmp_path):
    if not shutil.which("dot"):
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)("Graphviz is not installed")
    counting[0].export(tmp_path / "tiger.dot", problem=counting[1], episodes=5000)
    drawn = json.loads(
        subprocess.run(["dot", "-Tjson", tmp_path / "tiger.dot"], capture_output=True, check=True).stdout
    )
    texts = {step["text"] for node in drawn["objects"] for step in node.get("_ldraw_", ()) if "text" in step}
    assert len(drawn["objects"]) == 6 and texts == {name.replace("\n", "\\n") for name in ACTIONS}


def test_what_a_small_graph_loses_is_said(counting, tmp_path):
    found = counting[0].export(tmp_path / "g.pg", problem=counting[1], nodes=2, episodes=2000)
    assert found["nodes"] <= 2 and "no graph of up to 2 nodes" in found["warnings"][0]
    assert "A graph of 5 nodes would do" in found["warnings"][0]


def test_a_runs_graph_comes_from_its_own_simulator(tmp_path):
    command = [
        "export",
        STORED / "1" / "gym",
        "--format",
        "dot",
        "--out",
        tmp_path / "g",
        "--episodes",
        "300",
        "--json",
    ]
    done = subprocess.run([sys.executable, "-m", "basecamp_dist", *command], capture_output=True, check=True)
    found = json.loads(done.stdout)
    assert found["value"] > found["policy_value"] - 4 * np.hypot(found["stderr"], found["policy_stderr"])
    assert (tmp_path / "g").read_text().startswith("digraph")


def test_a_pg_file_with_seen_rewards_gets_a_legend(learn, tmp_path):
    model = tiger()
    model.observation_names = ("left\x1b[31m", "right")
    run = learn(model, horizon=10, see_rewards=True, refit=False, iterations=3, max_steps=1e6).run
    found = bc.export(run, out := tmp_path / "g.pg", episodes=500)
    rows, legend = np.loadtxt(out, int, ndmin=2), found["legend"]
    assert len(legend["columns"]) == rows.shape[1] - 2 == 6 and legend["columns"][5] == "right, 4.5 < reward"
    assert legend["actions"] == {str(action): model.action_names[action] for action in rows[:, 1]}
    assert "6 columns of next nodes stand for pairs of an observation and a range" in found["warnings"][-1]

    command = [sys.executable, "-m", "basecamp_dist", "export", run, "--out", out, "--episodes", "500"]
    done = subprocess.run(command, capture_output=True, check=True, text=True)
    assert "column 0: left\\x1b[31m, reward" in done.stdout and "Keep the legend" in done.stderr


def test_a_simulators_pg_file_gets_a_legend(tmp_path):
    found = bc.export(STORED / "1" / "gym", out := tmp_path / "g.pg", episodes=300)
    assert len(found["legend"]["columns"]) == np.loadtxt(out, int, ndmin=2).shape[1] - 2
    assert "no model file lists" in found["warnings"][-1]


def test_a_wrong_request_is_refused_and_nothing_is_written(counting, tmp_path):
    policy = counting[0]
    for wrong, name, options, message in [
        (policy, "a.txt", {}, "--format must be one of"),
        (policy, "policy.zip", {"format": "python"}, "--out must name a file such as policy.py"),
        (policy, "a.dot", {}, "name the problem with --problem"),
        (policy, "a.dot", {"problem": "chain"}, "the policy is for"),
        (
            replace(policy, kind="random", controller=UniformController()),
            "a.pg",
            {},
            "no graph: it draws its actions at random",
        ),
    ]:
        with pytest.raises(bc.InputError, match=message):
            bc.export(wrong, tmp_path / name, **options)
    assert not list(tmp_path.iterdir())
