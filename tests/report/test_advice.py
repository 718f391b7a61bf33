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


@pytest.mark.parametrize(
    ("changes", "result", "title", "command"),
    [
        ({}, {}, "Confirm it", "--seed 1"),
        ({"bound": 5.0, "settings": Settings(refit=False)}, {}, "Use this policy", ""),
        ({"bound": 0.0}, {}, "Check the rewards", ""),
        ({"bound": None, "candidates": curve(0, 0)}, {}, "Check the rewards", ""),
        ({"candidates": curve(0, 0)}, {}, "Explore further", "--iterations 12"),
        ({"random_value": 4.99}, {}, "Inspect", "basecamp inspect PROBLEM"),
        (
            {"settings": Settings(time_limit=10), "incumbents": curve(1, 3, 5)},
            TIMED,
            "Allow more time",
            "--time-limit 40",
        ),
        ({"settings": Settings(time_limit=10)}, TIMED, "Keep it", "--time-limit 40"),
        ({"settings": Settings(time_limit=10)}, {}, "Confirm it", "--seed 1"),
        (
            {"settings": Settings(max_steps=900), "steps": 890, "incumbents": []},
            {},
            "Allow more steps",
            "--max-steps 3600",
        ),
        ({"settings": Settings(refit=False)}, {}, "Turn the refit on", "--refit"),
        ({"method": "paper"}, {}, "Try the default", "--method auto"),
        ({"settings": Settings(window=2)}, {"promised": 8.0}, "Lengthen", "--window 3"),
        ({}, {"promised": 8.0}, "Sample more", "--iterations 12"),
        ({"settings": Settings(episodes=50)}, {"promised": 8.0}, "Sample more", "--episodes 200"),
        ({}, {"ci_low": -1.0}, "Narrow", "basecamp evaluate RUN PROBLEM --episodes 1600"),
        ({"random_value": None, "bound": None}, {}, "Confirm it", "--seed 1"),
        ({"bound": 5.0}, {"ci_low": 4.8}, "Confirm it", "--seed 1"),
        (
            {"settings": Settings(time_limit=10), "incumbents": curve(1, 4.9, 5)},
            TIMED | {"ci_low": 4.8},
            "Keep it",
            "--time-limit 40",
        ),
        ({}, {"promised": 8.0, "window": None}, "Fit the model again", "--seed 1"),
        (
            {"coverage": [Coverage(1, 50, 5, "step", [1] * 3, [2] * 3, [0, 0, 0.5])]},
            {},
            "Sample the rare windows",
            "--iterations 12",
        ),
    ],
)
def test_the_first_advice_follows_the_data(settled, changes, result, title, command):
    (advice,) = advise(replace(settled, **changes, result=replace(settled.result, **result)))
    assert advice.title.startswith(title) and advice.command == command


@pytest.mark.parametrize(
    ("changes", "result", "command"),
    [
        ({}, {"ci_high": 6.0}, "basecamp evaluate RUN PROBLEM --episodes 1600"),
        ({}, {"ci_low": 4.0}, "basecamp evaluate RUN PROBLEM --episodes 1600"),
        ({}, {"ci_high": 9.0, "promised": 8.0}, "basecamp evaluate RUN PROBLEM --episodes 1600"),
        ({"seconds": 60.0, "usage": BUSY}, {}, "--workers 8"),
        ({"seconds": 60.0, "usage": BUSY | {"idle_seconds": 70}}, {}, "--workers 2"),
    ],
)
def test_further_advice(settled, changes, result, command):
    found = advise(replace(settled, **changes, result=replace(settled.result, **result)))
    assert [advice.command for advice in found] == ["--seed 1", command]
