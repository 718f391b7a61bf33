"""Giving a run more budget."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import pyarrow.dataset
import pytest

import basecamp_dist as bc
from tests.frugal.test_runs import hasty  # noqa: F401
from tests.product.test_stored import STORED
from tests.rules.plants import Safe, Sorter, cautious, locksmith


def history(run):
    return json.loads(Path(run, "metrics.json").read_text())["iterations"]


def files_of(run):
    return {name: Path(run, name).read_bytes() for name in ("result.json", "policy.zip", "metrics.json")}


@pytest.mark.parametrize(
    "options",
    [{}, {"method": "layered"}, {"method": "paper", "episodes": 300}, {"iterations": 2}],
    ids=lambda options: str(list(options.values())),
)
def test_a_finished_run_goes_on_and_is_measured_afresh(learn, options):
    first = learn("tiger", horizon=4, max_steps=15_000, keep_shards=True, **options)
    before, shards = history(first.run), pyarrow.dataset.dataset(f"{first.run}/shards").count_rows()
    second = bc.resume(first.run, max_steps=60_000, workers=0)
    assert first.steps + 20_000 < second.steps <= first.steps + 60_000 and second.seconds > first.seconds
    assert history(first.run)[: len(before)] == before and second.iterations > first.iterations
    assert second.extensions == 1 and second.value > first.ci_low - 3 * second.stderr - 1e-9
    assert pyarrow.dataset.dataset(f"{first.run}/shards").count_rows() > shards
    assert bc.resume(first.run) == second and bc.load_policy(f"{first.run}/earlier/0").kind == first.policy_kind


def test_the_earlier_result_stays_whole_and_a_stop_changes_nothing(learn, tmp_path, stopped_after, hasty):  # noqa: F811
    first = learn(Sorter, max_steps=1500, step_seconds=0.001)
    copy, before = shutil.copytree(first.run, tmp_path / "copy"), files_of(first.run)
    whole = bc.resume(first.run, max_steps=3000, workers=0)
    with stopped_after("world_model", sum("world_model" in row for row in history(copy)) + 1):
        bc.resume(copy, max_steps=3000, workers=0)
    assert files_of(copy) == before and "<html" in Path(bc.report(copy)).read_text()
    resumed = bc.resume(copy, workers=0)
    assert replace(resumed, run="", seconds=0) == replace(whole, run="", seconds=0)
    models = [row["world_model"] for row in history(copy) if "world_model" in row]
    assert [each["turns"] for each in models] == list(range(1, len(models) + 1))


def test_an_unfinished_run_gets_that_much_more(learn, tmp_path, stopped_after):
    with stopped_after("refit", 1):
        learn("tiger", horizon=10, out=tmp_path / "run")
    steps = json.loads((tmp_path / "run" / "metrics.json").read_text())["steps"]
    assert steps < bc.resume(tmp_path / "run", max_steps=100_000, workers=0).steps <= steps + 100_000


def test_a_larger_budget_makes_steps_cheap_again_and_may_bring_a_rule(learn, hasty, monkeypatch):  # noqa: F811
    monkeypatch.setattr("basecamp_dist.run.step_cost.BUDGET_SECONDS", 1.0)
    first = learn(Sorter, max_steps=1000, step_seconds=None)
    second = bc.resume(first.run, max_steps=20_000, rule=cautious, workers=0)
    assert (first.step_seconds, second.step_seconds) == (0.001, 0.0001) and second.beats_rule
    assert not any("world_model" in row for row in history(first.run)[first.iterations :])


def test_a_budget_that_is_refused_leaves_the_run_as_it_was(learn):
    first = learn("tiger", horizon=10, max_steps=5000)
    for options in ({"max_steps": 20}, {"max_steps": -1}, {"time_limit": 0}):
        with pytest.raises(bc.InputError, match="--max-steps|--time-limit"):
            bc.resume(first.run, workers=0, **options)
    assert bc.resume(first.run) == first


@pytest.mark.parametrize("name", ["1/belief", "1/layered", "1/gym", "2/parts", "3/factored"])
def test_a_run_of_an_earlier_release_goes_on_from_its_policy(name, tmp_path):
    first = bc.resume(run := shutil.copytree(STORED / name, tmp_path / "run"))
    second = bc.resume(run, max_steps=20_000 if name.endswith(("gym", "parts")) else 200_000, workers=0)
    assert second.iterations > first.iterations and second.ci_high + 2 * second.stderr >= first.ci_low
    assert "<html" in Path(bc.report(run)).read_text()


def test_a_damaged_state_is_named_and_the_policy_is_enough(learn):
    first = learn("tiger", horizon=10, max_steps=300_000)
    Path(first.run, "state.zip").write_bytes(b"nothing")
    second = bc.resume(first.run, max_steps=20_000, workers=0)
    assert any("state.zip is damaged" in each for each in second.warnings) and second.ci_high > first.ci_low


def test_a_small_extension_of_a_long_run_still_learns_or_says_that_it_did_not(learn):
    first = learn("tiger", horizon=10, max_steps=100_000)
    second = bc.resume(first.run, max_steps=10_000, workers=0)
    assert second.iterations > first.iterations
    assert "allowed no iteration" in " ".join(bc.resume(first.run, max_steps=60, workers=0).warnings)


def test_a_kill_while_the_result_is_written_loses_nothing(learn, monkeypatch):
    def killed(*arguments):
        raise KeyboardInterrupt

    first = learn("tiger", horizon=10, max_steps=20_000)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("basecamp_dist.run.files.RunFiles.save_result", killed)
        bc.resume(first.run, max_steps=20_000, workers=0)
    assert "before the run was given more budget" in Path(bc.report(first.run)).read_text()
    assert bc.resume(first.run, workers=0).iterations > first.iterations


def test_a_new_rule_teaches_a_run_that_had_another_and_needs_more_budget(learn):
    first = learn(Safe, rule=lambda seen: 0, max_steps=10_000)
    with pytest.raises(bc.InputError, match="--rule needs more budget"):
        bc.resume(first.run, rule=locksmith)
    assert first.value == 0 and bc.resume(first.run, rule=locksmith, max_steps=30_000, workers=0).value > 0.9
