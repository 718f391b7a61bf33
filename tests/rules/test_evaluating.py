"""Measuring rules, comparing them, and what an evaluation gives besides a mean."""

import csv
import json
import logging
import threading

import gymnasium as gym
import numpy as np
import pyarrow.parquet
import pytest
from gymnasium.spaces import MultiBinary

import basecamp_dist as bc
from tests.actions.plants import NESTED, Masked, Strict, dosing
from tests.product.test_commands import basecamp
from tests.rules.plants import Alternating, Sorter, cautious, perfect, returns_of


def test_every_figure_follows_from_episodes_that_the_listed_seeds_repeat(tmp_path):
    out = tmp_path / "episodes.parquet"
    found = bc.evaluate(perfect, Sorter, against=cautious, episodes=210, track=["=wrong", "return"], out=out)
    rows = pyarrow.parquet.read_table(out).to_pydict()
    own, rules = (returns_of(rule, Sorter(), rows["seed"]) for rule in (perfect, cautious))
    assert len(set(rows["seed"])) == 210 and rows["length"] == [5] * 210
    assert rows["return"] == own.tolist() and rows["rule_return"] == rules.tolist()
    assert rows["rule_=wrong"] == (5 - rules).tolist() and rows["info_return"] == [2.5] * 210
    assert (found.value, found.rule_value, found.gain) == pytest.approx((5, rules.mean(), 5 - rules.mean()))
    assert found.gain_stderr == pytest.approx(rules.std(ddof=1) / 210**0.5)
    assert 0 < found.gain_ci_low < 5 * 0.3413 < found.gain_ci_high and found.beats_rule
    assert found.rule_worst_5_percent == np.sort(rules)[:10].mean()
    sums = {"mean": 0, "stderr": 0, "rule_mean": found.gain, "rule_stderr": found.gain_stderr}
    assert found.tracked["=wrong"] == pytest.approx(sums)


def test_common_seeds_make_the_gain_far_more_exact_than_the_values():
    found = bc.evaluate(lambda seen: int(seen["<b>weight"][0] > 0.99), Sorter, against=cautious, episodes=1000)
    assert 0 < found.gain_stderr < found.stderr / 4


def test_the_worst_twentieth_needs_twenty_episodes():
    assert bc.evaluate(cautious, Sorter, episodes=19).worst_5_percent is None
    assert bc.evaluate(perfect, Sorter, episodes=20).worst_5_percent == 5


def test_a_key_is_no_formula_in_the_csv(tmp_path):
    bc.evaluate(cautious, Sorter, episodes=5, track="=wrong", out=tmp_path / "a.csv")
    header, *rows = csv.reader((tmp_path / "a.csv").read_text().splitlines())
    assert header == ["seed", "return", "length", "'=wrong"] and len(rows) == 5


def listening(observation):
    return 0


class Doors:
    """For tiger: open the other door after the same growl has led by two."""

    def reset(self):
        self.lead, self.opened = 0, False
        return 0

    def step(self, observation):
        self.lead = 0 if self.opened else self.lead + 1 - 2 * observation
        self.opened = abs(self.lead) == 2
        return 0 if not self.opened else 2 if self.lead > 0 else 1


def dose(seen):
    return [2 * (seen > 10), seen]


@pytest.mark.parametrize(
    ("rule", "problem", "low", "high"),
    [(Alternating, Sorter, 2.3, 2.7), (Doors(), "tiger", 13, 25), (listening, "tiger", -19.9, -19.8)]
    + [(dose, dosing(), 4.999, 5.001)],
    ids=["class", "object on a table", "function on a table", "compiled"],
)
def test_a_rule_of_any_form_is_played_and_gains_nothing_over_itself(rule, problem, low, high):
    found = bc.evaluate(rule, problem, against=rule, episodes=300)
    assert low < found.value < high and found.value == found.rule_value
    assert (found.gain, found.gain_stderr, found.gain_ci_low, found.gain_ci_high) == (0, 0, 0, 0)
    assert "keep the rule" in found.describe_gain()


def test_rules_that_happened_to_agree_are_not_taken_to_be_equal():
    found = bc.evaluate(lambda seen: int(seen["<b>weight"][0] > 1.0001), Sorter, against=cautious, episodes=50)
    assert found.gain == 0 and found.gain_ci_low < 0 < found.gain_ci_high


def test_any_action_of_a_nested_space_is_played_as_it_was_given():
    NESTED.seed(0)
    given, received = [], []

    class Noting(Strict):
        def step(self, action):
            received.append(gym.spaces.flatten(NESTED, action))
            return super().step(action)

    def rule(seen):
        given.append(gym.spaces.flatten(NESTED, action := NESTED.sample()))
        return action

    bc.evaluate(rule, Noting, episodes=4)
    np.testing.assert_allclose(received[-24:], given[-24:], rtol=1e-6)


def test_a_rule_that_asks_for_the_mask_gets_it():
    def rule(seen, mask):
        return int(np.argmax(mask[0])), [0.5], int(np.argmax(mask[2]))

    assert bc.evaluate(rule, Masked, masks=True, episodes=20).value == 0


def raises_late(seen, reward=None):
    return 0 if reward is None else 1 / 0


@pytest.mark.parametrize(
    ("rule", "problem", "options", "message"),
    [
        (raises_late, Sorter, {}, r"(?s)raises_late raised an error at step 1, having seen .*colour.*1 / 0.*ZeroDiv"),
        (lambda seen: 2, Sorter, {}, r"returned 2 at step 0, having seen .*weight': \[.*whole number from 0 to 1"),
        (lambda seen: None, Sorter, {}, "returned None at step 0"),
        (lambda seen: np.nan, Sorter, {}, "returned nan at step 0"),
        (lambda seen: 3, "tiger", {}, "returned 3 at step 0, before any observation"),
        (lambda seen: [1, 21], dosing(), {}, r"action\[1\] is 21, and must be a number from 0 to 20"),
        (lambda seen: [0.5, 2], dosing(), {}, "is 0.5, and must be a whole number from 0 to 2"),
        (lambda seen: [1], dosing(), {}, "a sequence of 2 items"),
        (lambda seen: {"order": 1}, Strict, {}, "a dict with the keys"),
        (lambda seen: (0, [0.5], 0), Masked, {"masks": True}, r"at step \d, having seen .*The mask .* forbids that"),
        (lambda seen: [1] * 4, lambda: Strict(MultiBinary(4)), {"max_active": 2}, "4 of its parts .* at most 2"),
        (7, Sorter, {}, "is of the type int, but must be a function"),
        (dict, Sorter, {}, "is a class without `reset` and `step`"),
        ("rules.py", Sorter, {}, "rules.py:my_rule"),
        ("tests.rules.plants:cautios", Sorter, {}, "did you mean 'cautious'"),
        (cautious, Sorter, {"track": ["missed"]}, "'missed' never appeared"),
        (cautious, Sorter, {"track": ["label"]}, r"info\['label'\] is 'text' at step 0, and no finite number"),
        (cautious, Sorter, {"track": [3]}, "--track takes keys"),
        (listening, "tiger", {"track": ["a"]}, "tiger has none"),
        (cautious, Sorter, {"out": "episodes.txt"}, "ends in .csv or .parquet"),
    ],
)
def test_a_mistake_is_named(rule, problem, options, message):
    with pytest.raises(bc.InputError, match=message):
        bc.evaluate(rule, problem, episodes=20, **options)


def test_a_horizon_that_the_simulator_does_not_reach_gets_a_warning(caplog):
    with caplog.at_level(logging.WARNING):
        assert bc.evaluate(perfect, Sorter, episodes=5, horizon=50, env_kwargs={"steps": 60}).value == 50
        assert not caplog.text
        assert bc.evaluate(perfect, Sorter, episodes=5, horizon=50).value == 5
    assert "by step 5" in caplog.text


def test_files_of_the_same_name_serve_as_simulator_and_as_two_rules_on_workers(tmp_path):
    for folder, code in {
        "a": "from tests.rules.plants import Sorter as it",
        "b": "from tests.rules.plants import perfect as it",
        "c": "def it(seen):\n    return 0",
    }.items():
        (tmp_path / folder).mkdir()
        (tmp_path / folder / "own.py").write_text(code)
    words = "evaluate b/own.py:it a/own.py:it --against c/own.py:it --episodes 300 --track =wrong --out {}"
    here = basecamp(words.format("here.csv"), tmp_path)
    assert here.stdout.startswith("gain     +2.") and "better than the rule" in here.stdout.splitlines()[1]
    on_ray = basecamp(words.format("ray.csv --workers 2 --step-timeout 60 --json"), tmp_path)
    assert json.loads(on_ray.stdout)["tracked"]["=wrong"]["mean"] == 0
    assert (tmp_path / "here.csv").read_text() == (tmp_path / "ray.csv").read_text()


def test_an_object_that_cannot_be_copied_is_not_blamed_for_raising():
    rule = Alternating()
    rule.lock = threading.Lock()
    with pytest.raises(bc.InputError, match="Alternating cannot be copied .* pass its class"):
        bc.evaluate(rule, Sorter, episodes=2)


def test_a_policy_that_plays_past_its_horizon_gets_a_warning(learn, caplog):
    long, short = (learn("tiger", horizon=horizon, max_steps=2000) for horizon in (6, 3))
    bc.evaluate(long.run, "tiger", against=short.run, episodes=5)
    assert "learned for 3 steps played up to 6" in caplog.text
    assert "learned for 3 steps" in " ".join(learn("tiger", horizon=6, rule=short.run, max_steps=2000).warnings)
