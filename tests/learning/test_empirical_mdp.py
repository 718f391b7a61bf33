import itertools

import numpy as np
import pytest

from basecamp_dist.learners.windows.backoff import Counts, back_off, folded
from basecamp_dist.learners.windows.layers import Layer
from tests.learning.models import sampled_stack
from tests.plain import edges, follow, random_controller, random_problem


def states_under(arrays, controller, steps):
    """The distribution of the hidden state after following a controller."""
    mass = {0: arrays["start"]}
    for step in range(steps):
        later = {}
        for node, here in mass.items():
            a = int(controller.actions[controller.offsets[step] + node])
            for o, seen in enumerate(arrays["observation"][a].T):
                to = int(controller.successor[node, a * 2 + o])
                later[to] = later.get(to, 0) + here @ arrays["transition"][a] * seen
        mass = later
    return sum(mass.values())


@pytest.mark.parametrize("seed", range(3))
def test_it_converges_to_the_mdp_of_approximate_beliefs(seed):
    """The paper's M-tilde: filter the window, starting from the cover's state distribution where the window begins."""
    problem, arrays = random_problem(seed, 5, observations=2)
    controller, errors = random_controller(np.random.default_rng(seed), problem.simulator.shape), []
    for episodes in (2000, 200_000):
        stack, samples = sampled_stack(problem, 2, episodes, controller=controller)
        error = 0.0
        for t, sample in enumerate(samples):
            layer, prior = Layer(sample, stack.shape), states_under(arrays, controller, t - sample.window)
            for code, a in itertools.product(range(4**sample.window), range(2)):
                mass = prior / 2
                for symbol in np.unravel_index(code, [4] * sample.window) if sample.window else ():
                    mass = (
                        mass @ arrays["transition"][symbol // 2] * arrays["observation"][symbol // 2][:, symbol % 2] / 2
                    )
                if (expected := episodes * mass.sum()) < 50:
                    assert mass.sum() > 0 or code not in layer.codes[-1]
                    continue
                belief = mass / mass.sum()
                node = stack.mdp.spans[t, 0] + layer.firsts[-2] + layer.codes[-1].tolist().index(code)
                row = np.zeros(3)
                for chance, o, _ in edges(stack.mdp, node, a):
                    row[o] = chance
                gap = np.abs(row - [*(belief @ arrays["transition"][a] @ arrays["observation"][a]), 0]).max()
                assert gap < 5 * 0.5 / expected**0.5
                paid = belief @ arrays["reward"][a]
                stderr = (belief @ (arrays["reward"][a] - paid) ** 2 / expected) ** 0.5
                assert stack.mdp.rows.reward[node, a] == pytest.approx(paid, abs=4.5 * stderr + 1e-9)
                error += mass.sum() * gap
        errors.append(error)
    assert errors[1] <= errors[0] / 4


def test_thin_rows_fall_into_a_sink_that_pays_the_lowest_reward():
    stack, _ = sampled_stack(random_problem(0, 4)[0], window=1, episodes=20, min_count=21)
    value, seen = follow(stack.mdp, lambda *_: 0, 4)
    assert value == 4 * -5.0 and seen.tolist() == [0, 0, 0, 1]


@pytest.mark.parametrize("seed", range(5))
def test_each_step_leads_to_the_longest_window_that_fits(seed):
    stack, samples = sampled_stack(random_problem(seed, 6)[0], window=3, episodes=25)

    def windows(sample):
        codes = Layer(sample, stack.shape).codes
        return [np.base_repr(code, 6).zfill(k) if k else "" for k, level in enumerate(codes) for code in level]

    for t, (now, later) in enumerate(itertools.pairwise(map(windows, samples))):
        for (node, window), symbol in itertools.product(enumerate(now), range(6)):
            fits = max((w for w in later if f"{window}{symbol}".endswith(w)), key=len)
            assert stack.mdp.successor[stack.mdp.spans[t, 0] + node, symbol] == stack.mdp.spans[t + 1, 0] + later.index(
                fits
            )


def test_a_row_leaves_its_shorter_window_only_on_evidence():
    visits = np.array([[[50_000, 50_000]], [[0, 0]], [[52, 48]], [[900, 100]]], np.float32)
    rewards = np.array([[[0, 1e5]], [[0, 0]], [[5, 100]], [[800, 1000]]], float)
    shorter = np.zeros(4, np.int64)
    estimate = back_off(Counts(folded(visits, shorter), folded(rewards, shorter)), shorter, 5.0, np.full(2, 0.5))
    assert estimate.probability[0, 0, 0] == pytest.approx(visits[:, 0, 0].sum() / visits.sum())
    for unproven in (1, 2):
        assert np.array_equal(estimate.probability[unproven], estimate.probability[0])
        assert estimate.reward[unproven] == estimate.reward[0]
    assert (estimate.probability[3, 0, 0], estimate.reward[3, 0]) == pytest.approx((0.9, 0.8), abs=0.01)


def test_a_few_repeats_of_one_outcome_among_hundreds_make_the_row_certain():
    """The empty window has seen 400 observations equally. One window saw the same one thrice, another three others."""
    visits = np.zeros((3, 1, 400), np.float32)
    visits[0], visits[1, 0, 7], visits[2, 0, :3] = 100, 3, 1
    chance = back_off(
        Counts(visits, np.zeros((3, 1, 2))), np.zeros(3, np.int64), 5.0, np.full(400, 1 / 400)
    ).probability
    assert np.flatnonzero(chance[1, 0]).tolist() == [7]
    assert chance[2, 0] == pytest.approx(1 / 400)
