"""Point-based value iteration (PBVI) for a model with factored emissions, whose states emit an observation's parts.

PBVI needs a finite set of observations, so the planner assumes that an observation reveals only the state under which
it is most likely. That understates what the policy will know, because its filter uses the whole observation.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from basecamp_dist.loop.candidate import Candidate
from basecamp_dist.planning.model import Model
from basecamp_dist.planning.point_based import plan
from workers.arrays import Singles
from workers.policies.belief import BeliefController
from workers.policies.parts import Encoding, PartsController
from workers.reducers.em.emissions import Emissions


def plan_on_parts(
    model: Model, moments: Singles, encoding: Encoding, seed: int, deadline: float, fixed_length: bool
) -> Candidate:
    """Plan on `model`, whose own observations tell only whether an episode continues.

    `moments` [moves, statistics, states] are the summed statistics from which the parts' emissions are estimated.
    """
    emissions, continuing = Emissions.of(moments, encoding), model.emission[:, :1]
    table = np.concatenate([continuing * emissions.symbols(np.random.default_rng(seed)), model.emission[:, 1:]], axis=1)
    tabular = replace(model, shape=replace(model.shape, observations=table.shape[1]), emission=table)
    candidate, weights = plan(tabular, seed, deadline, fixed_length), emissions.weights()
    weights[:, :1] += np.log(continuing)
    assert isinstance(planned := candidate.controller, BeliefController)
    alpha_vectors = planned.values, planned.actions, planned.edges, planned.stages
    controller = PartsController(encoding, planned.start, planned.transition, weights, *alpha_vectors)
    return replace(candidate, controller=controller)
