"""The network's mathematics, against finite differences and brute force."""

import math
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from gymnasium.spaces import Box, Discrete, MultiDiscrete, Tuple

import basecamp_dist as bc
from basecamp_dist.learners.network.learner import Networks
from basecamp_dist.loop.candidate import Candidate, Trial
from basecamp_dist.loop.cover import Cover
from basecamp_dist.loop.learner import Turn
from basecamp_dist.loop.sampler import Behaviour
from basecamp_dist.loop.settings import Settings
from basecamp_dist.problems.load import load_problem
from basecamp_dist.problems.problem import Senses
from basecamp_dist.problems.symbols.alphabet import with_alphabet
from benchmarks.actuated import Safe
from benchmarks.plants import Gauges
from tests.actions.plants import Drip, Lamps, Strict, arbitrary_trainee
from tests.plain import sampling
from workers.policies.heads import Heads
from workers.policies.history import Inputs, observe
from workers.policies.layers import Architecture
from workers.policies.network import Twin
from workers.policies.window import WindowController
from workers.reducers.gae import gae
from workers.reducers.network.decisions import REWARD_RATES, Decisions, earlier_rewards, without_shared_luck
from workers.reducers.network.gradients import backward, forward
from workers.reducers.network.likelihood import likelihood
from workers.reducers.network.scales import with_scales
from workers.reducers.network.trainee import critic_architecture
from workers.reducers.network.training import Training
from workers.work import Segment

MIXED = Tuple([Discrete(3), Box(0, 4, (), np.int8), Box(-1, 3, ())])


def differences(function, point, step=1e-6):
    moves = step * np.eye(point.size).reshape(-1, *point.shape)
    return np.array([function(point + move) - function(point - move) for move in moves]).reshape(point.shape) / 2 / step


def test_the_backward_pass_matches_finite_differences():
    rng, architecture = np.random.default_rng(0), Architecture(units=3, features=4, hidden=5, outputs=2)
    weights, x, pull = rng.normal(size=architecture.size), rng.normal(size=(7, 3, 4)), rng.normal(size=(7, 3, 2))
    layers = architecture.layers(weights)
    wanted = differences(lambda moved: (forward(architecture.layers(moved), x).outputs * pull).sum(), weights)
    assert backward(architecture, layers, forward(layers, x), pull) == pytest.approx(wanted, abs=1e-6)


@pytest.mark.parametrize("cubic", [False, True])
@pytest.mark.parametrize("played", [(0, 0, -1), (1, 2, 0.7), (2, 4, 3)])
def test_the_likelihoods_gradients_match_finite_differences_also_at_the_bounds(played, cubic):
    shape = load_problem(partial(Strict, MIXED)).simulator.shape
    heads, slots = arbitrary_trainee(shape, cubic=cubic).policy.heads(shape), np.arange(3)[None]
    assert heads.cubic.tolist() == [False, cubic, False]  # Only an amount that starts at 0 is a quantity.
    outputs, log_deviations = 0.5 * np.random.default_rng(0).normal(size=(1, 1, 5)), np.array([0.0, -0.7, -0.3])

    def at(outputs, log_deviations):
        return likelihood(heads, slots, outputs, log_deviations, np.zeros((1, 1)), np.array([played], float))

    found = at(outputs, log_deviations)
    assert found.by_outputs == pytest.approx(
        differences(lambda o: at(o, log_deviations).log_probability.sum(), outputs), abs=1e-6
    )
    wanted = differences(lambda moved: at(outputs, moved).log_probability.sum(), log_deviations)
    assert found.by_log_deviations.ravel() == pytest.approx(wanted, abs=1e-6)

    def entropy(logits):
        probabilities = np.exp(logits) / np.exp(logits).sum()
        return -probabilities @ np.log(probabilities)

    assert found.bonus[0, 0, :3] == pytest.approx(differences(entropy, outputs[0, 0, :3]), abs=1e-6)


@pytest.mark.parametrize("cubic", [False, True])
def test_actions_are_played_as_often_as_training_believes(cubic):
    """Each action's probability is recomputed from the shard, so this covers the features and both forward passes."""
    simulator = load_problem(partial(Strict, Tuple([Discrete(30), Box(0, 4, (), np.int8)]))).simulator
    shape, policy = simulator.shape, arbitrary_trainee(simulator.shape, cubic=cubic).policy
    data = Decisions.of(
        list(simulator.record(Segment(policy, 0, 0, 1500, 6, parts=True), math.inf)), shape, policy.inputs
    )
    outputs = forward(policy.architecture.layers(policy.weights), np.clip(data.features / policy.spread, -6, 6)).outputs
    heads, total, chi_square = policy.heads(shape), 0, 0
    for action in np.ndindex(30, 5):
        played = np.full_like(data.played, action)
        chance = np.exp(
            likelihood(heads, policy.slots, outputs, policy.log_deviations, data.rows, played).log_probability
        )
        total = total + chance
        chi_square += ((data.played == played).all(axis=1).sum() - chance.sum()) ** 2 / chance.sum()
    assert total == pytest.approx(1, abs=1e-3) and chi_square < 150 + 4 * math.sqrt(300)


def test_under_a_limit_the_gradients_are_those_of_independent_heads_conditioned_on_keeping_to_it():
    rng, sizes = np.random.default_rng(0), [2, 3, 2, 2, 3]
    shape = load_problem(partial(Strict, MultiDiscrete(sizes)), senses=Senses(max_active=2)).simulator.shape
    actions = np.array([action for action in np.ndindex(*sizes) if np.count_nonzero(action) <= 2])
    picks, outputs = actions + np.cumsum([0, *sizes[:-1]]), 3 * rng.normal(size=(1, 1, sum(sizes)))

    def log_probability(number, outputs):
        scores = outputs.ravel()[picks].sum(axis=1)
        return scores[number] - np.logaddexp.reduce(scores)

    def entropy(outputs):
        logs = log_probability(slice(None), outputs)
        return -np.exp(logs) @ logs

    mean_bonus = 0
    for number, action in enumerate(actions):
        found = likelihood(Heads.of(shape), np.arange(5)[None], outputs, np.zeros(5), np.zeros((1, 1)), action[None])
        assert found.by_outputs == pytest.approx(differences(partial(log_probability, number), outputs), abs=1e-6)
        mean_bonus = mean_bonus + np.exp(log_probability(number, outputs)) * found.bonus
    assert mean_bonus == pytest.approx(differences(entropy, outputs), abs=1e-6)


def test_under_a_limit_actions_are_played_with_those_conditional_probabilities():
    sizes = [2, 3, 2, 2, 3]
    simulator = load_problem(partial(Strict, MultiDiscrete(sizes)), senses=Senses(max_active=2)).simulator
    shape, policy = simulator.shape, arbitrary_trainee(simulator.shape).policy
    blocks = list(simulator.record(Segment(policy, 0, 0, 1500, 6, parts=True), math.inf))
    data = Decisions.of(blocks, shape, policy.inputs)
    outputs = forward(policy.architecture.layers(policy.weights), np.clip(data.features / policy.spread, -6, 6)).outputs
    actions = np.array([action for action in np.ndindex(*sizes) if np.count_nonzero(action) <= 2])
    weights = np.exp(outputs[:, 0, actions + np.cumsum([0, *sizes[:-1]])].sum(axis=2))
    wanted = (weights / weights.sum(axis=1, keepdims=True)).sum(axis=0)
    counts = (data.played[:, None] == actions).all(axis=2).sum(axis=0)
    assert counts.sum() == len(outputs)
    assert ((counts - wanted) ** 2 / wanted).sum() < len(actions) + 4 * math.sqrt(2 * len(actions))


def test_advantages_are_the_discounted_sums_of_temporal_differences():
    rewards, values = np.random.default_rng(0).normal(size=(2, 7))
    last = np.isin(np.arange(7), (2, 6))
    errors = rewards + 0.9 * np.where(last, 0, np.roll(values, -1)) - values
    wanted = [sum(0.72 ** (k - t) * errors[k] for k in range(t, 3 if t < 3 else 7)) for t in range(7)]
    assert gae(rewards, values, last, np.zeros_like(last), 0.9, 0.8) == pytest.approx(wanted)


def test_the_critic_is_shown_only_rewards_that_came_before_a_decision_in_its_own_episode():
    found = earlier_rewards(np.array([4.0, 8, 3, 100, 7, 100]), np.array([0, 1, 2, 3, 0, 1]))
    assert found[:, 0].tolist() == [0, 4, 8, 3, 0, 7]  # The last reward.
    assert found[:, 1].tolist() == [0, 4, 6, 4.5, 0, 7]  # A mean that fades by half.
    assert found[:, 3].tolist() == pytest.approx([0, 4, 6, 5, 0, 7])  # A slow one begins as the plain mean.


def test_twins_see_the_same_readings_and_draw_other_actions():
    with sampling(load_problem(partial(Strict, Box(-1, 1, (2,))))) as sampler:
        policy, shape = arbitrary_trainee(sampler.shape).policy, sampler.shape
        twins = [Behaviour(Twin(**vars(policy), number=number), parts=True) for number in range(2)]
        segments = sampler.common_item(twins, 20, "twins").segments
    simulator = load_problem(partial(Strict, Box(-1, 1, (2,)))).simulator
    one, other = (Decisions.of(list(simulator.record(each, math.inf)), shape, policy.inputs) for each in segments)
    assert (one.rows[:, :3] == other.rows[:, :3]).all() and (one.played != other.played).mean() > 0.4


@pytest.mark.parametrize(("shared", "left"), [(10.0, 4 / 3), (0.0, 1.0)])
def test_luck_that_twins_share_is_taken_out_of_the_advantages_and_an_actions_effect_is_not(shared, left):
    rng, moments = np.random.default_rng(0), np.tile(np.arange(5000), 4)
    effect = rng.normal(size=len(moments))
    found = without_shared_luck(effect + shared * rng.normal(size=5000)[moments], moments)
    assert found.var() == pytest.approx(left, abs=0.04) and (found * effect).mean() == pytest.approx(1, abs=0.04)


def test_the_features_are_what_their_description_says():
    """One amount, an action with the values 0 and 1, and flags for two values of the amount."""
    arrays = np.array([[0, 1]]), np.array([True, False]), np.ones(2, np.float32), np.array([1]), np.array([0])
    inputs = Inputs(*arrays, codes=np.array([[0, 4], [0, 9]]))
    memory, x = inputs.memory(1)[0], np.zeros((1, inputs.features), np.float32)
    for step, row in enumerate([(7, 0), (4, 1), (2, 1), (1, 0)] * 2):  # The second episode must forget the first.
        observe(inputs.arrays(), 10, np.array(row, np.float32), step % 4, step % 4, memory, x)
    now, change, earlier_change, _, _, slow = x[0, :12].reshape(6, 2)[:, 0]
    assert (now, change, earlier_change, slow) == pytest.approx((1, -1, -2, 3.5))
    since, brought, flags, seen = x[0, 12:20].reshape(4, 2)
    assert since == pytest.approx([0.95 * 2 + 1, 1.95]) and brought == pytest.approx([0.95 * 4 + 2, 1.95])
    assert (flags.tolist(), seen.tolist(), len(inputs.siblings())) == ([0, 0], [1, 0], inputs.features)


def test_new_scales_for_the_features_leave_the_outputs_as_they_were():
    simulator = load_problem(partial(Strict, MIXED)).simulator
    trainee = replace(arbitrary_trainee(simulator.shape), rounds=10)
    blocks = list(simulator.record(Segment(trainee.policy, 0, 0, 20, 6, parts=True), math.inf))
    data = Decisions.of(blocks, simulator.shape, trainee.policy.inputs)

    def outputs(trainee):
        policy = trainee.policy
        x = (data.features - policy.centre) / policy.spread
        critic_x = np.pad(x, ((0, 0), (0, 0), (0, len(REWARD_RATES))), constant_values=1)
        actors = [forward(policy.architecture.layers(w), x).outputs for w in (policy.weights, trainee.mean_weights)]
        return np.concatenate(
            [*actors, forward(critic_architecture(policy).layers(trainee.critic), critic_x).outputs], 2
        )

    rescaled = with_scales(trainee, data)
    assert (rescaled.policy.spread != trainee.policy.spread).all()
    assert outputs(rescaled) == pytest.approx(outputs(trainee), abs=1e-3)


def test_a_quantity_is_found_although_its_bound_is_hundreds_of_times_too_high():
    learner = Networks(episodes=4000)
    with sampling(load_problem(Drip)) as sampler:
        for iteration in (1, 2):  # The first turn is the contest.
            list(learner.update(sampler, Cover(), Turn(learner, iteration, 1.0, None)))
        earned = sampler.score([learner.candidates()[0].controller], 50, "test").mean[0]
    assert learner.members[0].policy.cubic and earned > -3 * Drip.max_episode_steps  # Never dosing loses 10 a step.


def test_a_network_that_blows_up_starts_again_from_its_last_good_weights(monkeypatch):
    reduce, calls = Training.reduce, iter(range(10**6))
    monkeypatch.setattr(
        Training, "reduce", lambda self, blocks: reduce(replace(self, rate=1e38) if next(calls) == 9 else self, blocks)
    )
    learner = Networks()
    with sampling(load_problem(Lamps)) as sampler:
        list(learner.update(sampler, Cover(), Turn(learner, 1, 1.0, None)))
    assert learner._blow_ups == 1 and all(member.is_finite() for member in learner.members)


@pytest.mark.parametrize(
    ("field", "change", "message"),
    [
        ("weights", lambda weights: weights * np.float32("nan"), "weights"),
        ("weights", lambda weights: weights[1:], "weights that do not fit"),
        ("slots", np.zeros_like, "each part of the action once"),
        ("inputs", lambda inputs: replace(inputs, columns=inputs.columns + 1), "a part that the problem lacks"),
    ],
)
def test_a_network_that_is_unsafe_to_play_is_never_saved(tmp_path, field, change, message):
    problem = load_problem(Strict)
    network = arbitrary_trainee(problem.simulator.shape).policy
    network = replace(network, **{field: change(getattr(network, field))})
    with pytest.raises(bc.InputError, match=message):
        bc.Policy("network", network, problem.simulator.shape, problem.vocabulary).save(tmp_path / "policy.zip")
    assert not list(tmp_path.iterdir())


def test_a_network_takes_over_the_lock_that_another_learner_has_opened():
    problem = load_problem(Safe)
    shape = problem.simulator.shape
    code = (Safe.CODE @ [6, 1]).reshape(1, 8, 1)
    opener = WindowController.of(np.zeros((1, shape.symbols), np.int32), code, np.arange(8), 0)
    leader, earned = Trial(Candidate(opener, None, 0), 1.0, 0.0, 1.0, 0.0, True, True), []
    for teacher in (None, leader):
        learner = Networks(best_return=0.0)
        with sampling(problem) as sampler:
            sampler.spent.steps = 100_000  # as in a run that has a leader
            list(learner.update(sampler, Cover(), Turn(learner, 2, 1.0, teacher, teacher)))
            earned.append(sampler.score([learner.candidates()[0].controller], 50, "test").mean[0])
    assert earned[0] == 0 and earned[1] > 0.9


def test_contests_grow_rarer_and_one_is_held_while_another_learner_leads():
    learner, sizes = Networks(), []
    with sampling(load_problem(Lamps)) as sampler:
        for learner.rounds in (0, 47, 48, 95, 96, 143, 144, 287, 288, 336):
            learner._choose_members(sampler, outdone=False, lesson=None)
            sizes.append(len(learner.members))
        learner._choose_members(sampler, outdone=True, lesson=None)
    assert sizes == [2, 2, 1, 1, 2, 2, 1, 1, 2, 1]
    leader, challenger = learner.members
    assert challenger.policy is leader.policy and challenger.reach != leader.reach


def test_a_gauge_that_matters_after_one_action_of_many_gets_symbols():
    problem = with_alphabet(load_problem(Safe), math.inf, math.inf)
    tree = problem.vocabulary["alphabet"]
    assert tree["part"][0] == 0 and 0 < tree["cut"][0] < 6  # It reads about 0 until the lock jams, and then about 6.


def test_it_learns_listed_actions_from_real_readings():
    problem = with_alphabet(load_problem(Gauges), 2000, math.inf)
    shape, learner = problem.simulator.shape, Networks()
    assert Networks.suits(shape, Settings()) and not shape.action_size
    assert not Networks.suits(replace(shape, parts=[0] * 1000), Settings())  # It would hold up the trees.
    with sampling(problem) as sampler:
        sampler.spent.steps = 100_000
        list(learner.update(sampler, Cover(), Turn(learner, 2, 3.0, None)))
        assert sampler.score([learner.candidates()[0].controller], 50, "test").mean[0] > 65  # Random play earns 33.
