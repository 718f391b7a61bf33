"""Learning from a rule, and what the result and the report then say."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import basecamp_dist as bc
from basecamp_dist.learners.network import imitation
from basecamp_dist.problems.models.builtin import lock
from basecamp_dist.run.importance import grouped
from tests.actions.plants import dosing
from tests.frugal.test_runs import Counted
from tests.rules.plants import Safe, Sorter, cautious, locksmith, perfect
from tests.rules.test_evaluating import dose, raises_late


@pytest.fixture(autouse=True)
def hasty(monkeypatch):
    monkeypatch.setattr(imitation, "DEFAULTS", replace(imitation.DEFAULTS, updates=150))


@pytest.fixture(scope="module")
def sorted_run(tmp_path_factory):
    options = {
        "max_steps": 30_000,
        "step_seconds": 1e-4,
        "workers": 0,
        "out": tmp_path_factory.mktemp("sorter") / "run",
    }
    return bc.learn(Sorter, rule=cautious, track=["=wrong", "return"], **options)


def test_the_policy_passes_the_rule_and_the_result_says_by_how_much(sorted_run):
    assert sorted_run.beats_rule and sorted_run.value > 4.7 and not sorted_run.warnings
    assert sorted_run.rule_value == pytest.approx(5 * (1 - 0.3413), abs=0.2)
    assert sorted_run.gain == pytest.approx(sorted_run.value - sorted_run.rule_value)
    assert sorted_run.tracked["=wrong"]["rule_mean"] == pytest.approx(5 - sorted_run.rule_value)
    assert bc.resume(sorted_run.run) == sorted_run


def test_importance_is_the_value_lost_without_a_part(sorted_run):
    (name, weight), (_, colour) = sorted_run.importance.items()
    assert name == "<b>weight" and weight["loss"] == pytest.approx(sorted_run.value - 2.5, abs=4 * weight["stderr"])
    assert abs(colour["loss"]) < 0.1


def test_the_report_begins_with_the_gain_and_keeps_names_as_text(sorted_run):
    page = Path(bc.report(sorted_run.run)).read_text()
    assert page.index("The policy is better than the rule") < page.index("Policy&#39;s value")
    assert "Returns of the fresh episodes" in page and "=wrong" in page and "<b>weight" not in page
    importance, episodes = page[page.index('id="importance"') :].split("</table>", 1)
    assert "&lt;b&gt;weight" in importance and "<th><bdi>&lt;b&gt;weight" in episodes


def test_a_rule_that_is_not_beaten_is_to_be_kept_and_every_step_counts(learn):
    steps = []
    result = learn(lambda: Counted(Sorter, steps), horizon=5, rule=perfect, track=["=wrong"], max_steps=3000)
    assert len(steps) <= 3000 and result.gain <= 0 and "keep the rule" in result.warnings[0]
    assert "Keep the rule" in Path(bc.report(result.run)).read_text()


def test_what_only_the_rule_finds_is_learned_and_needs_none_of_its_code(learn):
    result = learn(Safe, rule=locksmith, max_steps=30_000)
    assert result.value > 0.9 and result.random_value == 0
    assert bc.evaluate(result.run, Safe, episodes=100).value > 0.9


def test_a_rule_teaches_on_a_table(learn):
    model = lock(40, accuracy=1)
    teacher = learn(model, max_steps=3_000_000, iterations=1).policy
    assert learn(model, max_steps=12_000).value == 0
    result = learn(model, rule=teacher.agent(), max_steps=12_000)
    assert result.value == result.rule_value > 0 and result.policy_kind == "graph"
    assert bc.evaluate(result.run, model, episodes=10).value == result.value


def test_a_rule_teaches_on_a_compiled_simulator(learn):
    assert learn(dosing(), rule=dose, max_steps=10_000).value > 4.3  # Random play earns 0.8.


def test_a_saved_policy_is_a_rule_that_carries_over_and_may_then_go(sorted_run, learn, tmp_path, stopped_after):
    rule, options = shutil.copytree(sorted_run.run, tmp_path / "rule"), {"max_steps": 4000, "seed": 1}
    whole = learn(Sorter, rule=rule, **options)
    with stopped_after("network", 1):
        learn(Sorter, rule=rule, out=tmp_path / "stopped", **options | {"max_steps": 20_000})
    shutil.rmtree(rule)
    assert whole.value > 4.6 and bc.resume(tmp_path / "stopped", workers=0).rule_value > 4.6


def test_a_saved_policy_plays_as_its_agent_does_at_any_horizon(sorted_run):
    policy, options = sorted_run.policy, {"horizon": 9, "env_kwargs": {"steps": 9}}
    if hasattr(policy.controller, "greedy"):  # An agent's own draws would be other than the evaluation's.
        policy = replace(policy, controller=replace(policy.controller, greedy=True))
    with pytest.warns(UserWarning, match="passed the 5 steps"):
        found = bc.evaluate(policy, Sorter, against=policy.agent(), episodes=50, **options)
    assert found.gain == found.gain_stderr == 0 and found.value > 8


def test_a_mistake_in_the_rule_or_a_key_is_named_before_the_run(learn, tmp_path):
    with pytest.raises(bc.InputError, match="raises_late raised an error at step 1"):
        learn(Sorter, rule=raises_late, out=tmp_path / "run")
    with pytest.raises(bc.InputError, match="'wrong' never appeared"):
        learn(Sorter, track=["wrong"], max_steps=10_000, out=tmp_path / "run")
    assert not (tmp_path / "run").exists()


def test_a_stopped_run_resumes_to_the_same_result_and_imports_only_a_rule(learn, tmp_path, stopped_after):
    options = {"rule": cautious, "max_steps": 12_000}
    whole = learn(Sorter, **options)
    with stopped_after("imitation", 1):
        learn(Sorter, out=(run := tmp_path / "stopped"), **options)
    about = json.loads((run / "run.json").read_text())
    (run / "planted.py").write_text("def rule(seen):\n    return 0")
    for source in (
        "os:system",
        "shutil:rmtree",
        "numpy:load",
        "tests.rules.plants:returns_of",
        f"{run}/planted.py:rule",
    ):
        about["settings"]["rule_source"] = source
        (run / "run.json").write_text(json.dumps(about))
        with pytest.raises(bc.InputError, match="the rule .* was not imported.*resume RUN --rule"):
            bc.resume(run, workers=0)
    resumed = bc.resume(run, rule=cautious, workers=0)
    assert replace(resumed, run="", seconds=0) == replace(whole, run="", seconds=0)


@pytest.mark.parametrize(
    ("most", "expected"),
    [
        (5, {"a[0]": [0], "a[1]": [1], "b___x": [2], "b___y": [3], "c": [4]}),
        (4, {"a": [0, 1], "b": [2, 3], "c": [4]}),
        (2, {"a to b": [0, 1, 2, 3], "c": [4]}),
        (1, {}),
    ],
)
def test_parts_are_grouped_where_they_are_many(most, expected):
    found = grouped(["a[0]", "a[1]", "b___x", "b___y", "c"], most)
    assert {name: np.asarray(parts).tolist() for name, parts in found.items()} == expected


def test_the_least_budget_still_hands_back_a_saved_rule(sorted_run, learn):
    assert learn(Sorter, rule=sorted_run.policy, max_steps=120).gain == 0
