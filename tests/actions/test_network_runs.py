"""Whole runs on problems whose actions have parts, through the public API."""

from pathlib import Path

import numpy as np
import pyarrow.dataset
import pytest

import basecamp_dist as bc
from tests.actions.plants import Lamps, dosing
from tests.trees.test_runs import play


@pytest.fixture(scope="module")
def lamps(tmp_path_factory):
    out = tmp_path_factory.mktemp("lamps") / "run"
    return bc.learn(Lamps, max_steps=60_000, step_seconds=1e-4, refit=False, workers=0, keep_shards=True, out=out)


def test_many_switches_are_learned_and_the_saved_policy_earns_its_value(lamps):
    totals = play(bc.load_policy(lamps.run).agent(), Lamps(), 200)
    assert (
        lamps.policy_kind == "network" and totals.mean() > 4.9 and lamps.value == pytest.approx(totals.mean(), abs=0.05)
    )
    assert lamps.random_value == pytest.approx(2.5, abs=4 * lamps.random_stderr)
    assert bc.evaluate(lamps.run, Lamps, episodes=100).value > 4.9


def test_kept_shards_hold_each_part_that_was_played(lamps):
    steps = pyarrow.dataset.dataset(Path(lamps.run, "shards")).to_table()
    asked, played = (np.column_stack([steps[f"{name}[{i}]"] for i in range(12)]) for name in ("<i>asked", "action"))
    later = np.flatnonzero(steps["step"].to_numpy() >= 1)
    assert steps["reward"].to_numpy()[later] == pytest.approx((played[later] == asked[later - 2]).mean(axis=1))
    indices, menu = steps["action"].to_numpy()[later], lamps.policy.shape.action_parts.menu
    listed = ~np.isnan(indices)
    assert 0 < listed.mean() < 1 and (played[later[listed]] == menu[indices[listed].astype(int)]).all()


def test_the_report_plots_actions_and_readings_and_there_is_no_graph(lamps, tmp_path):
    page = Path(bc.report(lamps.run)).read_text()
    assert "actions with 12 parts" in page and "Chart: action[11]" in page
    assert "Chart: &lt;i&gt;asked[" in page and "<i>asked" not in page
    with pytest.raises(bc.InputError, match="no graph: it chooses each part"):
        bc.export(lamps.run, tmp_path / "policy.dot")


def test_a_compiled_simulator_with_a_mixed_action_resumes_on_workers_to_the_same_policy(learn, tmp_path, stopped_after):
    options = {"max_steps": 150_000, "method": "pooled", "refit": False}
    whole = learn(dosing(), **options)
    assert whole.policy_kind == "network" and play(whole.policy.agent(), bc.make_env(dosing()), 200).mean() > 4
    with stopped_after("network", 1):
        learn(dosing(), **options)
    resumed = bc.resume(tmp_path / "run-1", problem=dosing(), workers=2)
    assert (resumed.value, resumed.steps) == (whole.value, whole.steps)
    assert Path(resumed.run, "policy.zip").read_bytes() == Path(whole.run, "policy.zip").read_bytes()


DOMAIN = """domain lights {
    types { room : object; };
    pvariables {
        dark(room) : { state-fluent, bool, default = false };
        looks-dark(room) : { observ-fluent, bool };
        light(room) : { action-fluent, bool, default = false };
    };
    cpfs { dark'(?r) = Bernoulli(0.5); looks-dark(?r) = dark'(?r); };
    reward = sum_{?r : room} [light(?r) * (2 * dark(?r) - 1)];
}"""
INSTANCE = """non-fluents rooms { domain = lights; objects { room : {a, b, c}; }; }
instance three { domain = lights; non-fluents = rooms; max-nondef-actions = 1; horizon = 4; discount = 0.5; }"""


def test_an_rddl_problem_brings_its_horizon_discount_and_limit_on_actions(learn, tmp_path):
    pyrddlgym = pytest.importorskip("pyRDDLGym")
    domain, instance = tmp_path / "domain.rddl", tmp_path / "instance.rddl"
    domain.write_text(DOMAIN), instance.write_text(INSTANCE)
    result = learn(f"rddl:{domain}", env_kwargs={"instance": str(instance)}, max_steps=20_000, refit=False)
    assert (result.policy.horizon, result.policy.discount) == (4, 0.5)
    # After the first step, some room is dark 7 times in 8. pyRDDLGym refuses two lights at once.
    assert play(result.policy.agent(), pyrddlgym.make(str(domain), str(instance)), 200).mean() > 2.4
    for source, keywords, message in [
        (domain, {}, "name the instance's file"),
        (domain, {"instance": str(domain)}, "pyRDDLGym cannot read"),
        (domain, {"log_path": "log"}, "takes only --env-arg instance"),
        ("Tamarisk_POMDP_ippc2041", {}, "did you mean"),
        ("Tamarisk_POMDP_ippc2014", {"instance": 11}, "has no instance '11'"),
    ]:
        with pytest.raises(bc.InputError, match=message):
            learn(f"rddl:{source}", env_kwargs=keywords)
