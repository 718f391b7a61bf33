"""Which problems a network suits, and the networks that training begins with.

There are up to three designs. One shares weights among *units*, which are similar pieces of a problem, such as the
machines of a fleet. One treats the whole problem as a single unit. And one puts *quantities*, which are numeric actions
from 0 up to a bound, on a cubic scale.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from basecamp_dist.learners.network.units import Grouping, alike_units, inputs_of, one_unit
from basecamp_dist.loop.candidate import Candidate
from basecamp_dist.loop.sampler import Sampler
from basecamp_dist.loop.settings import Settings
from storage.readings import is_ordinary
from workers.policies.layers import Architecture
from workers.policies.network import NetworkController
from workers.reducers.network.gradients import Adam
from workers.reducers.network.trainee import Trainee, critic_architecture
from workers.reducers.steps import Steps
from workers.shape import Shape

# When the action is a single discrete choice, a network is tried only within these two limits.
MAX_ACTIONS = 512  # It has an output for each.
MAX_PARTS = 128  # Among more parts of the observation, trees find the few that matter far sooner.
HIDDEN = 64  # The size of each hidden layer.
SHARED_HIDDEN = 32  # The same where units share the network, since each has few inputs.
MAX_UNSHARED_UNITS = 32  # With more alike units than this, only networks that share weights are tried.
LOG_DEVIATION = -0.9  # A new Gaussian's deviation is 0.4 half-ranges, so it seldom leaves its bounds.
CUBIC_LOG_DEVIATION = -1.8  # On a cubic scale it is narrower, since one large draw can spoil an episode.
# A network that is taken over from a teacher is good already, so it begins as an older one would.
ADOPTED_LOG_DEVIATION = -1.6  # Its Gaussians are at most this wide.
ADOPTED_ROUNDS = 20  # It counts as having had this many rounds, so that its scales change slowly.
CRITIC_ROUNDS = 10  # Its critic has this many rounds alone. An untrained critic's advantages would undo the imitation.
MATURITY = 1.5  # See `Trainee`.


def suits_network(shape: Shape, settings: Settings) -> bool:
    if shape.action_size:
        return settings.method != "paper"
    # An observation that is a single category gives it nothing that the learners which count symbols lack.
    has_features = shape.learned_alphabet or len(shape.parts) > 1
    fits = 1 < shape.actions <= MAX_ACTIONS and len(shape.parts) <= MAX_PARTS
    return settings.method == "auto" and has_features and fits


def first_trainees(
    sampler: Sampler, gaps: set[int], count: int | None, reaches: Sequence[float], codes: bool = True
) -> list[Trainee]:
    """Return `count` networks, or one for each way of grouping the parts, and one more if there are quantities.

    Those with the same grouping differ in their reach. `inputs_of` describes the other arguments.
    """
    shape = sampler.shape
    groupings = [alike] if (alike := alike_units(shape)) else []
    if not alike or len(alike.slots) <= MAX_UNSHARED_UNITS:
        groupings.append(one_unit(shape))
    designs = [(groupings[i % len(groupings)], i // len(groupings), False) for i in range(count or len(groupings))]
    if shape.action_parts.are_quantities().any():
        designs.append((groupings[0], 0, True))
    members = []
    for number, (grouping, which_reach, cubic) in enumerate(designs):
        rng = np.random.default_rng(sampler.seed("network-weights", number))
        members.append(new_trainee(shape, grouping, gaps, reaches[which_reach % len(reaches)], rng, cubic, codes))
    return members


def new_trainee(
    shape: Shape,
    grouping: Grouping,
    gaps: set[int],
    reach: float,
    rng: np.random.Generator,
    cubic: bool = False,
    codes: bool = True,
) -> Trainee:
    """It begins by playing about uniformly, or on a cubic scale about an eighth of each quantity's bound."""
    inputs, slots = inputs_of(shape, grouping, gaps, codes), grouping.slots
    hidden = HIDDEN if inputs.units == 1 else SHARED_HIDDEN
    outputs = int(np.maximum(shape.action_parts.sizes[slots[0]], 1).sum())
    actor = Architecture(inputs.units, inputs.features, hidden, outputs)
    # Until the first round has measured the features, a huge spread keeps them from reaching the network.
    scales = np.zeros(inputs.features, np.float32), np.full(inputs.features, 1e30, np.float32)
    narrow = cubic & shape.action_parts.are_quantities()[slots[0]]
    log_deviations = np.where(narrow, CUBIC_LOG_DEVIATION, LOG_DEVIATION).astype(np.float32)
    weights, by_slot = actor.initial(rng), (log_deviations, np.ones_like(log_deviations))
    policy = NetworkController(inputs, slots, *scales, hidden, outputs, weights, *by_slot, cubic, greedy=False)
    return _with_new_critic(policy, reach, rng)


def adopted(sampler: Sampler, lesson: Candidate | None, reach: float) -> list[Trainee]:
    """Return a trainee that goes on from the lesson if that is a network, and otherwise none."""
    if not (lesson and isinstance(policy := lesson.controller, NetworkController)):
        return []
    policy = replace(policy, greedy=False, log_deviations=policy.log_deviations.clip(max=ADOPTED_LOG_DEVIATION))
    trainee = _with_new_critic(policy, reach, np.random.default_rng(sampler.seed("adopted-critic")))
    return [replace(trainee, rounds=ADOPTED_ROUNDS, waiting=CRITIC_ROUNDS, maturity=MATURITY)]


def _with_new_critic(policy: NetworkController, reach: float, rng: np.random.Generator) -> Trainee:
    critic, numbers = critic_architecture(policy).initial(rng), policy.weights.size + policy.log_deviations.size
    return Trainee(policy, policy.weights, critic, Adam.start(numbers), Adam.start(critic.size), reach)


def gaps_in(steps: Steps, shape: Shape) -> set[int]:
    """Return the readings that are missing or infinite at times, which decides a network's inputs."""
    return set(np.flatnonzero(~is_ordinary(steps.rows[~steps.ended, : len(shape.parts)]).all(axis=0)).tolist())


def mean_policy(trainee: Trainee) -> NetworkController:
    return replace(trainee.policy, weights=trainee.mean_weights)
