"""Planning for a model whose states emit parts. It is done as if a reading showed only the state that it fits best.

That understates what will be seen, and leaves a table to plan on. The policy's filter then takes in the whole reading.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from basecamp_dist.loop.candidate import Candidate
from basecamp_dist.planning.model import Model
from basecamp_dist.planning.point_based import plan
from workers.policies.belief import BeliefController
from workers.policies.parts import Encoding, PartsController
from workers.reducers.em.emissions import Emissions


def plan_on_parts(
    model: Model, moments: NDArray[np.float32], encoding: Encoding, seed: int, deadline: float, fixed_length: bool
) -> Candidate:
    """The model's own observations tell only whether an episode goes on."""
    emissions, going = Emissions.of(moments, encoding), model.emission[:, :1]
    table = np.concatenate([going * emissions.symbols(np.random.default_rng(seed)), model.emission[:, 1:]], axis=1)
    tabular = replace(model, shape=replace(model.shape, observations=table.shape[1]), emission=table)
    found, weights = plan(tabular, seed, deadline, fixed_length), emissions.weights()
    weights[:, :1] += np.log(going)
    assert isinstance(own := found.controller, BeliefController)
    plans, information = (own.values, own.actions, own.edges, own.stages), emissions.information(moments[:, 0])
    return replace(found, controller=PartsController(encoding, own.start, own.transition, weights, *plans, information))
