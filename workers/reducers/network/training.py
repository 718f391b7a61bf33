"""One round of proximal policy optimisation (Schulman et al., 2017) on the episodes of a shard.

With ρ the ratio of a unit's new and old probability of what it played, and A the step's standardised advantage, the
actor ascends the mean of min(ρ A, clip(ρ, 1 - ε, 1 + ε) A) plus a bonus for entropy. The critic sees the policy's
features and the earlier rewards. Its value of a step is the sum of its units' outputs, and it descends its squared
error against the λ-returns.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from storage.shards import Block
from workers.arrays import Floats, Ints, Singles
from workers.policies.layers import Architecture
from workers.policies.network import FURTHEST, NetworkController
from workers.reducers.network.decisions import REWARD_RATES, Decisions, advantages, earlier_rewards, without_shared_luck
from workers.reducers.network.gradients import Adam, backward, forward
from workers.reducers.network.likelihood import likelihood
from workers.scores import Scores
from workers.shape import Shape

CLIP = 0.2  # ε
FURTHEST_ADVANTAGE = 5.0  # Advantages are clipped to this many standard deviations.
LEARNING_CRITIC = 50  # Over this many rounds, λ falls from 1 to its lasting value.
LOG_DEVIATIONS = -6.0, 0.5  # The range of a Gaussian's log deviation, in half-ranges.
REWARD_EMPHASIS = 2.0  # The critic's few features of rewards are this much larger than its many others.
MIN_SPREAD = 0.05  # A feature's spread is at least this share of its input's, so that a still one is not amplified.


@dataclass(frozen=True)
class Trainee:
    """A policy with all that its training needs."""

    policy: NetworkController  # It draws its actions.
    critic: Singles  # The weights of a network with the `critic_architecture`.
    actor_adam: Adam  # For the policy's weights, followed by its log deviations.
    critic_adam: Adam
    reach: float  # Advantages look about this many steps ahead.
    reward_centre: float = 0.0  # The running mean of a step's reward.
    reward_spread: float = 0.0  # Its running standard deviation.
    value_unit: float = 0.0  # The critic's outputs are in units of this. It is 0 until a reward has differed.
    rounds: int = 0

    def is_finite(self) -> bool:
        policy, adams = self.policy, (self.actor_adam, self.critic_adam)
        arrays = policy.weights, policy.log_deviations, policy.centre, policy.spread, policy.stretch, self.critic
        moments = (each for adam in adams for each in (adam.mean, adam.square))
        scales = np.array([self.reward_centre, self.reward_spread, self.value_unit])
        return all(np.isfinite(each).all() for each in (*arrays, *moments, scales))


def critic_architecture(policy: NetworkController) -> Architecture:
    return policy.architecture._replace(features=policy.inputs.features + len(REWARD_RATES), outputs=1)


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

    def reduce(self, blocks: Sequence[Block]) -> Trained:
        data = Decisions.of(blocks, self.shape, self.trainee.policy.inputs)
        with np.errstate(all="ignore"):  # The learner discards a trainee whose numbers are not finite.
            trainee = self._updated(data) if self.trainee.rounds else self.trainee
            trainee = _with_stretch(_with_scales(trainee, data), self.shape, data.played)
        returns = data.returns(self.shape.discount, self.episode_seeds)
        return Trained(replace(trainee, rounds=trainee.rounds + 1), Scores.of(returns[None]))

    def merge(self, parts: Sequence[Trained]) -> Trained:
        (only,) = parts
        return only

    def _updated(self, data: Decisions) -> Trainee:
        policy, heads = self.trainee.policy, self.trainee.policy.heads(self.shape)
        x = np.clip((data.features - policy.centre) / policy.spread, -FURTHEST, FURTHEST)
        trainee, critic_shape = _with_reward_scales(self.trainee, data.rewards), critic_architecture(policy)
        critic_x = _with_earlier_rewards(x, data, trainee)
        trainee, gains, targets = self._advantages(trainee, data, critic_x)
        if not (trainee.value_unit or self.imitate):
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
            pull = np.ones_like(before[some])  # The objective's derivative by each log-probability.
            if not self.imitate:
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
            actor_adam, change = actor_adam.step(-ascent, self.rate)
            actor += change
            np.clip(log_deviations, *LOG_DEVIATIONS, out=log_deviations)

            done = forward(critic_layers, critic_x[some])
            errors = (done.outputs.sum(axis=(1, 2)) / math.sqrt(units) - targets[some]) / len(some)
            by_values = np.repeat(errors, units) * (2 / math.sqrt(units))
            gradient = backward(critic_shape, critic_layers, done, by_values)
            critic_adam, change = critic_adam.step(gradient, self.rate)
            critic += change
        policy = replace(policy, weights=weights.copy(), log_deviations=log_deviations.copy())
        return replace(trainee, policy=policy, critic=critic, actor_adam=actor_adam, critic_adam=critic_adam)

    def _advantages(self, trainee: Trainee, data: Decisions, x: Singles) -> tuple[Trainee, Singles, Singles]:
        """The trainee with its unit of value brought up to date, the standardised advantages, and the targets."""
        share = _adaptation(trainee.rounds - 1)
        discount = self.shape.discount * (1 - 1 / trainee.reach)
        # A new critic knows nothing of what pays back later. Trusted at once, it would end every repair or inspection.
        decay = 1 - min(6 / trainee.reach, 0.5) * min(trainee.rounds / LEARNING_CRITIC, 1)
        rewards, zeros = data.rewards - trainee.reward_centre * self.fixed_length, np.zeros(len(x))
        spread = math.sqrt(np.mean(advantages(rewards, zeros, data.last, discount, 1.0) ** 2))
        unit = trainee.value_unit + share * (spread - trainee.value_unit) if trainee.value_unit else spread
        trainee = replace(trainee, value_unit=float(unit))
        outputs = forward(critic_architecture(trainee.policy).layers(trainee.critic), x).outputs
        values: Floats = outputs.sum(axis=(1, 2), dtype=float) / math.sqrt(x.shape[1])
        gains = advantages(rewards / (unit or 1.0), values, data.last, discount, decay)
        own = without_shared_luck(gains, data.seed_numbers(self.episode_seeds) * self.shape.horizon + data.steps)
        standard = np.clip((own - own.mean()) / (own.std() + 1e-8), -FURTHEST_ADVANTAGE, FURTHEST_ADVANTAGE)
        return trainee, standard.astype(np.float32), (gains + values).astype(np.float32)

    def _minibatches(self, count: int) -> list[Ints]:
        rng, parts = np.random.default_rng(self.seed), min(self.minibatches, count)
        return [some for _ in range(self.epochs) for some in np.array_split(rng.permutation(count), parts)]


def _adaptation(rounds: int) -> float:
    """The weight of a round in the running scales. It falls, so that late rounds do not disturb what was learned."""
    return max(1 / (rounds + 1), 0.1 / (1 + (rounds / 50) ** 2))


def _with_reward_scales(trainee: Trainee, rewards: Floats) -> Trainee:
    share = _adaptation(trainee.rounds - 1)
    centre = trainee.reward_centre + share * (rewards.mean() - trainee.reward_centre)
    spread = trainee.reward_spread + share * (rewards.std() - trainee.reward_spread)
    return replace(trainee, reward_centre=float(centre), reward_spread=float(spread))


def _with_earlier_rewards(x: Singles, data: Decisions, trainee: Trainee) -> Singles:
    """The critic's features [decisions, units, features], given the policy's."""
    standard = np.clip((data.rewards - trainee.reward_centre) / (trainee.reward_spread or 1), -FURTHEST, FURTHEST)
    earlier = earlier_rewards(REWARD_EMPHASIS * standard, data.steps)
    return np.concatenate([x, np.repeat(earlier[:, None], x.shape[1], axis=1)], axis=2)


def _with_scales(trainee: Trainee, data: Decisions) -> Trainee:
    """With the features' running means and standard deviations."""
    policy, share = trainee.policy, np.float32(_adaptation(trainee.rounds))
    flat = data.features.reshape(-1, data.features.shape[2])
    sample = flat[:: len(flat) // 4000 + 1].astype(float)
    mean, deviation = sample.mean(axis=0), sample.std(axis=0)
    deviation += MIN_SPREAD * np.where(deviation > 1e-6 * np.abs(mean), deviation.clip(max=1), np.abs(mean) + 1)
    # A category with many values has many features. Together they get the variance that an amount's one feature has.
    deviation *= np.sqrt(policy.inputs.siblings())
    centre, spread = (1 - share) * policy.centre + share * mean, (1 - share) * policy.spread + share * deviation
    scales = {"centre": centre.astype(np.float32), "spread": np.maximum(spread, 1e-30).astype(np.float32)}
    return replace(trainee, policy=replace(policy, **scales))


def _with_stretch(trainee: Trainee, shape: Shape, played: Singles) -> Trainee:
    """Where an amount without a bound is played far out, widen its scale. Its means stay, and its noise grows."""
    policy, heads = trainee.policy, trainee.policy.heads(shape)
    slots = policy.slots
    free = ~np.logical_and(*shape.action_parts.has_bounds())[slots].any(axis=0)
    if not free.any():
        return trainee
    standard = (played[:, slots] - heads.centre[slots]) / heads.half_range[slots]
    factor = np.where(free, np.clip(np.sqrt((standard**2).mean(axis=(0, 1))), 1, 2), 1).astype(np.float32)
    weights, by_output = np.array(policy.weights), np.repeat(factor, np.maximum(heads.sizes[slots[0]], 1))
    layers = policy.architecture.layers(weights)
    layers.last[:], layers.skip[:] = layers.last / by_output[:, None], layers.skip / by_output[:, None]
    layers.last_bias[:] /= by_output
    return replace(trainee, policy=replace(policy, weights=weights, stretch=policy.stretch * factor))
