"""Factories in users' files: finding them, sending them to workers, and deciding whether `resume` may run them."""

import json
import pickle
import shutil
import subprocess
import sys
from pathlib import Path

import gymnasium as gym
import pytest

from basecamp_dist.problems.load import from_recipe, load_problem
from basecamp_dist.problems.user_code.factories import resolve
from storage.errors import InputError
from tests.gym.test_end_to_end import CHECKOUT, basecamp

WORLD = """
import functools
import gymnasium as gym
from gymnasium.wrappers import TimeLimit
open("imported", "w").close()

class Room(gym.Env):
    action_space = observation_space = gym.spaces.Discrete(2)
    def __init__(self, pay=1, note=None):
        self.pay = pay
    def reset(self, seed=None, options=None):
        return 0, {}
    def step(self, action):
        return 0, self.pay, True, False, {}

class Hall(Room):
    pass

class Stopwatch:
    def reset(self): pass
    def step(self): pass

def plain(pay=1):
    return Room(pay)
def wrapped():
    env = Hall()
    env = TimeLimit(env, 5)
    return env
def registered(name="FrozenLake-v1"):
    import gymnasium
    return gymnasium.make(name)
def declared() -> "gym.Env":
    return globals()["Room"]()
def hidden(pay=1):
    return globals()["Room"](pay)
def circle():
    return circle()
def tidy(folder="runs"):
    import shutil
    return shutil.rmtree(folder)
rich = functools.partial(Room, pay=9)
"""
LISTING = "from gymnasium import register\nregister('Room-v0', 'world:Room')\n"
OPTIONS = {"horizon": 5, "discount": 1.0, "env_kwargs": {}, "time_varying": False, "bins": None}


def write(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    """A user's folder, which is not on the import path: as under the console script."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [entry for entry in sys.path if entry])
    monkeypatch.setattr(sys, "meta_path", list(sys.meta_path))
    mark = json.dumps({"format_version": 1, "problem": {}})
    write(tmp_path, {"world.py": WORLD, "listing.py": LISTING, "sent/run.json": mark, "sent/gift.py": WORLD + LISTING})
    yield tmp_path
    gym.registry.pop("Room-v0", None)
    for name, module in list(sys.modules.items()):
        if name == "parts" or str(getattr(module, "__dict__", {}).get("__file__")).startswith(str(tmp_path)):
            del sys.modules[name]


def test_a_file_travels_with_what_it_imports(folder):
    files = {
        "my env.py": "import near\ndef make(n):\n    from parts.late import LATE\n    return n + near.NEAR + LATE",
        "near.py": "NEAR = 20",
        "parts/late.py": "from .last import LATE",
        "parts/last.py": "LATE = 300",
        "private.py": "PASSWORD = 1",
        "pack/__init__.py": "",
        "pack/inner.py": "from . import other\nimport bare\ndef make(n):\n    return n + other.N + bare.N",
        "pack/other.py": "N = 50",
        "pack/bare.py": "N = 600",
    }
    write(folder / "envs", files)
    sent = pickle.dumps([resolve("envs/my env.py:make"), resolve("envs/pack/inner.py:make")])
    shutil.rmtree(folder / "envs")
    code = "import pickle, sys; print([make(n=1) for make in pickle.load(sys.stdin.buffer)])"
    done = subprocess.run([sys.executable, "-c", code], input=sent, capture_output=True, cwd=CHECKOUT)
    assert done.stdout.strip() == b"[321, 651]", done.stderr
    assert b"PASSWORD" not in sent


def test_files_of_the_same_name_are_kept_apart(folder):
    for number in (1, 2):
        write(folder / str(number), {"random.py": "import near\nmake = lambda: near.N", "near.py": f"N = {number}"})
    first, second = resolve("1/random.py:make"), resolve("2/random.py:make")
    assert [first(), second(), first()] == [1, 2, 1]


@pytest.mark.parametrize(
    "source",
    [
        *[f"world:{name}" for name in ("Room", "Hall", "plain", "wrapped", "registered", "declared", "rich")],
        "world.py:wrapped",
        "gym:listing:Room-v0",
        "gym:gymnasium.envs:Blackjack-v1",
        "basecamp_dist.problems.environments.tabular:make_env",
    ],
)
def test_an_evident_factory_is_named_and_resumed(source, caplog):
    problem = load_problem(source, env_kwargs={"problem": "tiger"} if source.endswith("make_env") else {})
    assert from_recipe(problem.recipe).vocabulary == problem.vocabulary
    assert "the run imports" in caplog.text and source in caplog.text


@pytest.mark.parametrize(
    ("source", "kwargs", "reason"),
    [
        ("os:mkdir", {"path": "imported"}, "does not show"),
        ("posix:mkdir", {"path": "imported"}, "no Python source"),
        ("gym:os:Room-v0", {}, "does not evidently register"),
        ("gym:world:Room-v0", {}, "does not evidently register"),
        ("unittest.__main__:main", {}, "no Python source"),
        *[(f"world:{name}", {}, "does not show") for name in ("tidy", "hidden", "circle", "Stopwatch", "Room.step")],
        ("world:gym.logger.warn", {}, "does not show"),
        ("sent.gift:Room", {}, "in a run's folder"),
        ("gym:sent.gift:Room-v0", {}, "in a run's folder"),
        ("{folder}/sent/gift.py:Room", {}, "in a run's folder"),
        ("sent/../world.py:Room", {}, "not the full path"),
        ("world:registered", {"name": "world:Room-v0"}, "keyword 'name'"),
        ("gym:FrozenLake-v1", {"desc": [{"log": "../notes"}]}, "keyword 'desc'"),
    ],
)
def test_anything_else_is_refused_before_it_runs(folder, source, kwargs, reason):
    options = OPTIONS | {"env_kwargs": kwargs}
    with pytest.raises(InputError, match=f"{reason}.*basecamp resume RUN --problem"):
        from_recipe({"format": 1, "source": source.format(folder=folder), "options": options, "vocabulary": {}})
    assert not (folder / "imported").exists()


def test_nothing_is_imported_from_within_a_run(folder, monkeypatch):
    monkeypatch.syspath_prepend(folder)
    monkeypatch.chdir(folder / "sent")
    with pytest.raises(InputError, match="in a run's folder"):
        from_recipe({"format": 1, "source": "world:Room", "options": OPTIONS, "vocabulary": {}})


@pytest.mark.parametrize("change", [{"source": 3}, {"options": OPTIONS | {"env_kwargs": "a"}}, {"options": {}}])
def test_a_damaged_recipe_is_refused(change):
    with pytest.raises(InputError, match="damaged"):
        from_recipe({"format": 1, "source": "world:Room", "options": OPTIONS, "vocabulary": {}} | change)


def test_a_refused_run_resumes_once_the_user_names_its_problem(folder, learn):
    run = learn("world.py:hidden", env_kwargs={"pay": 3}, horizon=1, iterations=1, refit=False, max_steps=2000).run
    Path(run, "result.json").unlink()
    refused = basecamp(folder, "resume", run, "--workers", 0)
    assert refused.returncode == 2 and "world.py:hidden --env-arg pay=3" in refused.stderr
    named = basecamp(folder, "resume", run, "--workers", 0, "--problem", "world.py:hidden", "--env-arg=pay=3", "--json")
    assert json.loads(named.stdout)["value"] == 3
