"""One round of proximal policy optimisation (Schulman et al., 2017) on the episodes of a shard.

A *unit* is a group of readings and of parts of the action, such as those of one machine. All units share one network.
With ρ the ratio of the new and old probability of what a unit played, and A the step's standardised advantage, the
actor ascends the mean of min(ρ A, clip(ρ, 1 - ε, 1 + ε) A) plus a bonus for entropy. In the gradient, ρ is capped at 3.

The critic sees the policy's features and the earlier rewards. Its value of a step is the sum of its units' outputs, and
it descends its squared error against the λ-returns.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from storage.shards import Block
from workers.arrays import Flags, Floats, Ints, Singles
from workers.policies.network import FURTHEST, standardised
from workers.reducers.gae import gae
from workers.reducers.network.decisions import Decisions, earlier_rewards, without_shared_luck
from workers.reducers.network.gradients import backward, forward
from workers.reducers.network.likelihood import likelihood
from workers.reducers.network.scales import adaptation, with_reward_scales, with_scales, with_stretch
from workers.reducers.network.trainee import Trainee, critic_architecture
from workers.scores import Scores
from workers.shape import Shape

CLIP = 0.2  # ε
FURTHEST_ADVANTAGE = 5.0  # Advantages are clipped to this many standard deviations.
LEARNING_CRITIC = 50  # Over this many rounds, λ falls from 1 to its lasting value.
LOG_DEVIATIONS = -6.0, 0.5  # The range of a Gaussian's log deviation, in half-ranges.
REWARD_EMPHASIS = 2.0  # The critic's few features of rewards are this much larger than its many others.
# A narrow Gaussian is sensitive to its mean, so its network must take smaller steps. A policy with numeric actions
# lowers its learning rate while a round moves it by more than this Kullback-Leibler divergence.
MAX_DIVERGENCE = 0.03
AVERAGED_SHARE = 0.1  # The mean weights fade over this share of the rounds so far.


class Trained(NamedTuple):
    trainee: Trainee
    returns: Scores  # Of the shard's seeds.


@dataclass(frozen=True)
class Training:
    """The reducer. A round has one shard, since its updates follow one another."""

    shape: Shape
    trainee: Trainee
    seed: int
    rate: float  # Adam's learning rate.
    entropy: float  # The weight of the bonus.
    epochs: int
    minibatches: int  # In each epoch.
    fixed_length: bool  # All episodes have one length, so that a constant can be taken off every reward.
    episode_seeds: int  # The shard holds an episode for each of this many seeds, and then again for each twin.
    imitate: bool = False  # Another policy played the episodes. The actor then maximises their likelihood.
    taught: Flags | None = None  # [decisions]: those that it imitates, if not all were the teacher's.

    def reduce(self, blocks: Sequence[Block]) -> Trained:
        data = Decisions.of(blocks, self.shape, self.trainee.policy.inputs)
        return Trained(self.trained_on(data), Scores.of(data.returns(self.shape.discount, self.episode_seeds)[None]))

    def trained_on(self, data: Decisions) -> Trainee:
        with np.errstate(all="ignore"):  # The learner discards a trainee whose numbers are not finite.
            trainee = self._updated(data) if self.trainee.rounds else self.trainee
            if not trainee.waiting:
                trainee = with_stretch(with_scales(trainee, data), self.shape, data.played)
        return replace(trainee, rounds=trainee.rounds + 1, waiting=max(trainee.waiting - 1, 0))

    def merge(self, parts: Sequence[Trained]) -> Trained:
        (only,) = parts
        return only

    def _updated(self, data: Decisions) -> Trainee:
        policy, heads = self.trainee.policy, self.trainee.policy.heads(self.shape)
        x = standardised(data.features, policy.centre, policy.spread)
        trainee, critic_shape = with_reward_scales(self.trainee, data.rewards), critic_architecture(policy)
        critic_x = _with_earlier_rewards(x, data, trainee)
        trainee, gains, targets = self._advantages(trainee, data, critic_x)
        if not (trainee.value_scale or self.imitate):
            return trainee
        actor, critic = np.append(policy.weights, policy.log_deviations), np.array(trainee.critic)
        weights, log_deviations = np.split(actor, [policy.weights.size])
        layers, critic_layers = policy.architecture.layers(weights), critic_shape.layers(critic)
        outputs = forward(layers, x).outputs
        before = likelihood(heads, policy.slots, outputs, log_deviations, data.rows, data.played).log_probability
        actor_adam, critic_adam, units = trainee.actor_adam, trainee.critic_adam, policy.inputs.units
        choices = min(int(policy.slots.shape[1]), heads.max_active)  # Those that a unit can make at once.
        entropy = self.entropy / math.sqrt(heads.max_active) / choices
        is_amount = heads.sizes[policy.slots[0]] == 0
        for some in self._minibatches(len(x)):
            done = forward(layers, x[some])
            found = likelihood(heads, policy.slots, done.outputs, log_deviations, data.rows[some], data.played[some])
            # `pull` is the objective's derivative by each log-probability.
            if self.imitate:
                pull = np.ones_like(before[some]) * (1 if self.taught is None else self.taught[some, None])
            else:
                ratio, gain = np.exp(found.log_probability - before[some]), gains[some, None]
                pull = np.where(np.sign(gain) * (ratio - 1) < CLIP, np.minimum(ratio, 3) * gain, 0)
            count = len(some) * units
            by_outputs = (pull[..., None] * found.by_outputs + entropy * found.bonus) / count
            by_deviations = np.einsum("tu,tus->s", pull, found.by_log_deviations) / count + entropy * is_amount
            # A teacher's own certainty would leave the policy nothing to explore with.
            by_deviations *= not self.imitate
            ascent = np.append(
                backward(policy.architecture, layers, done, by_outputs), by_deviations.astype(np.float32)
            )
            actor_adam, change = actor_adam.step(-ascent, 0.0 if trainee.waiting else self.rate)
            change[: weights.size] *= trainee.throttle
            actor += change
            np.clip(log_deviations, *LOG_DEVIATIONS, out=log_deviations)

            done = forward(critic_layers, critic_x[some])
            errors = (done.outputs.sum(axis=(1, 2)) / math.sqrt(units) - targets[some]) / len(some)
            by_values = np.repeat(errors, units) * (2 / math.sqrt(units))
            gradient = backward(critic_shape, critic_layers, done, by_values)
            critic_adam, change = critic_adam.step(gradient, self.rate)
            critic += change
        if is_amount.any() and not self.imitate:
            trainee = _throttled(trainee, found.log_probability - before[some])
        # What it has just been taught must not be diluted by what it did before.
        share = 1.0 if self.imitate else min(1 / (AVERAGED_SHARE * trainee.rounds), 1.0)
        trainee = replace(
            trainee, mean_weights=trainee.mean_weights + np.float32(share) * (weights - trainee.mean_weights)
        )
        policy = replace(policy, weights=weights.copy(), log_deviations=log_deviations.copy())
        return replace(trainee, policy=policy, critic=critic, actor_adam=actor_adam, critic_adam=critic_adam)

    def _advantages(self, trainee: Trainee, data: Decisions, x: Singles) -> tuple[Trainee, Singles, Singles]:
        """Return the trainee with an updated `value_scale`, the standardised advantages, and the critic's targets."""
        share = adaptation(trainee.rounds - 1)
        discount = self.shape.discount * (1 - 1 / trainee.reach)
        # λ starts at 1, because an untrained critic undervalues actions that pay off late. It then falls until rewards
        # are summed for about a sixth of the reach, after which the critic's estimate takes over.
        gae_lambda = 1 - min(6 / trainee.reach, 0.5) * min(trainee.rounds / LEARNING_CRITIC, 1)
        rewards, zeros = data.rewards - trainee.reward_centre * self.fixed_length, np.zeros(len(x))
        spread = math.sqrt(np.mean(gae(rewards, zeros, data.last, data.cut, discount, 1.0) ** 2))
        scale = trainee.value_scale + share * (spread - trainee.value_scale) if trainee.value_scale else spread
        trainee = replace(trainee, value_scale=float(scale))
        outputs = forward(critic_architecture(trainee.policy).layers(trainee.critic), x).outputs
        values: Floats = outputs.sum(axis=(1, 2), dtype=float) / math.sqrt(x.shape[1])
        gains = gae(rewards / (scale or 1.0), values, data.last, data.cut, discount, gae_lambda)
        own = without_shared_luck(gains, data.seed_numbers(self.episode_seeds) * (data.steps.max() + 1) + data.steps)
        standard = np.clip((own - own.mean()) / (own.std() + 1e-8), -FURTHEST_ADVANTAGE, FURTHEST_ADVANTAGE)
        return trainee, standard.astype(np.float32), (gains + values).astype(np.float32)

    def _minibatches(self, count: int) -> list[Ints]:
        rng, parts = np.random.default_rng(self.seed), min(self.minibatches, count)
        return [some for _ in range(self.epochs) for some in np.array_split(rng.permutation(count), parts)]


def _throttled(trainee: Trainee, log_ratios: Singles) -> Trainee:
    """`log_ratios` compare the probabilities of some actions after the round and before it."""
    divergence = float(np.mean(log_ratios**2)) / 2
    factor = min(max(MAX_DIVERGENCE / (divergence + 1e-9), 0.5), 2) ** 0.25
    return replace(trainee, throttle=min(trainee.throttle * factor, 1.0))


def _with_earlier_rewards(x: Singles, data: Decisions, trainee: Trainee) -> Singles:
    """The critic's features [decisions, units, features], given the policy's."""
    standard = np.clip((data.rewards - trainee.reward_centre) / (trainee.reward_spread or 1), -FURTHEST, FURTHEST)
    earlier = earlier_rewards(REWARD_EMPHASIS * standard, data.steps)
    return np.concatenate([x, np.repeat(earlier[:, None], x.shape[1], axis=1)], axis=2)
