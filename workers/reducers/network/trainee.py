"""A network policy in training, with its critic and its optimisers."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from workers.arrays import Singles
from workers.policies.layers import Architecture
from workers.policies.network import NetworkController
from workers.reducers.network.decisions import REWARD_RATES
from workers.reducers.network.gradients import Adam


@dataclass(frozen=True)
class Trainee:
    """A policy with all that its training needs."""

    policy: NetworkController  # It draws its actions.
    mean_weights: Singles  # A running mean of the policy's weights. It has less noise, and so plays better.
    critic: Singles  # The weights of a network with the `critic_architecture`.
    actor_adam: Adam  # For the policy's weights, followed by its log deviations.
    critic_adam: Adam
    reach: float  # Advantages look about this many steps ahead.
    reward_centre: float = 0.0  # The running mean of a step's reward.
    reward_spread: float = 0.0  # Its running standard deviation.
    value_scale: float = 0.0  # The critic's outputs are multiples of this. It is 0 until a reward has differed.
    throttle: float = 1.0  # It multiplies the learning rate of the policy's weights. See `MAX_DIVERGENCE`.
    rounds: int = 0
    # The next two are for a policy that was taken over from a teacher, and must not be undone at once.
    waiting: int = 0  # For this many more rounds, only the critic learns.
    maturity: float = 0.0  # It is added to the age by which the learning rate and the entropy bonus fall.

    def is_finite(self) -> bool:
        policy, adams = self.policy, (self.actor_adam, self.critic_adam)
        arrays = policy.weights, policy.log_deviations, policy.centre, policy.spread, policy.stretch, self.critic
        moments = (each for adam in adams for each in (adam.mean, adam.square))
        scales = np.array([self.reward_centre, self.reward_spread, self.value_scale, self.throttle])
        return all(np.isfinite(each).all() for each in (*arrays, self.mean_weights, *moments, scales))


def critic_architecture(policy: NetworkController) -> Architecture:
    return policy.architecture._replace(features=policy.inputs.features + len(REWARD_RATES), outputs=1)
