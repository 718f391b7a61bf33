from collections import defaultdict

import numpy as np
import pytest

from basecamp_dist.loop.sampler import Behaviour
from tests.plain import random_controller, random_problem, recorded, sampling
from workers.reducers.counting import LayerCounter, StepCounter


def as_dict(tally):
    assert (np.diff(tally.keys) > 0).all()
    return dict(zip(tally.keys.tolist(), tally.sums, strict=True))


def assert_same(tally, expected):
    counted = as_dict(tally)
    assert counted.keys() == expected.keys()
    assert np.array([counted[key] for key in expected]) == pytest.approx(np.array(list(expected.values())))


@pytest.mark.parametrize("window", [1, 2, 6])
def test_layer_counts_match_a_naive_recount(window):
    problem, _ = random_problem(window, 8)
    controller = random_controller(np.random.default_rng(0), problem.simulator.shape)
    layers = [Behaviour(controller, uniform_from=2, record_from=t - window, stop=t + 1, layer=t) for t in (0, 3, 7)]
    with sampling(problem) as sampler:
        items = sampler.items(layers, 1500, "test", count=11)
        counted = sampler.reduce(items, LayerCounter(sampler.shape, window)).result()
        assert sampler.spent.steps == 500 * (1 + 4 + 8)
    expected = defaultdict(lambda: defaultdict(lambda: np.zeros(3)))
    for segment in (segment for item in items for segment in item.segments):
        actions, observations, rewards, _ = recorded(problem.simulator, segment)
        for symbols, reward in zip(actions * 3 + observations, rewards[:, -1], strict=True):
            expected[segment.layer][int("".join(map(str, symbols)), 6)] += (1, reward, reward**2)
    assert counted.keys() == expected.keys()
    for layer, tally in counted.items():
        assert_same(tally, expected[layer])


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("items", [1, 10], ids=["rewards counted", "rewards added up"])
def test_step_counts_match_a_naive_recount(seed, items):
    problem, _ = random_problem(seed, 10)
    controller = random_controller(np.random.default_rng(seed), problem.simulator.shape, nodes=9)
    mix = [Behaviour(controller, burst_rate=0.3), Behaviour(controller, burst_rate=0.3, random_steps_only=True)]
    with sampling(problem, seed) as sampler:
        items = sampler.items(mix, 400, "test", count=items)
        (counted,) = sampler.reduce(items, StepCounter(sampler.shape, (controller.successor,), 1)).result()
    visits, paid = defaultdict(lambda: np.zeros(1)), defaultdict(lambda: np.zeros(2))
    for segment in (segment for item in items for segment in item.segments):
        for episode in zip(*recorded(problem.simulator, segment), strict=True):
            node = 1
            for a, o, r, free in zip(*episode, strict=True):
                if free or not segment.random_steps_only:
                    visits[(node * 6 + a * 3 + o) * 2 + free] += 1
                    paid[(node * 2 + a) * 2 + free] += (r, r * r)
                node = controller.successor[node, a * 3 + o]
    assert_same(counted.visits, visits)
    assert_same(counted.rewards, paid)
