"""Runs that releases wrote. Every later version must open them, so never regenerate one: add to them."""

import json
import shutil
from pathlib import Path

import numpy as np
import pyarrow.dataset
import pytest

import basecamp_dist as bc

STORED = Path(__file__).parents[1] / "stored"
# For each run: the actions that its policy took on some observations, the first of which is reset's.
TRACES = json.loads((STORED / "traces.json").read_text())


@pytest.fixture(params=TRACES)
def run(request, tmp_path):
    return shutil.copytree(STORED / request.param, tmp_path / "run"), TRACES[request.param]


def test_the_policy_acts_as_it_did(run):
    folder, traces = run
    agent = bc.load_policy(folder).agent(seed=0)
    for trace in traces:
        first, *rest = trace["observations"]
        actions = [agent.reset(first), *map(agent.step, rest)]
        assert json.loads(json.dumps(actions, default=np.ndarray.tolist)) == trace["actions"]


def test_the_run_reports_resumes_and_earns_its_value(run):
    folder, _ = run
    assert "<html" in Path(bc.report(folder)).read_text()
    before = json.loads((folder / "metrics.json").read_text())["iterations"]
    result = bc.resume(folder, workers=0)
    after = json.loads((folder / "metrics.json").read_text())["iterations"]
    assert before and after[: len(before)] == before
    again = bc.evaluate(folder, json.loads((folder / "run.json").read_text())["problem"]["name"], episodes=1000)
    margin = max(4 * result.stderr, result.ci_high - result.ci_low)  # A few episodes can all have the same return.
    assert again.value == pytest.approx(result.value, abs=4 * again.stderr + margin + 0.005)


def test_kept_shards_read():
    steps = pyarrow.dataset.dataset(STORED / "1" / "paper" / "shards").to_table()
    assert steps.column_names == ["item", "episode", "step", "action", "observation", "reward", "uniform"]
    assert steps.num_rows == 2 * 4 * 200 * 4  # iterations, layers, episodes, steps


def test_a_newer_format_is_refused(tmp_path):
    folder = shutil.copytree(STORED / "1" / "paper", tmp_path / "run")
    (folder / "result.json").write_text('{"format_version": 999}')
    with pytest.raises(bc.InputError, match="format version 999: upgrade"):
        bc.resume(folder)
