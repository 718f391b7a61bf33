"""Random models as plain dense arrays, and sparse models turned back into them."""

import numpy as np

from basecamp_dist.problems.models.tables import entry_rows, outcomes


def distributions(rng, *shape):
    """Random rows, about half of whose entries are zero."""
    weights = rng.random(shape) * (rng.random(shape) < 0.5)
    np.put_along_axis(weights, rng.integers(shape[-1], size=(*shape[:-1], 1)), 0.5, axis=-1)
    return weights / weights.sum(-1, keepdims=True)


def random_arrays(seed, states=3, actions=2, observations=3, steps=()):
    rng = np.random.default_rng(seed)
    return {
        "start": distributions(rng, states),
        "transition": distributions(rng, *steps, actions, states, states),
        "observation": distributions(rng, *steps, actions, states, observations),
        "reward": rng.normal(size=(*steps, actions, states)),
    }


def tables(model):
    """Transition [A, S, S'], observation [A, S', O] and reward [A, S, S', O], which is 0 where it cannot happen."""
    move, seen, _ = outcomes(model.moves, model.sensor)
    reward = np.zeros((model.moves.shape[0], model.states, model.observations))
    paid = model.rewards if model.rewards_by_observation else model.rewards[move]
    reward[entry_rows(model.moves)[move], model.moves.indices[move], seen] = paid
    parts = model.moves.toarray(), model.sensor.toarray(), reward
    return [part.reshape(-1, model.states, *part.shape[1:]) for part in parts]
