"""Numbering the values of spaces, through the vocabulary that policies store."""

import json
import math
import subprocess
import sys

import numpy as np
import pytest
from gymnasium import spaces
from gymnasium.spaces import Box, Dict, Discrete, MultiBinary, MultiDiscrete, Tuple
from gymnasium.vector import SyncVectorEnv
from gymnasium.vector.utils import concatenate, create_empty_array
from hypothesis import given, settings
from hypothesis import strategies as st

from basecamp_dist.problems.gym.description import describe_listed, describe_observations
from basecamp_dist.problems.symbols.vocabulary import Vocabulary
from storage.errors import InputError
from tests.gym.environments import Scripted, columns, record
from tests.gym.loading import untried_problem
from workers.spaces.numbering import OutsideSpace, space_of

leaves = st.one_of(
    st.builds(Discrete, st.integers(1, 4), start=st.integers(-3, 3)),
    st.builds(MultiBinary, st.sampled_from([1, 2, (2, 1)])),
    st.builds(MultiDiscrete, st.just([[2, 3]]), st.sampled_from([np.int8, np.int64]), start=st.just([[-1, 5]])),
)
finite_spaces = st.recursive(
    leaves,
    lambda inner: (
        st.lists(inner, min_size=1, max_size=2).map(Tuple)
        | st.dictionaries(st.sampled_from("bac"), inner, min_size=1).map(lambda parts: Dict(list(parts.items())))
    ),
    max_leaves=3,
)


def vocabulary_of(observations, bins=None):
    stored = untried_problem(lambda: Scripted(observations=observations), bins=bins).vocabulary
    return Vocabulary.of(json.loads(json.dumps(stored, allow_nan=False)))


@settings(max_examples=40, derandomize=True, deadline=None)
@given(finite_spaces)
def test_indices_and_values_are_one_to_one(space):
    numbered = space_of(json.loads(json.dumps(describe_listed(space))))
    everything = list(range(numbered.size))
    values = [numbered.value(index) for index in everything]
    assert all(map(space.contains, values))
    assert [numbered.index(value) for value in values] == everything
    assert len({numbered.name(index) for index in everything}) == numbered.size
    batch = concatenate(space, values, create_empty_array(space, numbered.size))
    assert numbered.indices(batch, np.arange(numbered.size)[::-1]).tolist() == everything[::-1]
    space.seed(0)
    for sample in (space.sample() for _ in range(10)):
        assert np.array_equal(spaces.flatten(space, values[numbered.index(sample)]), spaces.flatten(space, sample))


@pytest.mark.parametrize("lanes", [0, 3])
def test_nested_actions_reach_the_environment_even_if_it_changes_them(lanes):
    space = Dict(move=MultiDiscrete([2, 3], start=[1, -1]), extra=Tuple([Discrete(2, start=4), MultiBinary(1)]))

    class Mirror(Scripted):
        def step(self, action):
            assert space.contains(action)
            seen = {**action, "move": action["move"].copy()}
            action["move"] += 50
            return seen, 0.0, False, False, {}

    def make():
        return Mirror(first=space.sample(), observations=space, actions=space)

    problem = untried_problem((lambda: SyncVectorEnv([make] * lanes)) if lanes else make, horizon=30)
    steps = [step for e in columns(record(problem, 10, uniform_from=0), problem.simulator.shape) for step in e[1:]]
    assert {step[:2] for step in steps} == {(index, index) for index in range(24)}


def test_bins_agree_with_numpy_and_clip_only_given_ranges():
    box = Box(np.float32([0, -np.inf, -np.inf]), np.float32([1, np.inf, np.inf]))
    binned = space_of(describe_observations(box, "4, 1, 5:-2:3"))
    points = np.random.default_rng(0).uniform([0, -9, -5], [1, 9, 5], (300, 3))
    points[:3] = [0, 0, -np.inf], [1, np.inf, 3], [1 + 1e-7, 0, -2]
    expected = 5 * np.digitize(points[:, 0], [0.25, 0.5, 0.75]) + np.digitize(points[:, 2], [-1, 0, 1, 2])
    assert [binned.index(point) for point in points] == expected.tolist()
    assert list(map(binned.encoder(), points)) == expected.tolist()
    assert binned.indices(points, np.arange(300)).tolist() == expected.tolist()
    assert (binned.size, binned.name(0), binned.name(7)) == (20, "[0..0.25, any, ..-1]", "[0.25..0.5, any, 0..1]")


def test_readings_without_a_bin_of_their_own_get_the_nearest():
    binned, points = vocabulary_of(Box(0, 1, (1,)), 4).observations, np.array([[1.5], [math.inf], [-3], [math.nan]])
    assert list(map(binned.encoder(), points)) == binned.indices(points, np.arange(4)).tolist() == [3, 3, 0, 0]


def test_an_integer_box_has_no_more_bins_than_values():
    assert [vocabulary_of(Box(1, 6, (), int), 100).observation_index(v) for v in range(1, 7)] == [0, 1, 2, 3, 4, 5]
    assert [vocabulary_of(Box(1, 6, (), int), 3).observation_index(v) for v in range(1, 7)] == [0, 0, 1, 1, 2, 2]


def test_bins_are_shared_out_in_the_order_of_the_space():
    vocabulary = vocabulary_of(Dict(a=Box(0, 1, (1,)), b=Discrete(2), c=Box(0, 8, (1,))), "2,4")
    index = vocabulary.observation_index({"c": [5.0], "b": 1, "a": [0.1]})
    assert vocabulary.observation_name(index) == "{a: [0..0.5], b: 1, c: [4..6]}"
    assert (vocabulary.observation_name(16), vocabulary.action_name(2)) == ("(end)", "(reset)")


@pytest.mark.parametrize(
    ("space", "value", "message"),
    [
        (Discrete(3, start=2), 1, "observation 1 is outside.*from 2 to 4"),
        (Discrete(3), 0.5, "0.5 is not a whole number"),
        (Discrete(3), "1", "'1' is not"),
        (Discrete(3), (0, {}), r"\(0, \{\}\) is not"),
        (MultiBinary(2), [0, 2], r"\[0, 2\] is outside.*2 is not"),
        (MultiBinary(2), [0, 1, 1], r"shape \(2,\)"),
        (MultiBinary(2), [[0], 1], "not an array"),
        (Tuple([Discrete(2)] * 2), 1, "not a tuple of 2"),
        (Tuple([Discrete(2)] * 2), (1, 1, 1), "not a tuple of 2"),
        (Dict(a=Discrete(2)), {"b": 0}, "keys"),
        (Box(0, 1, (1,)), ["a"], "not an array of numbers"),
    ],
)
def test_a_value_outside_the_space_is_named(space, value, message):
    vocabulary = vocabulary_of(space, 2 if isinstance(space, Box) else None)
    with pytest.raises(InputError, match=message):
        vocabulary.observation_index(value)
    with pytest.raises(OutsideSpace):
        vocabulary.observations.encoder()(np.array(value) if isinstance(space, Box) else value)


@pytest.mark.parametrize(
    ("space", "bins", "message"),
    [
        (Box(0, 1, (2,)), None, "needs --bins"),
        (Tuple([Discrete(2), Box(0, 1, (2,))]), None, "needs --bins"),
        (Discrete(2), 3, "--bins is for Box"),
        (Box(0, np.inf, (2,)), "1,3", "dimension 1 .* needs a range"),
        (Box(0, np.finfo("f").max, (1,)), 3, "needs a range"),
        (Box(0, 1, (2,)), "2,2,2", "3 entries.* 2 Box dimensions"),
        *[(Box(0, 1, (2,)), bins, "not of the form") for bins in ("", "x", "2:1", "2:0:1:2", "2.5", "2,", True)],
        *[(Box(0, 1, (2,)), bins, "COUNT must be") for bins in (0, -1, "2:1:1", "2:0:inf", "2:nan:1")],
        (Box(0, 1, (2,)), 2.0, "whole number or a string"),
        (Box(0, 1, (2,)), 1000, "1,000,000 observations"),
        (Box(0, 1, (1,)), "9" * 400, "COUNT must be"),
        (MultiBinary(100), None, r"about 10\^30 observations"),
        (Box(0, 255, (84, 84, 3), np.uint8), 2, "21,168 dimensions"),
        (spaces.Text(3), None, "not supported"),
    ],
)
def test_spaces_that_cannot_be_numbered_are_refused(space, bins, message):
    with pytest.raises(InputError, match=message):
        vocabulary_of(space, bins)


def test_tabular_vocabularies():
    vocabulary = Vocabulary.of({"kind": "tabular", "actions": ["stay", "go"], "observations": 3})
    assert (vocabulary.action_value(1), vocabulary.action_name(1), vocabulary.observation_name(2)) == (1, "go", "2")
    assert vocabulary.observation_index(np.int64(2)) == 2
    with pytest.raises(InputError, match="observation 3"):
        vocabulary.observation_index(3)


@pytest.mark.parametrize("stored", [{}, None, {"kind": "new"}, {"kind": "gym", "actions": {"type": "graph"}}])
def test_a_damaged_vocabulary_is_refused(stored):
    with pytest.raises(InputError, match="damaged"):
        Vocabulary.of(stored)


def test_a_vocabulary_needs_no_gymnasium():
    code = "import sys, basecamp_dist.problems.symbols.vocabulary; sys.exit('gymnasium' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
