import json
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import basecamp_dist as bc
from basecamp_dist.reporting import charts, document, units
from basecamp_dist.reporting.page import report
from storage import files
from tests.storage.conftest import s3, s3_server  # noqa: F401


def words(path):
    return " ".join(re.sub(r"<style>.*</style>|<[^>]*>", "", Path(path).read_text(), flags=re.DOTALL).split())


def edit(path, change):
    content = json.loads(path.read_text())
    change(content)
    path.write_text(json.dumps(content))


def test_the_command_writes_into_the_run_and_shows_no_folder(copy):
    edit(copy / "run.json", lambda run: run["problem"].update(name="/home/someone/<i>maze.POMDP"))
    command = [sys.executable, "-m", "basecamp_dist", "report", copy, "--json"]
    done = subprocess.run(command, cwd=copy.parent, capture_output=True, text=True, check=True)
    assert json.loads(done.stdout) == {"report": str(copy / "report.html")}
    page = (copy / "report.html").read_text()
    assert "<h1>&lt;i&gt;maze.POMDP</h1>" in page
    assert "someone" not in page and str(copy) not in page
    # A step of tiger pays -91/3 at random.
    weight = (1 - 0.95**20) / 0.05
    assert f"Random play{-91 / 3 * weight:.4g}exact" in words(copy / "report.html")
    bound = re.search(r"Upper bound([\d.]+)the optimum may be lower", words(copy / "report.html"))
    assert 11.87 < float(bound[1]) < 12  # the optimum is 11.88


def test_a_run_on_s3_gives_the_same_page(copy, s3):  # noqa: F811
    for path in copy.glob("[!.]*.*"):
        files.write_file(f"{s3}/{path.name}", path.read_bytes())
    assert report(s3) == f"{s3}/report.html"
    commands = re.compile(rb"<code>.*?</code>")  # They name the run's location.
    assert commands.sub(b"", files.read_file(f"{s3}/report.html")) == commands.sub(b"", Path(report(copy)).read_bytes())
    assert not any(map(files.is_partial, files.names_in(s3)))


def test_an_unfinished_run_at_each_stage(copy):
    (copy / "result.json").unlink()
    text = words(report(copy))
    assert "unfinished" in text and "Best value so far" in text and "Most frequent situations" in text
    assert "so it is biased upward" in text and "of the way" not in text and "±" not in text

    edit(copy / "metrics.json", lambda metrics: metrics.update(iterations=[]))
    (copy / "policy.zip").unlink()
    assert "The run has no policy yet" in words(report(copy))

    (copy / "metrics.json").unlink()
    text = words(report(copy))
    assert "No iteration has finished" in text and re.search(r"basecamp resume \S*copy", text)


@pytest.mark.parametrize(
    ("low", "high", "sentence"),
    [
        (-200, 0, "It gets 47% to 98% of the way"),  # Random play earns -389.2, and the bound is just under 12.
        (-400, 0, "cannot tell whether it is better than random play"),
        (-500, -400, "It earns 10.81 to 110.8 less than random play"),
    ],
)
def test_the_verdict_rests_on_the_interval_and_not_on_the_standard_error(copy, low, high, sentence):
    numbers = {"value": high - 1.0, "stderr": 0.0, "ci_low": float(low), "ci_high": float(high)}
    edit(copy / "result.json", lambda result: result.update(numbers))
    text = words(report(copy))
    assert sentence in text and f"95% interval {low} to {high}" in text and "±" not in text


@pytest.mark.parametrize(
    ("value", "stderr", "sentence"),
    [
        (2.0, 0.5, "It earns 1.02 to 5.98 more than random play"),
        (2.0, 1.1, "cannot tell whether it is better than random play"),
        (2.0, None, "did not store the standard error"),
        (None, None, "Random play was not measured"),
    ],
)
def test_the_verdict_allows_for_the_error_of_random_play(value, stderr, sentence, learn):
    run = Path(learn("gym:Blackjack-v1", horizon=6, refit=False, iterations=1, max_steps=6000).run)
    numbers = {"value": 6.0, "ci_low": 4.0, "ci_high": 7.0, "random_value": value, "random_stderr": stderr}
    edit(run / "result.json", lambda result: result.update(numbers))
    assert sentence in words(report(run))


def test_a_simulators_report_does_not_import_it(learn, tmp_path, monkeypatch):
    source = "import gymnasium\ndef make():\n    return gymnasium.make('Blackjack-v1')\n"
    (tmp_path / "my_cards.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    run = Path(learn("my_cards:make", horizon=6, refit=False, iterations=1, max_steps=6000).run)
    monkeypatch.delitem(sys.modules, "my_cards")

    text = words(report(run))
    assert "(reset)" in text and "(end)" in text and "known for tabular models only" in text
    (run / "sample.json").unlink()
    assert "recorded no sample episodes" in words(report(run))
    assert "my_cards" not in sys.modules


def test_a_paper_run_that_finds_nothing(learn):
    result = learn("lock", horizon=40, method="paper", window=2, episodes=50, iterations=2, max_steps=2e5)
    text = words(report(result.run))
    assert "Samples sent to the sink state" in text and "no policy that earns anything" in text
    assert "cannot tell whether it is better than random play" in text and "No reward was ever seen" in text


def test_a_belief_policy(learn):
    result = learn("tiger", horizon=20, iterations=2, max_steps=2e6)
    assert result.policy_kind == "belief"
    text = words(report(result.run))
    assert (
        f"The run chose a planner on a fitted model of {result.hidden_states} hidden states." in text
        and "run-0/fitted.pomdp" in text
    )


@pytest.mark.parametrize(("out", "cause"), [("policy.zip", "ends in .html"), ("run.json/a.html", "cannot")])
def test_a_bad_destination_changes_nothing(copy, out, cause):
    before = {path: path.read_bytes() for path in copy.iterdir() if path.is_file()}
    with pytest.raises(bc.InputError, match=cause):
        report(copy, copy / out)
    assert before == {path: path.read_bytes() for path in copy.iterdir() if path.is_file()}


def test_a_missing_extra_is_named(copy, monkeypatch):
    monkeypatch.setattr(document, "find_spec", lambda name: None if name == "jinja2" else True)
    with pytest.raises(bc.InputError, match=r"plot extra \(jinja2"):
        report(copy)


def test_damaged_runs_are_refused(copy, layered_run):
    with pytest.raises(bc.InputError, match="not a run"):
        report(copy.parent)
    layered_run.policy.save(copy / "policy.zip")
    with pytest.raises(bc.InputError, match="not of the same problem"):
        report(copy)
    edit(copy / "metrics.json", lambda metrics: metrics["iterations"][0].pop("best"))
    with pytest.raises(bc.InputError, match="damaged"):
        report(copy)


def test_one_bad_step_in_a_thousand_still_shows():
    thin = np.zeros(1000)
    thin[613] = 0.5
    edges, table = charts.binned([thin, thin[:10]], np.fmax)
    (column,) = np.flatnonzero(table[0])
    assert table.shape[1] <= charts.COLUMNS and edges[-1] == 1000
    assert edges[column] <= 613 < edges[column + 1] and table[0, column] == 0.5
    assert np.isnan(table[1, column])


def test_units():
    assert [units.interval(1000.11, 1000.32), units.interval(-1, 2.5)] == ["1,000.11 to 1,000.32", "-1 to 2.5"]
    assert [units.count(each) for each in (0, 999, 999_999, 2.5e9)] == ["0", "999", "1M", "2.5B"]
    assert [units.duration(each) for each in (0.004, 2.34, 99.7, 7200)] == ["0.00 s", "2.3 s", "1.7 min", "2.0 h"]
    assert [units.number(each) for each in (-0.0, 19.254, 12345.6, 2**-20)] == ["0", "19.25", "12,346", "9.5e-07"]
