import numpy as np
import pytest

from basecamp_dist.learners.windows.window_tree import EMPTY, END, FIXED, START, WindowTree
from workers.shape import Shape


def spelled(tree):
    words = ["", "^", "$"]
    for prefix, last in zip(tree.prefix[FIXED:], tree.last[FIXED:], strict=True):
        words.append(words[prefix] + str(last))
    return words


def longest_suffix(word, words):
    return next(word[i:] for i in range(len(word) + 1) if word[i:] in words)


@pytest.mark.parametrize("seed", range(10))
def test_growth_and_pruning_keep_the_automaton_true_to_its_windows(seed):
    rng, tree = np.random.default_rng(seed), WindowTree.seed(Shape(2, 2, 10, 1.0))
    for _ in range(7):
        before, most = spelled(tree), int(rng.integers(20, 80))
        tree, heir = tree.regrown(rng.random((len(tree), 4)) * 10, 5.0, 4, most)
        words = spelled(tree)
        assert len(set(words)) == len(words) <= most and tree.length.max() <= 4
        assert [words[z] for z in heir] == [longest_suffix(word, set(words) & set(before)) for word in before]
        for z, word in enumerate(words):
            if z not in (EMPTY, END):
                assert tree.shorter[z] < z and words[tree.shorter[z]] == longest_suffix(word[1:], words)
            for symbol in range(4):
                assert words[tree.successor[z, symbol]] == longest_suffix(word + str(symbol), words)
    assert tree.length.max() > 1


def test_termination_leads_to_the_end_and_grows_no_window():
    tree = WindowTree.seed(Shape(2, 3, 10, 1.0, first_observation=True, terminates=True))
    for _ in range(2):
        tree, _ = tree.regrown(np.full((len(tree), 9), 100.0), 5.0, 4, 1000)
    assert (tree.successor[:, 2::3] == END).all() and (tree.last[FIXED:] % 3 != 2).all()
    assert START not in tree.prefix


@pytest.mark.parametrize("with_actions", [True, False])
@pytest.mark.parametrize("seed", range(5))
def test_a_trimmed_policy_acts_the_same(seed, with_actions):
    rng, tree = np.random.default_rng(seed), WindowTree.seed(Shape(2, 2, 10, 1.0), with_actions)
    for _ in range(6):
        tree, _ = tree.regrown(rng.random((len(tree), 4)) * 10, 3.0, 6, 300)
    actions = (rng.random((2, len(tree))) < 0.05).astype(int)
    small, fewer = tree.trimmed(actions)
    assert len(small) < len(tree)
    for episode in rng.integers(4, size=(100, 12)):
        z = trimmed_z = START
        for symbol in episode:
            z, trimmed_z = tree.successor[z, symbol], small.successor[trimmed_z, symbol]
            assert np.array_equal(actions[:, z], fewer[:, trimmed_z])
