import sys

import numpy as np
import pytest

from basecamp_dist.analysis.exact import observed_bound, random_value
from basecamp_dist.problems.load import load_problem
from basecamp_dist.problems.models.builtin import chain, secret_code, tiger
from basecamp_dist.problems.models.pomdp.writer import format_pomdp
from basecamp_dist.problems.models.tabular import TabularModel
from storage.errors import InputError, RunError
from tests.problems.dense import random_arrays, tables
from workers.shape import Shape

MODULE = """
from basecamp_dist.problems.models.builtin import chain
NUMBER = 3
def make(length=4):
    return chain(length=length)
def broken():
    return 1 / 0
def nothing():
    pass
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """A user's folder, which is not on the import path: as under the console script."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [entry for entry in sys.path if entry])
    (tmp_path / "my_world.py").write_text(MODULE)
    (tmp_path / "my_needy.py").write_text("import something_absent\n")
    (tmp_path / "doors.POMDP").write_text(format_pomdp(tiger()))
    yield tmp_path
    sys.modules.pop("my_world", None)


def test_every_form_of_source(folder):
    for source in ("tiger", "doors.POMDP", folder / "doors.POMDP", tiger(), tiger):
        problem = load_problem(source)
        assert problem.model == tiger() and problem.simulator.shape == Shape(3, 2, 100, 0.95)
        assert problem.vocabulary["actions"] == ["listen", "open-left", "open-right"]


def test_options_override_the_model():
    problem = load_problem("chain:length=5", horizon=7, discount=0.0, time_varying=True)
    assert problem.simulator.shape == Shape(3, 5, 7, 0.0, time_varying=True)
    assert problem.vocabulary == {"kind": "tabular", "actions": 3, "observations": 5}


def test_a_time_varying_model_sets_the_horizon():
    model = TabularModel(**random_arrays(0, steps=(4,)))
    assert load_problem(model).simulator.shape == Shape(2, 3, 4, 1.0, time_varying=True)
    with pytest.raises(InputError, match="tables for 4 steps"):
        load_problem(model, horizon=5)


def test_a_factory_in_the_current_folder(folder):
    assert load_problem("my_world:make", env_kwargs={"length": 6}).model == chain(length=6)


def test_failures_in_users_code_show_their_frames_alone(folder):
    with pytest.raises(RunError, match=r'(?s)my_world.py", line 7, in broken.*ZeroDivisionError') as caught:
        load_problem("my_world:broken")
    assert "load.py" not in str(caught.value)
    with pytest.raises(RunError, match=r"(?s)my_needy.py.*something_absent"):
        load_problem("my_needy:make")


@pytest.mark.parametrize(
    ("source", "options", "cause"),
    [
        ("tigre", {}, "did you mean 'tiger'"),
        ("doors", {}, "did you mean 'doors.POMDP'"),
        ("door.pomdp", {}, "no such file; did you mean 'doors.POMDP'"),
        ("FrozenLake-v1", {}, "did you mean 'gym:FrozenLake-v1'"),
        (".", {}, "cannot be read"),
        ("", {}, "unknown problem"),
        (3, {}, "not a problem"),
        ("tiger:doors=3", {}, "no parameters"),
        ("lock:action=3", {}, "did you mean 'actions'"),
        ("lock:horizon=3", {}, "use --horizon"),
        ("lock:actions", {}, "key=value"),
        ("lock:accuracy=0,9", {}, "decimal points"),
        ("lock:accuracy=nan", {}, "from 0 to 1"),
        ("lock:actions=2.5", {}, "whole number"),
        ("lock:seed=-1", {}, "from 0 up"),
        ("lock:seed=1,seed=2", {}, "twice"),
        ("lock:actions=9000", {"horizon": 10**6}, "the limit is"),
        ("chain:length=90000", {}, "the limit is"),
        ("tiger", {"horizon": 0}, "horizon must be"),
        ("tiger", {"horizon": 2.5}, "horizon must be"),
        ("lock", {"horizon": 10**12}, "the limit is"),
        ("tiger", {"discount": float("nan")}, "between 0 and 1"),
        ("tiger", {"bins": 4}, "--bins"),
        ("tiger", {"env_kwargs": {"a": 1}}, "--env-arg"),
        ("my_word:make", {}, "did you mean 'my_world'"),
        ("my_word.py:make", {}, "no such file; did you mean 'my_world.py'"),
        ("my_world.py", {}, "as in my_world.py:make_env"),
        ("my_world:mak", {}, "did you mean 'make'"),
        ("my_world:NUMBER", {}, "name a function"),
        ("my_world:nothing", {}, "returned a NoneType"),
        ("my_world:make", {"env_kwargs": {"size": 1}}, "'size'"),
    ],
)
def test_bad_requests(folder, source, options, cause):
    with pytest.raises(InputError, match=cause):
        load_problem(source, **options)


def test_lock():
    model = load_problem("lock:actions=3, accuracy=0.8, seed=5", horizon=12).model
    assert observed_bound(model, 12, 1) == 1 and random_value(model, 12, 1) == pytest.approx(3.0**-12)
    transition, observation, _ = tables(model)
    survives = transition[:, 0, 0].reshape(12, 3)
    np.testing.assert_array_equal(survives, np.eye(3)[secret_code(5, 3, 12)])
    assert (transition[:, 1, 1] == 1).all() and np.allclose(observation, [[0.8, 0.2], [0.2, 0.8]])


def test_secret_codes_never_change():
    assert secret_code(0, 2, 12).tolist() == [1, 1, 0, 1, 1, 0, 1, 1, 1, 1, 0, 0]
    assert secret_code(1, 2, 12).tolist() != secret_code(0, 2, 12).tolist()


@pytest.mark.parametrize("accuracy", [0, 0.9, 1])
def test_chain(accuracy):
    model = load_problem(f"chain:length=7,accuracy={accuracy}").model
    assert [observed_bound(model, horizon, 1) for horizon in (6, 7, 20, 21)] == [0, 1, 2, 3]
    assert random_value(model, 7, 1) == pytest.approx(3.0**-7)
    np.testing.assert_allclose(tables(model)[1], [accuracy * np.eye(7) + (1 - accuracy) / 7] * 3)
