"""POMDPX files, gzip, and simulating from factors."""

import gzip
import math
import re
import shutil
from pathlib import Path

import numpy as np
import pytest

import basecamp_dist as bc
from basecamp_dist.problems.load import load_problem
from basecamp_dist.problems.models import files as model_files
from basecamp_dist.problems.models.pomdpx import joint
from basecamp_dist.problems.models.pomdpx.reader import parse_pomdpx
from basecamp_dist.run.files import RunFiles
from storage.run_folder import RunFolder
from tests.plain import optimum
from workers.policies.uniform import UniformController
from workers.work import Segment

EXAMPLES = Path(__file__).parents[2] / "examples"
ROVER = (EXAMPLES / "rover.pomdpx").read_text()


def tables(data):
    return joint.joint_model(parse_pomdpx(data.encode() if isinstance(data, str) else data, "m.pomdpx"))


def rover_by_hand():
    """States are (place, ore), and observations (place, camera)."""
    move, looks = np.tile(np.eye(3), (4, 1, 1)), np.full((4, 3, 2, 2), 0.5)
    move[1, 0], move[2, 1], move[3] = (0.1, 0.9, 0), (0, 0, 1), (0, 0, 1)
    looks[0, :2] = [[0.6, 0.4], [0.4, 0.6]], [[0.9, 0.1], [0.1, 0.9]]
    reward = np.zeros((4, 3, 2))
    reward[1, :2], reward[2, 1] = -1, (-20, 10)
    return {
        "start": np.array([0.375, 0.375, 0.075, 0.175, 0, 0]),
        "transition": np.array([np.kron(each, np.eye(2)) for each in move]),
        "observation": np.einsum("apoc,pq->apoqc", looks, np.eye(3)).reshape(4, 6, 6),
        "reward": reward.reshape(4, 6),
    }


def test_the_joint_tables_are_the_product_of_the_factors():
    model, wanted = tables(ROVER), rover_by_hand()
    found = model.start, model.moves.toarray(), model.sensor.toarray(), model.mean_reward
    for ours, theirs in zip(found, wanted.values(), strict=True):
        np.testing.assert_allclose(ours.ravel(), theirs.ravel())


def test_simulating_the_factors_earns_the_exact_value_and_ends_where_no_reward_can_come():
    problem, exact = (
        load_problem(EXAMPLES / "rover.pomdpx", horizon=4),
        bc.inspect(EXAMPLES / "rover.pomdpx", horizon=4),
    )
    outcome = problem.simulator.returns(Segment(UniformController(), 0, 0, 200_000, 4), math.inf)
    values, steps = outcome.values, outcome.steps
    assert values.mean() == pytest.approx(exact["random_value"], abs=4 * values.std() / len(values) ** 0.5)
    assert steps < 3 * len(values) and problem.simulator.shape.part_names == ["place", "camera"]
    arrays = rover_by_hand()
    best = sum(optimum(arrays, 4, 0.95, arrays["start"] * (np.arange(6) // 2 == place)) for place in range(2))
    assert exact["informed_bound"] == pytest.approx(best) and exact["upper_bound"] > best + 0.1


def test_a_run_needs_no_file_and_its_agent_no_reading_at_the_start(learn, tmp_path):
    path = shutil.copy(EXAMPLES / "rover.pomdpx", tmp_path)
    result = learn(path, horizon=8, method="pooled", refit=False, max_steps=3_000_000)
    assert result.value > 0.93 * bc.inspect(path, horizon=8)["informed_bound"]
    Path(path).unlink()
    assert RunFiles(RunFolder.open(result.run)).problem().simulator.shape == result.policy.shape
    assert result.policy.agent().reset({"place": 1}) == 0
    assert "camera: shiny" in Path(bc.report(result.run)).read_text()


def test_a_model_too_large_to_enumerate_says_what_is_left_out(monkeypatch):
    monkeypatch.setattr(joint, "MAX_ROWS", 10)
    found = bc.inspect(EXAMPLES / "rover.pomdpx")
    assert (found["states"], found["random_value"]) == (6, None) and "too large to enumerate" in found["verdict"][0]


def test_with_nothing_fully_observed_it_is_a_table(tmp_path):
    (path := tmp_path / "m.pomdpx").write_text(ROVER.replace(' fullyObs="true"', ""))
    problem = load_problem(path)
    assert problem.model == bc.read_model(path) and not problem.simulator.shape.first_observation
    assert problem.vocabulary["observations"] == ["dull", "shiny"]


@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.replace("UTF-8", "ISO-8859-1").encode("latin-1"),
        lambda text: text.replace("UTF-8", "ISO-8859-1").encode("utf-8-sig"),
        lambda text: ("\n" + text).replace("\n", "\r\n").encode("utf-16"),
        lambda text: text.encode("utf-16-be"),
        lambda text: text.replace("0.3 0.7", "0.3<!-- - -->\xa0<![CDATA[.7]]>").encode(),
        lambda text: text.replace("<pomdpx", '<!DOCTYPE pomdpx SYSTEM "pomdpx.dtd"><pomdpx').encode(),
        lambda text: re.sub(r"(?s)(<Discount>.*</Variable>)(.*)(</pomdpx>)", r"\2\1\3", text).encode(),
    ],
)
def test_files_as_editors_save_them_read_the_same(save):
    text = ROVER.replace("shiny", "glänzend")
    assert tables(save(text)) == tables(text)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("0.3 0.7", "0.3 0.6", "line 18: the probabilities of 'ore' given 'place=rock' sum to 0.9"),
        ("0.3 0.7", "0,3 0,7", "line 18: '0,3' has a decimal comma"),
        ("-20 10", "-20 6,000", "line 43: '6,000' has two readings; write '6000' if the comma separates thousands"),
        (">0.95<", ">0,95<", "line 4: '0,95' has a decimal comma; write '0.95'"),
        ("0.3 0.7", "-1e-6 1", "line 18: the probability '-1e-6' is out of range"),
        ("leave * -", "leave *- -", "line 31: 'was' has no value '*-'"),
        ("0.3 0.7</ProbTable>", "<!-- --\n-- -->0.3 0.7</ProbTable><x/>", "line 19: <Entry> cannot hold 'x'"),
        ("<!-- A later entry replaces an earlier one, cell by cell. -->", "<!--", "line 27: this is not well-formed"),
        ("0.3 0.7", "0.3", "line 18: <ProbTable> needs 2 numbers"),
        ("look rock", "look rok", "line 38: 'place' has no value 'rok'; did you mean 'rock'"),
        ("leave * -", "leave -", "line 31: <Instance> needs 3 words"),
        ('type="TBL"', 'type="DD"', "line 25: a <Parameter> of type 'DD' is not supported"),
        ("action place ore", "action was ore", "line 35: 'was' cannot be a parent here"),
        (
            "</ObsFunction>",
            "",
            "line 49: this is not well-formed XML: mismatched tag, within the <ObsFunction> of line 34",
        ),
        ("fullyObs", "fullyobs", "line 6: <StateVar> has no attribute 'fullyobs'"),
        ("<pomdpx", '<!DOCTYPE p [<!ENTITY a "b">]><pomdpx', "line 2: the entity 'a' is not expanded"),
        ("<ValueEnum>poor rich</ValueEnum>", "<NumValues>99999999999</NumValues>", "line 7: a variable must have from"),
    ],
)
def test_a_broken_file_gets_its_cause_and_line(old, new, message):
    with pytest.raises(bc.InputError, match=re.escape(f"m.pomdpx, {message}")):
        tables(ROVER.replace(old, new))


@pytest.mark.parametrize("name", ["rover.pomdpx", "corridor.pomdp"])
def test_gzip_reads_the_same_unless_it_is_damaged_or_too_large(name, tmp_path, monkeypatch):
    (path := tmp_path / f"{name}.gz").write_bytes(packed := gzip.compress((EXAMPLES / name).read_bytes()))
    assert load_problem(path).vocabulary == load_problem(EXAMPLES / name).vocabulary
    path.write_bytes(packed[:-20])
    with pytest.raises(bc.InputError, match="damaged gzip file"):
        load_problem(path)
    path.write_bytes(gzip.compress(b" " * 10**6))
    monkeypatch.setattr(model_files, "MAX_UNPACKED", 10**5)
    with pytest.raises(bc.InputError, match="more than 100,000 bytes once unpacked"):
        load_problem(path)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("<Variable>", "<!-------- the variables -- & more --------><Variable>"),
        ("A rover", "R&D &amp; &#38; <![CDATA[<!-- & ]]> a rover"),
        ("<?xml", "<!-- Made by a script. -->\n<!-- --- -->\n<?xml"),
        ("identity", "Identity"),
        ("uniform", "UNIFORM"),
        ("pay", "net  pay"),
        ("0.75 0.25 0", "0.75 0.25 -1.1e-16"),
    ],
)
def test_what_sarsop_reads_is_read_the_same_without_a_warning(old, new, caplog):
    assert tables(ROVER.replace(old, new)) == tables(ROVER) and not caplog.text


@pytest.mark.parametrize("word", ["True", "1"])
def test_a_spelling_of_true_that_sarsop_takes_for_false_gets_a_warning(word, caplog):
    assert tables(ROVER.replace('"true"', f'"{word}"')) == tables(ROVER)
    assert f"m.pomdpx, line 6: fullyObs='{word}' shows the variable" in caplog.text


def test_terminal_rewards_are_left_out_with_a_warning(caplog):
    entry = "<Entry><Instance>gone</Instance><ValueTable>5</ValueTable></Entry>"
    function = f"<Func><Var>end</Var><Parent>was</Parent><Parameter>{entry}</Parameter></Func>"
    text = ROVER.replace("</Variable>", '<TerminalStateRewardVar vname="end"/></Variable>')
    text = text.replace("</pomdpx>", f"<TerminalStateRewardFunction>{function}</TerminalStateRewardFunction></pomdpx>")
    assert tables(text) == tables(ROVER) and "line 49" in caplog.text and "left out" in caplog.text
