"""The tuned numbers of the hidden-state learner. Costs are in the unit of `Shape.step_cost`."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Defaults:
    # The size of a model. These caps bound its memory and the time of an E-step.
    max_transition_entries: float = 6e6
    max_reward_entries: float = 4e6  # Of the table that counts reward bins.
    max_reward_bins: int = 16
    # An HMM with factored emissions, whose states emit the observation's parts, has a dense filter and so is smaller.
    max_emission_features: int = 256  # See `Encoding`.
    max_factored_states: int = 64

    # The steps of an episode that are fitted.
    min_episode_steps: int = 3  # If episodes are shorter on average, a window holds all of one, so no HMM is needed.
    min_fitted_steps: int = 20  # Even under a strong discount, the hidden states need this long to show themselves.
    max_fitted_steps: int = 400  # Beyond this, more episodes teach more than longer ones.
    effective_horizons: float = 3  # After this many times 1 / (1 - discount) steps, 5% of the weight is left.

    # The size of a round: see `Round`. Steps and costs are for each unit of --width.
    searches: int = 2  # One splits the last model, and the other can start afresh.
    full_care_length: float = 60  # Shorter episodes need fewer updates.
    max_care: float = 2.5
    max_depth: float = 4
    batch_steps: float = 3e5  # At a care of 1.
    steps_per_row: float = 8000  # A large model gets this many steps for each pair of a state and an action.
    max_batch_steps: float = 2.8e6  # At a depth of 1. It bounds the shards that a round holds.
    simulation_cost: float = 2e8  # The most to spend on a first batch. An E-step on it costs about the same.
    max_simulation_growth: float = 4
    search_cost: float = 1e8  # Of one search, at a care of 1.
    factored_search_factor: float = 4  # A factored model grows from a single state, so its searches are longer.
    max_batch_floats: float = 4e7  # A cap on the numbers in the parts that a round holds, to bound its memory.
    min_episodes: int = 32
    parts_of_steps_left: int = 4  # A round takes at most one part in this many, so that a race can follow.
    episodes_per_held_out: int = 10  # One episode in this many is held out.

    # Choosing a model.
    finalists: int = 3  # Only the best searches' models get an EM step on all the shards, which is costly.
    restart_period_small: int = 2  # Every second search starts afresh once in this many rounds.
    restart_period_large: int = 4  # A fresh start seldom catches up with a large model.
    significance: float = 4  # The standard errors by which the held-out likelihood must rise to count as improving.
    min_rise: float = 10  # It must also rise by this many times the `LIKELIHOOD_TOLERANCE` that never matters.

    # The relative shares of its behaviour policies. Only uniform play links a clue to a reward while no policy knows
    # to, which matters most while models are small.
    uniform_share_small: float = 0.6
    uniform_share_large: float = 0.1
    novelty_share: float = 0.7
    goal_share: float = 0.35
    goal_share_without_gain: float = 3.0  # While no policy beats random play, the search for rewards comes first.
    policy_share: float = 0.35  # For each of its best and its latest policy.
    explorer_epsilon: float = 0.05  # The explorers are random already, so they need few uniform actions.

    # The explorers plan by value iteration on the hidden states, looking about 20 steps ahead.
    explorer_discount: float = 0.95
    explorer_sweeps: int = 60
    # The novelty seeker's bonuses are in logits. They are small, so that it stays close to uniform play.
    prospect_bonus: float = 0.4
    rarity_bonus: float = 0.2
    rarity_floor: float = 0.02  # A state counts as visited at least this share of the mean, which bounds its bonus.
    goals: int = 16  # The goal seeker draws this many observations, and as many rewards.
    detour_penalty: float = 2  # The logit that an action loses for each step that it wastes on the way to a goal.
    max_detour: float = 4  # A longer detour counts as no worse, since the belief may be wrong.

    growth: float = 1.56  # So the care, which follows the budget's square root, grows by a quarter in each round.
    patience_small: int = 2
    patience_large: int = 8  # A large model improves in small steps, with plateaus between them.
    # On a slow simulator, the first steps go to learners that need fewer. Parts tell more in a step than symbols do.
    warm_up_symbols: float = 3e5
    warm_up_factored: float = 2e4


DEFAULTS = Defaults()
