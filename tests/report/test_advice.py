import json
import os
import subprocess
import sys
from dataclasses import replace

import pytest

from basecamp_dist.loop.settings import Settings
from basecamp_dist.reporting.advice import advise
from basecamp_dist.reporting.facts import CandidateResult, Coverage, read_facts
from basecamp_dist.run.files import RunFiles
from storage.run_folder import RunFolder


def curve(*values):
    return [CandidateResult(i + 1, 1000 * 2**i, "window", 2, value, 0.01, value) for i, value in enumerate(values)]


@pytest.fixture(scope="module")
def settled(pooled_run):
    """A run that stopped by itself at 5, between random play's 0 and a bound of 10."""
    numbers = {"value": 5.0, "stderr": 0.01, "ci_low": 4.98, "ci_high": 5.02, "promised": 5.0, "episodes": 100}
    return replace(
        read_facts(RunFiles(RunFolder.open(pooled_run.run))),
        result=replace(pooled_run, **numbers, window=2, limit=None, iterations=6),
        settings=Settings(),
        random_value=0.0,
        bound=10.0,
        seconds=1.0,
        incumbents=curve(1, 5, 5),
        candidates=curve(1, 5, 5),
        coverage=[Coverage(3, 500, 5, "window length", [1, 6, 30], [2], [0, 0, 0.5])],
    )


TIMED = {"limit": "time"}
BUSY = {"workers": 4, "available_seconds": 100, "idle_seconds": 10}


IDLE = {"seconds": 60.0, "usage": BUSY | {"idle_seconds": 70}}
MORE_TIME = "basecamp resume 'a run' --time-limit 30"
EXPORT = "basecamp export 'a run' --out policy.py"
AHEAD = {"gain": 2.0, "gain_ci_low": 1.0, "gain_ci_high": 3.0}
THIN = [Coverage(1, 50, 5, "step", [1] * 3, [2] * 3, [0, 0, 0.5])]


def advice_on(settled, changes, result):
    facts = replace(settled, **changes, location=os.path.abspath("a run"), result=replace(settled.result, **result))
    return advise(facts)


@pytest.mark.parametrize(
    ("changes", "result", "words", "command"),
    [
        ({}, {}, "Try a longer run", MORE_TIME),
        ({"bound": 5.0, "settings": Settings(refit=False)}, {}, "Use this policy", EXPORT),
        ({"bound": 5.0}, {"ci_low": 4.8}, "Try a longer run", MORE_TIME),
        ({}, AHEAD, "Use this policy", EXPORT),
        ({"bound": 5.0}, AHEAD | {"gain_ci_low": -1.0}, "Keep the rule", ""),
        ({"bound": 0.0}, {}, "Check the rewards", ""),
        ({"bound": None, "candidates": curve(0, 0)}, {}, "Check the rewards", ""),
        ({"candidates": curve(0, 0)}, {}, "earned any reward yet", MORE_TIME),
        ({"random_value": 4.99}, {}, "not been shown to beat random play", MORE_TIME),
        ({"sample": {"by_step": {"actions": [[0, [9]]]}}}, {}, "always plays the same action", MORE_TIME),
        (
            {"settings": Settings(time_limit=40), "seconds": 40.0, "usage": {}, "incumbents": curve(1, 3, 5)},
            TIMED,
            "still improving",
            "basecamp resume 'a run' --time-limit 120",
        ),
        ({"incumbents": curve(1, 4.9, 5)}, TIMED | {"ci_low": 4.8}, "Try a longer run", MORE_TIME),
        (
            {"settings": Settings(max_steps=900), "steps": 890, "incumbents": []},
            {},
            "too early",
            "basecamp resume 'a run' --max-steps 2700",
        ),
        ({"settings": Settings(refit=False)}, {}, "without --no-refit", ""),
        ({"method": "paper"}, {}, "without --method paper", ""),
        ({"settings": Settings(window=2)}, {}, "without --window", ""),
        ({}, {"promised": 8.0}, "it predicted 8", MORE_TIME),
        ({"coverage": THIN}, {}, "At step 2, 50%", MORE_TIME),
    ],
)
def test_the_first_advice_follows_the_data(settled, changes, result, words, command):
    advice = advice_on(settled, changes, result)[0]
    assert words in f"{advice.title}. {advice.reason}" and advice.command == command


@pytest.mark.parametrize(
    ("changes", "result", "title", "command"),
    [
        ({}, {}, "Compare it with your rule", ""),
        ({}, {"ci_high": 6.0}, "Narrow the interval", ""),
        ({}, {"ci_low": 4.0}, "Narrow the interval", ""),
        ({}, AHEAD | {"gain_ci_low": -1.0}, "Narrow the interval", ""),
        ({"seconds": 60.0, "usage": BUSY}, {}, "Add workers", "--time-limit 180 --workers 8"),
        (IDLE, {}, "Use the idle workers", ""),
        (IDLE | {"settings": Settings(width=2)}, {}, "Use fewer", "--time-limit 180 --workers 2"),
    ],
)
def test_further_advice(settled, changes, result, title, command):
    advice = advice_on(settled, changes, result)[-1]
    assert advice.title.startswith(title) and advice.command.endswith(command)


def test_the_command_for_more_budget_can_be_pasted(learn, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    first = learn("tiger", horizon=5, max_steps=3000, out="-it's $(a) run")
    (command,) = (
        each.command for each in advise(read_facts(RunFiles(RunFolder.open(first.run)))) if "resume" in each.command
    )
    pasted = f'basecamp() {{ {sys.executable} -m basecamp_dist "$@" --workers 0 --json; }}; {command}'
    assert json.loads(subprocess.run(["sh", "-c", pasted], capture_output=True).stdout)["steps"] > first.steps
