"""A model in which one fact must be remembered for a long time, and its best policy."""

import numpy as np

import basecamp_dist as bc
from basecamp_dist.problems.load import load_problem
from basecamp_dist.problems.models.tabular import TabularModel
from workers.policies.window import WindowController


def recall(facts=2, delay=12, noise=1, slip=0.0, horizon=60, discount=1.0):
    """Action 0 shows a fact, then walks down a corridor with `noise` random sights, and fails to move with `slip`.

    At the end, action 1 + fact pays 1 and any other answer costs 3. Then a new fact is drawn. Elsewhere an answer does
    nothing. Returns the model and a policy that never errs, which needs two nodes for each fact.
    """
    places, question = delay + 2, facts + noise
    move = np.zeros((facts + 1, facts, places, facts, places))
    sensor, reward = np.zeros((facts + 1, facts, places, question + 1)), np.zeros((facts + 1, facts, places))
    for fact in range(facts):
        for place in range(places - 1):
            stays = slip if place > 1 else 0
            move[0, fact, place, fact, place : place + 2] = stays, 1 - stays
            move[1:, fact, place, fact, place] = 1
        move[:, fact, -1, :, 0] = 1 / facts
        reward[:, fact, -1] = np.where(np.arange(facts + 1) == 1 + fact, 1, -3)
        sensor[:, fact, 1, fact] = sensor[:, fact, -1, question] = 1
        sensor[:, fact, [0, *range(2, places - 1)], facts:question] = 1 / noise
    states, start = facts * places, np.tile(np.arange(places) == 0, facts) / facts
    tables = move.reshape(-1, states, states), sensor.reshape(facts + 1, states, -1), reward.reshape(-1, states)
    model = TabularModel(start, *tables, discount)

    successor = np.zeros((2 * facts + 1, question + 1), np.uint16)
    successor[0, :facts] = 1 + np.arange(facts)
    for fact in range(facts):
        successor[1 + fact] = [1 + fact] * question + [1 + facts + fact]
    actions = np.array([0] * (facts + 1) + list(range(1, facts + 1)))
    controller = WindowController.of(np.tile(successor, facts + 1), actions[None, None], np.zeros(horizon), 0)
    problem = load_problem(model, horizon=horizon)
    return model, bc.Policy("window", controller, problem.simulator.shape, problem.vocabulary)
