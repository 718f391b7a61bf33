"""How large the HMM and a round of fitting may be. All of it follows from declared costs and from counts."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from basecamp_dist.learners.hidden_states.defaults import DEFAULTS
from basecamp_dist.loop.cover import mean_cost
from basecamp_dist.loop.sampler import Behaviour, Sampler
from workers.arrays import Floats
from workers.policies.parts import Encoding
from workers.reducers.em.counts import Counts
from workers.reducers.em.search import SMALL_MODEL_STATES
from workers.shape import Shape

BINS = DEFAULTS.max_reward_bins


def stop(shape: Shape) -> int:
    """Return the number of steps of an episode that are worth fitting."""
    weighty = round(DEFAULTS.effective_horizons / max(1 - shape.discount, 1e-9))
    return min(shape.horizon, DEFAULTS.max_fitted_steps, max(DEFAULTS.min_fitted_steps, weighty))


def most_states(shape: Shape, bins: int, reads_parts: bool = False) -> int:
    """Return the most hidden states that a model with this many reward bins may have."""
    by_transitions = math.sqrt(DEFAULTS.max_transition_entries / (shape.actions + shape.first_observation))
    most = int(min(by_transitions, DEFAULTS.max_reward_entries / (shape.symbols * bins)))
    return min(most, DEFAULTS.max_factored_states) if reads_parts else most


def reads_parts(shape: Shape) -> bool:
    """Return whether to use factored emissions: the symbols lose information, and the parts are few enough."""
    return shape.learned_alphabet and Encoding.edges_of(Encoding.sizes_of(shape))[-1] <= DEFAULTS.max_emission_features


def levels(shape: Shape, known: Floats, seen: Floats) -> Floats:
    """Return the sorted rewards that get a bin each. Any other reward falls in the nearest bin.

    A change of bins discards the reward counts, so the `known` levels stay unless the range of rewards has doubled.
    """
    expected_states = max(shape.observations, 64)
    bins = int(np.clip(DEFAULTS.max_reward_entries / (shape.symbols * expected_states), 2, BINS))
    rewards = np.union1d(known, seen)
    if len(rewards) <= bins:
        return rewards
    if len(known) > 1 and np.ptp(rewards) <= 2 * np.ptp(known):
        return known
    return np.unique(np.quantile(rewards, np.linspace(0, 1, max(bins // 2, 2)), method="nearest"))


@dataclass(frozen=True)
class Round:
    """The size of one round. The last three fields are passed to each `Search`."""

    training_episodes: int  # They are divided among the searches.
    held_out_episodes: int
    training_scale: float  # About 1. It scales the number of EM updates and the smallest minibatch.
    effort: float  # The cost that one search may spend.
    batch_scale: float  # At least 1. It scales the batches of a large model, whose errors need more data to show.

    @staticmethod
    def of(sampler: Sampler, mixture: list[Behaviour], model: Counts | None, budget: float) -> Round:
        shape, states = sampler.shape, model.states if model else 0
        length = min(sampler.length, stop(shape))
        training_scale = min(
            math.sqrt(budget * min(length / DEFAULTS.long_episode_steps, 1)), DEFAULTS.max_training_scale
        )
        batch_scale = float(np.clip(budget / 2, 1, DEFAULTS.max_batch_scale)) if states > SMALL_MODEL_STATES else 1.0
        effort = DEFAULTS.search_cost * training_scale**2

        steps = max(DEFAULTS.batch_steps * training_scale**2, DEFAULTS.steps_per_row * states * shape.actions)
        steps = min(steps, DEFAULTS.max_batch_steps) * batch_scale
        cost = DEFAULTS.simulation_cost * min(budget, DEFAULTS.max_simulation_growth) * batch_scale**0.5
        fitted_length = min(length, model.length) if model else length
        episodes = min(steps / fitted_length, cost / mean_cost(mixture, sampler))
        episodes = max(episodes, DEFAULTS.min_episodes) * sampler.width
        if mixture[0].parts:  # A factored model starts early in a run, when a full batch would be out of proportion.
            steps_in_memory = DEFAULTS.max_batch_floats * sampler.width / shape.row_size
            steps = min(sampler.at_most_doubling(episodes * length), steps_in_memory)
            episodes, effort = max(steps / length, DEFAULTS.min_episodes), DEFAULTS.factored_search_factor * effort

        rounds, steps_each = DEFAULTS.rounds_in_steps_left, shape.horizon if sampler.whole else stop(shape)
        episodes = sampler.affordable(rounds * episodes, steps_each) // rounds
        held_out = max(episodes // DEFAULTS.episodes_per_held_out, 2)
        return Round(max(episodes - held_out, 2), held_out, training_scale, effort, batch_scale)

    @staticmethod
    def for_kept(reads_parts: bool) -> Round:
        """A round on kept episodes needs no batch of its own."""
        return Round(0, 0, 1.0, DEFAULTS.search_cost * (DEFAULTS.factored_search_factor if reads_parts else 1), 1.0)
