"""The running scales of a trainee's features, rewards and unbounded amounts, which its own episodes decide."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from workers.arrays import Floats, Ints, Singles
from workers.policies.layers import SKIP, Architecture
from workers.reducers.network.decisions import Decisions
from workers.reducers.network.trainee import Trainee, critic_architecture
from workers.shape import Shape

FIRST_SCALES = 4  # For this many first rounds, the scales are rough, and change with no correction to the weights.
SETTLING_SCALES = 200  # After about this many rounds, the running scales change ever more slowly.
# A spread is widened by this share, up to this much. That of a constant feature, which would be 0, is this share of one
# more than the feature's size.
SPREAD_MARGIN = 0.05


def adaptation(rounds: int) -> float:
    """The weight of a round in the running scales. It falls, so that late rounds do not disturb what was learned."""
    return max(1 / (rounds + 1), 0.1 / (1 + (rounds / SETTLING_SCALES) ** 2))


def with_reward_scales(trainee: Trainee, rewards: Floats) -> Trainee:
    share = adaptation(trainee.rounds - 1) if trainee.reward_spread or not trainee.waiting else 1.0
    centre = trainee.reward_centre + share * (rewards.mean() - trainee.reward_centre)
    spread = trainee.reward_spread + share * (rewards.std() - trainee.reward_spread)
    return replace(trainee, reward_centre=float(centre), reward_spread=float(spread))


def feature_scales(features: Singles, siblings: Ints) -> tuple[Floats, Floats]:
    """Return the centre and the spread by which to standardise features [steps, units, features]."""
    flat = features.reshape(-1, features.shape[2])
    sample = flat[:: len(flat) // 4000 + 1].astype(float)
    mean, deviation = sample.mean(axis=0), sample.std(axis=0)
    deviation += SPREAD_MARGIN * np.where(deviation > 1e-6 * np.abs(mean), deviation.clip(max=1), np.abs(mean) + 1)
    # A category with many values has many features. Together they get the variance that an amount's one feature has.
    return mean, deviation * np.sqrt(siblings)


def with_scales(trainee: Trainee, data: Decisions) -> Trainee:
    """Update the features' running means and deviations, and adjust the weights so that the outputs stay the same."""
    policy, share = trainee.policy, np.float32(adaptation(trainee.rounds))
    mean, deviation = feature_scales(data.features, policy.inputs.siblings())
    centre, spread = (1 - share) * policy.centre + share * mean, (1 - share) * policy.spread + share * deviation
    scales: dict[str, Any] = {
        "centre": centre.astype(np.float32),
        "spread": np.maximum(spread, 1e-30).astype(np.float32),
    }
    if trainee.rounds < FIRST_SCALES:
        return replace(trainee, policy=replace(policy, **scales))
    moved = (scales["centre"] - policy.centre) / policy.spread, scales["spread"] / policy.spread
    weights, mean_weights = (
        _undoing(policy.architecture, each, *moved) for each in (policy.weights, trainee.mean_weights)
    )
    critic = _undoing(critic_architecture(policy), trainee.critic, *moved)
    return replace(trainee, policy=replace(policy, weights=weights, **scales), mean_weights=mean_weights, critic=critic)


def _undoing(architecture: Architecture, weights: Singles, shift: Singles, ratio: Singles) -> Singles:
    """Return weights that give the same outputs once the first features have become (feature - shift) / ratio."""
    weights = np.array(weights)
    layers = architecture.layers(weights)
    first, skip = layers.first[: len(shift)], layers.skip[:, : len(shift)]
    layers.first_bias[:] += shift @ first
    layers.last_bias[:] += SKIP * (skip @ shift)
    first *= ratio[:, None]
    skip *= ratio
    return weights


def with_stretch(trainee: Trainee, shape: Shape, played: Singles) -> Trainee:
    """If an unbounded numeric action often exceeds its scale, widen the scale. Its mean stays, and its noise grows."""
    policy, heads = trainee.policy, trainee.policy.heads(shape)
    slots = policy.slots
    free = ~np.logical_and(*shape.action_parts.has_bounds())[slots].any(axis=0)
    if not free.any():
        return trainee
    standard = (played[:, slots] - heads.centre[slots]) / heads.half_range[slots]
    factor = np.where(free, np.clip(np.sqrt((standard**2).mean(axis=(0, 1))), 1, 2), 1).astype(np.float32)
    weights, mean_weights = np.array(policy.weights), np.array(trainee.mean_weights)
    by_output = np.repeat(factor, np.maximum(heads.sizes[slots[0]], 1))
    for layers in map(policy.architecture.layers, (weights, mean_weights)):
        layers.last[:], layers.skip[:] = layers.last / by_output[:, None], layers.skip / by_output[:, None]
        layers.last_bias[:] /= by_output
    policy = replace(policy, weights=weights, stretch=policy.stretch * factor)
    return replace(trainee, policy=policy, mean_weights=mean_weights)
