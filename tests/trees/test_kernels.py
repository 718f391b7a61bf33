"""Features, trees and advantages against plain versions."""

import itertools
from dataclasses import replace

import numpy as np
import pytest

from basecamp_dist.learners.trees.catalogue import features_of
from workers.playing import Player
from workers.policies.features import RECORDS, Kind, Memory
from workers.policies.trees import Forest, TreeController
from workers.reducers.gae import gae
from workers.reducers.trees import boosting
from workers.reducers.trees.critic import Critic
from workers.reducers.trees.growing import Binned, grow
from workers.shape import Shape

SHAPE = Shape(3, 2, 150, 1.0, parts=[2, 4, 4, 0], part_names=list("abcd"))


def history(rng, steps):
    rows = np.column_stack(
        [rng.integers([2, 4, 4], size=(steps, 3)), rng.normal(size=steps), rng.integers(3, size=steps)]
    )
    rows[0, -1] = -1
    return rows.astype(np.float32)


def plain(feature, rows):
    kind, column, k = feature
    past, after = rows[:, column], rows[rows[:, -1] == k, column]
    fading = past[0]
    for value in past[1:] if kind == Kind.FADING else ():
        fading += (value - fading) / k
    return {
        Kind.STEP: lambda: len(rows) - 1,
        Kind.LAG: lambda: past[-1 - k] if k < len(rows) else -1,
        Kind.FIRST: lambda: past[0],
        Kind.CHANGE: lambda: past[-1] - past[max(len(rows) - 1 - k, 0)],
        Kind.FADING: lambda: fading,
        Kind.COUNT: lambda: (past == k).sum(),
        Kind.AFTER: lambda: after[-1] if len(after) else -1,
        Kind.SUM_AFTER: lambda: np.where(after > 0, 1, -1).sum(),
        Kind.SUM: past.sum,
        Kind.HIGHEST: past.max,
        Kind.MATCH: lambda: (past == rows[-1, k]).sum(),
    }[kind]()


def replayed(features, episodes):
    step = np.concatenate([np.arange(len(rows)) for rows in episodes])
    return boosting._replay(features, 0, 0.0, 1.0, np.concatenate(episodes), step, *Memory.of(len(features), 4, 3))


def test_features_match_their_definitions_past_the_ring_and_across_episodes():
    rng, features = np.random.default_rng(0), features_of(SHAPE)
    episodes = [history(rng, steps) for steps in (140, 9)]
    expected = [[plain(f, rows[: t + 1]) for f in features.tolist()] for rows in episodes for t in range(len(rows))]
    assert set(features[:, 0]) == set(Kind)
    np.testing.assert_allclose(replayed(features, episodes)[0], expected, atol=1e-4)


def test_an_actions_record_tells_how_often_how_lately_and_with_what_result():
    rows = np.zeros((4, 5), np.float32)
    rows[:, -1], rows[:, 0] = [-1, 0, 0, 1], [0, 1, 1, 0]
    cells = replayed(features_of(SHAPE), [rows])[1][-1]
    assert np.transpose(np.unravel_index(cells, RECORDS)).tolist() == [[2, 2, 13], [1, 1, 4], [0, 0, 8]]


@pytest.mark.parametrize("seed", range(5))
def test_a_split_is_the_best_by_brute_force(seed):
    rng = np.random.default_rng(seed)
    x, output = (rng.integers(9, size=(900, 5)) * [1, 1e-6, 0, 1e6, -1]).astype(np.float32), rng.integers(3, size=900)
    target = rng.normal(size=900) + x / (x.std(axis=0) + 1e-30) @ rng.normal(size=5) * (output - 0.7)

    def fit(side):
        cell = 3 * side + output
        return (np.bincount(cell, target, 6) / (np.bincount(cell, minlength=6) + 10))[cell]

    sides = [x[:, f] > cut for f in range(5) for cut in np.unique(x[:, f])]
    best = max(map(fit, sides), key=lambda fitted: fitted @ target)
    tree = grow(Binned.of(x), output, target, 3, 1, 10)
    np.testing.assert_allclose(tree(x)[np.arange(900), output], best, atol=1e-4)


def test_noise_is_seldom_split():
    rng = np.random.default_rng(0)
    data = Binned.of(rng.integers(2, size=(2000, 3)).astype(np.float32))
    trees = [grow(data, np.zeros(2000), rng.normal(size=2000), 1, 4, 10) for _ in range(50)]
    assert sum(len(tree.feature) > 1 for tree in trees) <= 5


def test_advantages_match_their_definition():
    rng = np.random.default_rng(0)
    rewards, values, step = rng.normal(size=9), rng.normal(size=9), np.array([0, 1, 2, 3, 0, 0, 1, 2, 3])
    errors = rewards + 0.8 * np.where(np.roll(step, -1), np.roll(values, -1), 0) - values
    ends = [4] * 4 + [5] + [9] * 4
    expected = [errors[i:end] @ (0.8 * 0.6) ** np.arange(end - i) for i, end in enumerate(ends)]
    np.testing.assert_allclose(gae(rewards, values, np.roll(step, -1) == 0, np.zeros(9, bool), 0.8, 0.6), expected)


@pytest.mark.parametrize("greedy", [True, False])
def test_a_trimmed_policy_plays_the_scores_that_the_learner_sees_and_obeys_its_mask(greedy):
    rng, features = np.random.default_rng(1), features_of(SHAPE)
    x, _ = replayed(features, [history(rng, 50) for _ in range(40)])
    forest = Forest.empty(3)
    for _ in range(3):
        output = rng.integers(3, size=len(x))
        forest += grow(Binned.of(x), output, np.sin(x[:, rng.integers(40)] + output), 3, 3, 5)
    table = rng.normal(size=np.prod(RECORDS)).astype(np.float32) / 3
    policy = TreeController(features, forest, table, 0, 0.0, 1.0, greedy).trimmed()
    assert 0 < len(policy.features) < len(features) / 2

    rows, row = history(rng, 6), np.array([0] * 5 + [1, 0, 1], np.float32)
    x, cells = replayed(features, [rows])
    odds = np.exp(forest(x) + table[cells]) * row[5:]
    player, played = Player(policy, replace(SHAPE, masks=True), row), np.zeros((6, 3))
    for key, step in itertools.product(range(2000), range(6)):
        row[:5] = rows[step]
        played[step, player.step(0, 0) if step else player.start(0, 0, 2 * key)] += 1 / 2000
    expected = np.eye(3)[odds.argmax(axis=1)] if greedy else odds / odds.sum(axis=1, keepdims=True)
    np.testing.assert_allclose(played, expected, atol=4 * 0.5 / 2000**0.5)
    assert not played[:, 1].any()


def test_dropping_old_trees_leaves_the_others_as_they_were():
    rng = np.random.default_rng(2)
    x, output = rng.normal(size=(900, 4)).astype(np.float32), rng.integers(2, size=900)
    trees = [grow(Binned.of(x), output, np.sin(3 * x[:, i] + output), 2, i + 1, 5) for i in range(4)]
    forest = sum(trees, Forest.empty(2))
    np.testing.assert_allclose(forest.latest(2)(x), trees[2](x) + trees[3](x), atol=1e-6)
    assert len(forest.latest(1).values) == len(trees[3].values) and len(forest.latest(9).roots) == 4


def some_critic(rng, x):
    critic = Critic.start(x.shape[1], 2).adapted(x)
    critic.last[:] = rng.normal(size=critic.last.shape)
    return critic


def test_the_critics_gradients_match_finite_differences():
    rng = np.random.default_rng(3)
    inputs, blend, target = rng.normal(size=(30, 4)), rng.normal(size=(30, 3)), rng.normal(size=30)
    critic = some_critic(rng, inputs.astype(np.float32))
    critic = Critic(*(layer.astype(float) for layer in critic.layers), critic.centre, critic.spread, 1.0)
    for layer, gradient in zip(critic.layers, critic.gradients(inputs, blend, target), strict=True):
        direction, losses = 1e-7 * rng.normal(size=layer.shape), []
        for sign in (1, -2, 1):
            layer += sign * direction
            losses.append(np.mean(((critic(inputs) * blend).sum(axis=1) - target) ** 2) / 2)
        assert (losses[0] - losses[1]) / 2 == pytest.approx((gradient * direction).sum(), rel=1e-3)


def test_a_critic_keeps_its_values_when_its_inputs_drift_and_when_copies_are_averaged():
    rng, scales = np.random.default_rng(4), np.array([1e-9, 1, 1e9, 0])
    x, later = ((rng.normal(mean, 1, (200, 4)) * scales + [0, 0, 0, 0.1]).astype(np.float32) for mean in (0, 1))
    critic = some_critic(rng, x)
    moved = critic.adapted(later)
    assert moved.spread[3] == 0 and (moved.centre != critic.centre)[:3].all()
    for same in (moved, Critic.mean([moved.in_units(moved.centre, moved.spread, 7.0), critic])):
        np.testing.assert_allclose(same(same.inputs(x)), critic(critic.inputs(x)), atol=1e-4)
