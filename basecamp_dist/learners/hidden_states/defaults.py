"""The hyperparameters of the learner that fits a hidden Markov model (HMM) by EM and plans on it.

The learner works in *rounds*. Each round samples a batch of episodes, runs several *searches*, and plans on the best
models that they find. A search is one run of EM that may also split and merge hidden states.

A model is *small* if it has at most `SMALL_MODEL_STATES` hidden states, and *large* otherwise. It is *factored* if its
states emit each component of an observation vector, instead of one discrete observation.

A cost is an amount of computation. Its unit is the time to simulate one step of a tabular problem.
"""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Defaults:
    # The size of a model. These caps bound its memory and the time of an E-step.
    max_transition_entries: float = 6e6
    max_reward_entries: float = 4e6  # This caps the table that counts how often each reward bin occurs.
    max_reward_bins: int = 16
    # A factored model's belief update uses dense matrices, so its caps are lower.
    max_emission_features: int = 256  # This caps the sufficient statistics of an observation: see `Encoding`.
    max_factored_states: int = 64

    # The steps of an episode that are fitted.
    # If episodes are shorter than this on average, a window of recent history holds all of one, so no HMM is fitted.
    min_episode_steps: int = 3
    min_fitted_steps: int = 20  # Even with a low discount factor, it takes this many steps to identify the states.
    max_fitted_steps: int = 400  # Beyond this, more episodes teach more than longer ones.
    # Between those limits, this many times 1 / (1 - discount) steps are fitted. Later ones have 5% of the weight.
    effective_horizons: float = 3

    # The size of a round, which `Round.of` computes. Searches, steps and costs are multiplied by --width.
    # A round's *budget* is 1 in the first round and grows after each. Two multipliers follow from it:
    # - `training_scale` follows the budget's square root. It scales the batch, the EM minibatches and the number of
    #   EM updates.
    # - `batch_scale` is 1 for a small model. For a large one it follows the budget, and scales the batches further.
    searches: int = 2  # One splits the states of the previous model, and the other sometimes starts from scratch.
    long_episode_steps: float = 60  # Shorter episodes need fewer EM updates, so `training_scale` is reduced.
    max_training_scale: float = 2.5
    max_batch_scale: float = 4
    batch_steps: float = 3e5  # A batch has this many steps, times `training_scale` squared.
    steps_per_row: float = 8000  # The batch is enlarged to give this many steps for each state-action pair.
    max_batch_steps: float = 2.8e6  # This cap, times `batch_scale`, bounds the data that a round holds in memory.
    simulation_cost: float = 2e8  # Simulating the first batch may cost this much. An E-step on it costs about the same.
    max_simulation_growth: float = 4  # The budget multiplies that allowance by at most this factor.
    search_cost: float = 1e8  # One search may cost this much, times `training_scale` squared.
    factored_search_factor: float = 4  # A factored model grows from a single state, so its searches may cost more.
    max_batch_floats: float = 4e7  # This caps the floats in a factored model's batch, to bound its memory.
    min_episodes: int = 32
    # A round uses at most the run's remaining steps divided by this, which leaves enough to evaluate its policies.
    rounds_in_steps_left: int = 4
    episodes_per_held_out: int = 10  # One episode in this many is held out.

    # Choosing a model.
    finalists: int = 3  # Only this many of the searches' models get an EM step on the whole batch, which is costly.
    restart_period_small: int = 2  # Half of the searches start from scratch once in this many rounds.
    restart_period_large: int = 4  # Restarts are rarer for a large model, since they seldom catch up with it.
    # A round counts as an improvement only if the held-out log-likelihood rises by both of these margins.
    significance: float = 4  # This one is in standard errors.
    min_rise: float = 10  # This one is per step, in multiples of `LIKELIHOOD_TOLERANCE`.

    # The relative weights of the behaviour policies that collect episodes: uniform random play, two explorers (the
    # novelty seeker and the goal seeker), and the learner's own policies. Until a policy acts on an informative
    # observation, only random play shows that it predicts a reward. That matters most while the model is small.
    uniform_share_small: float = 0.6
    uniform_share_large: float = 0.1
    novelty_share: float = 0.7
    goal_share: float = 0.35
    goal_share_without_gain: float = 3.0  # This replaces `goal_share` while no policy clearly beats random play.
    policy_share: float = 0.35  # The learner's best policy and its latest policy each get this weight.
    explorer_epsilon: float = 0.05  # The explorers are stochastic already, so their ε-greedy rate is low.

    # The explorers plan by value iteration on the hidden states, looking about 20 steps ahead.
    explorer_discount: float = 0.95
    explorer_sweeps: int = 60
    # The novelty seeker's bonuses are in logits. They are small, so that it stays close to uniform play.
    prospect_bonus: float = 0.4  # This favours states from which different rewards can still be reached.
    rarity_bonus: float = 0.2  # This favours states that were seldom visited.
    rarity_floor: float = 0.02  # This share of the mean visit count is added to each state's, to bound its bonus.
    goals: int = 16  # The goal seeker draws this many observations, and as many rewards, as goals to reach.
    detour_penalty: float = 2  # An action's logit falls by this much for each step that it adds to the route.
    max_detour: float = 4  # A longer detour counts as no worse, since the belief may be wrong.

    # Scheduling this learner among the others: see `Pace`.
    growth: float = 1.56  # The budget is multiplied by this after each round, so `training_scale` grows by a quarter.
    patience_small: int = 2  # The learner is paused after this many rounds without improvement.
    patience_large: int = 8  # A large model improves in small steps, with plateaus between them.
    # On a slow simulator, the learner waits until the run has simulated this many steps, so that more sample-efficient
    # learners go first. A factored model starts sooner, since a vector tells more than one discrete observation does.
    # That is no help if it can choose among only a few of the actions.
    warm_up: float = 3e5
    early_warm_up: float = 2e4
    # The same where it learns from kept episodes. Its turns then play little, and so must its races.
    kept_warm_up_episodes: float = 20
    kept_patience: int = 8
    kept_race_share: float = 0.01
    kept_weight: float = 3


DEFAULTS = Defaults()
