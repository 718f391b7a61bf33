"""Small models, and slow but plainly correct versions of what the refit computes."""

import itertools
from dataclasses import replace

import numpy as np

from basecamp_dist.planning.model import Model
from basecamp_dist.problems.load import load_problem
from basecamp_dist.problems.models.tabular import TabularModel
from workers.playing import Player
from workers.policies.window import WindowController
from workers.reducers.em.counts import Counts
from workers.reducers.em.episodes import Episodes
from workers.shape import Shape
from workers.work import Segment


def random_counts(rng, states, moves=2, observations=3, bins=2):
    def some(*shape):
        return (100 * (0.1 + rng.random(shape))).astype(np.float32)

    shapes = (states,), (moves, states, states), (moves, observations, states), (moves, observations, bins, states)
    return Counts(
        *(some(*shape) for shape in shapes), 100 * states * rng.normal(size=(moves, states)), some(moves, 0, states)
    )


def random_episodes(rng, lengths, symbols=6, bins=2):
    steps = sum(lengths)
    drawn = rng.integers(symbols, size=steps, dtype=np.int32), rng.integers(bins, size=steps, dtype=np.uint8)
    return Episodes(np.cumsum([0, *lengths]), *drawn, rng.normal(size=steps))


def random_model(seed, states, horizon, discount, first_observation=False, terminates=False):
    rng, moves = np.random.default_rng(seed), 2 + first_observation
    shape = Shape(2, 3, horizon, discount, first_observation=first_observation, terminates=terminates)
    emission = rng.dirichlet(np.full(3, 0.5), (moves, states)).transpose(0, 2, 1)
    if first_observation and terminates:
        emission[-1, -1] = 0
        emission /= emission.sum(axis=1, keepdims=True)
    tables = rng.dirichlet(np.ones(states)), rng.dirichlet(np.full(states, 0.3), (moves, states)), emission
    return Model(shape, *(np.ascontiguousarray(t, np.float32) for t in tables), rng.normal(size=(2, states)))


def model_of(tables, horizon):
    """A `TabularModel` as if it had been fitted exactly."""
    transition = tables.moves.toarray().reshape(tables.actions, tables.states, -1)
    emission = tables.sensor.toarray().reshape(tables.actions, tables.states, -1).transpose(0, 2, 1)
    shape = Shape(tables.actions, tables.observations, horizon, tables.discount)
    return Model(shape, *(t.astype(np.float32) for t in (tables.start, transition, emission)), tables.mean_reward[0])


def simulator_of(model):
    tables = TabularModel(
        model.start, model.transition, model.emission.transpose(0, 2, 1), model.reward, model.shape.discount
    )
    return load_problem(tables, horizon=model.shape.horizon).simulator


def recorded(simulator, episodes, controller=None, **options):
    """Blocks that stay valid. Without a controller, play is uniform."""
    if controller is None:
        controller, options = WindowController.constant(simulator.shape), {"uniform_from": 0}
    segment = Segment(controller, 1, 0, episodes, simulator.shape.horizon, **options)
    return [replace(b, codes=b.codes.copy(), rewards=b.rewards.copy()) for b in simulator.record(segment, np.inf)]


def enumerated(counts, data):
    """Log-likelihoods and expected counts, by listing every path of hidden states."""
    start, transition, emission, payoff = counts.initial(), counts.transition(), counts.emission(), counts.payoff()
    sums, likelihoods = Counts(*(np.zeros(array.shape) for array in vars(counts).values())), []
    for low, high in itertools.pairwise(data.offsets):
        steps = [(*divmod(data.symbols[t], emission.shape[1]), data.bins[t], data.rewards[t]) for t in range(low, high)]
        paths = np.array(list(itertools.product(range(counts.states), repeat=len(steps) + 1))).T
        chances = start[paths[0]].astype(float)
        for (a, o, b, _), here, there in zip(steps, paths, paths[1:], strict=False):
            chances *= transition[a, here, there] * emission[a, o, there] * payoff[a, o, b, here]
        likelihoods.append(np.log(chances.sum()))
        chances /= chances.sum()
        np.add.at(sums.start, paths[0], chances)
        for (a, o, b, reward), here, there in zip(steps, paths, paths[1:], strict=False):
            np.add.at(sums.transition_counts[a], (here, there), chances)
            np.add.at(sums.observation_counts[a, o], there, chances)
            np.add.at(sums.reward_counts[a, o, b], here, chances)
            np.add.at(sums.reward_sums[a], here, chances * reward)
    return np.array(likelihoods), sums


def tree_value(model, controller=None):
    """The controller's value over every history, or the optimum."""
    shape = model.shape
    player = controller and Player(controller, shape)

    def wanted(first, history):
        action = player.start(0, first)
        for step in history:
            action = player.step(*step)
        return action

    def value(mass, first, history):
        if len(history) == shape.horizon:
            return 0.0
        return max(
            mass @ model.reward[a]
            + shape.discount
            * sum(
                value(mass @ model.transition[a] * model.emission[a, o], first, [*history, (a, o)])
                for o in range(shape.observations)
                if o != shape.end
            )
            for a in ([wanted(first, history)] if player else range(shape.actions))
        )

    start = model.start.astype(float)
    if not shape.first_observation:
        return value(start, -1, [])
    return sum(value(start @ model.transition[-1] * row, o, []) for o, row in enumerate(model.emission[-1]))
