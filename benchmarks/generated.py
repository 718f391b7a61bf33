"""Seeded families of tabular problems, on which no rule or constant of the learners was tuned.

    python -m benchmarks.generated    each problem's size, horizon and reference values

Draws come from `RandomState`, whose stream NumPy keeps the same across versions.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse.csgraph import shortest_path

from basecamp_dist.analysis.exact import observed_bound, random_value
from basecamp_dist.problems.models.builtin import secret_code
from basecamp_dist.problems.models.tabular import TabularModel

COMPASS = (-1, 0), (0, 1), (1, 0), (0, -1)


class Generated(NamedTuple):
    model: TabularModel
    horizon: int


class Reference(NamedTuple):
    random: float  # exact
    qmdp: float  # what a decent policy earns when it is given the model
    qmdp_stderr: float
    bound: float  # exact, for an agent that sees the state


def maze(places: int, seed: int = 0, alike: int = 1) -> Generated:
    """A maze without loops, to be crossed between its two furthest places. The goal pays 10, and ends all costs.

    A step costs 0.01, and 0.25 more if it ends in mud, which lies at every seventh place from the start. One move in
    ten goes a random way. `alike` places share each mark, and one reading in ten shows a random mark.
    """
    rng = np.random.RandomState(seed)
    arrival, eye = _passages(places, rng), np.eye(places)
    distance = shortest_path(eye[arrival].sum(axis=0), unweighted=True)
    start, goal = np.unravel_index(distance.argmax(), distance.shape)
    arrival[:, goal] = goal
    transition = 0.9 * eye[arrival] + 0.1 * eye[arrival].mean(axis=0)
    marks = math.ceil(places / alike)
    sensor = 0.9 * np.eye(marks)[rng.permutation(places) % marks] + 0.1 / marks
    on_arrival = np.where(eye[goal], 10, -0.01 - 0.25 * (distance[start] % 7 == 3))
    reward = np.outer(1 - eye[goal], on_arrival)[None, :, :, None]
    model = TabularModel(eye[start], transition, [sensor] * len(COMPASS), outcome_reward=reward)
    return Generated(model, 5 * math.ceil(1.5 * distance[start, goal] / 5))  # time to mend slips and wrong turns


def _passages(places: int, rng: np.random.RandomState) -> NDArray[np.int64]:
    """[directions, places]: where each move leads. Places fill a square grid row by row."""
    cells = [divmod(place, math.ceil(math.sqrt(places))) for place in range(places)]
    place_at = {cell: place for place, cell in enumerate(cells)}
    arrival, growing, reached = np.tile(np.arange(places), (len(COMPASS), 1)), [0], {0}
    while growing:
        # Larger mazes branch more often, which keeps the way through them near a hundred steps or below.
        here = growing[rng.randint(len(growing)) if rng.rand() < places / 2000 else -1]
        row, column = cells[here]
        beside = [place_at.get((row + down, column + right), here) for down, right in COMPASS]
        if ways := [way for way, place in enumerate(beside) if place not in reached]:
            way = ways[rng.randint(len(ways))]
            arrival[way, here], arrival[(way + 2) % 4, beside[way]] = beside[way], here
            growing.append(beside[way])
            reached.add(beside[way])
        else:
            growing.remove(here)
    return arrival


def costly_chain(*, step_cost: float = 0, fine: float = 0, length: int = 24, seed: int = 0) -> Generated:
    """One action of four advances, and any other returns to the start. Advancing from the last place pays 1.

    The horizon allows three laps. `fine` is the price of one of the wrong actions at the start.
    """
    places, code, eye = np.arange(length), secret_code(seed, 4, length), np.eye(length)
    arrival = np.where(code == np.arange(4)[:, None], (places + 1) % length, 0)
    reward = np.full((4, length), -float(step_cost))
    reward[code[-1], -1] += 1
    reward[code[0] - 1, 0] -= fine
    return Generated(TabularModel(eye[0], eye[arrival], [0.85 * eye + 0.15 / length] * 4, reward), 10 * length // 3)


def observable(states: int, seed: int = 0, *, actions: int = 3, accuracy: float = 0.6) -> Generated:
    """Random tables. The sensor names the state with chance `accuracy`, and otherwise draws from a random row."""
    rng, ones = np.random.RandomState(seed), np.ones(states)
    transition = rng.dirichlet(ones / states, (actions, states))  # a few likely arrivals a row, so memory pays
    sensor = accuracy * np.eye(states) + (1 - accuracy) * rng.dirichlet(ones, (actions, states))
    return Generated(TabularModel(ones / states, transition, sensor, rng.randn(actions, states)), 30)


def affine(model: TabularModel, scale: float, shift: float) -> TabularModel:
    """Each reward r becomes scale * r + shift. A positive scale keeps the order of all policies."""
    return TabularModel.from_arrays(model.to_arrays() | {"rewards": scale * model.rewards + shift})


def _in_other_units(problem: Generated, scale: float, shift: float) -> Generated:
    return Generated(affine(problem.model, scale, shift), problem.horizon)


PROBLEMS: dict[str, Callable[[], Generated]] = {
    **{f"maze{places}": partial(maze, places) for places in (30, 80, 150, 300)},
    **{f"maze{places}_alike": partial(maze, places, alike=3) for places in (30, 80, 300)},
    "maze30_affine": lambda: _in_other_units(maze(30), 100, 50),
    "chain_step_cost": partial(costly_chain, step_cost=0.01),
    "chain_fine": partial(costly_chain, fine=1),
    "observable6": partial(observable, 6),
    "observable12": partial(observable, 12),
    "observable6_affine": lambda: _in_other_units(observable(6), 0.001, -5),
}


def reference(problem: Generated, episodes: int = 1000) -> Reference:
    model, horizon = problem
    returns = qmdp_returns(model, horizon, episodes)
    random, bound = (value(model, horizon, model.discount) for value in (random_value, observed_bound))
    return Reference(random, float(returns.mean()), float(returns.std(ddof=1)) / episodes**0.5, bound)


def qmdp_returns(model: TabularModel, horizon: int, episodes: int) -> NDArray[np.float64]:
    """[episodes]. QMDP keeps the exact belief, and acts as if the state would be seen from the next step on.

    A return here is the fully observed optimum less the regret of each action under the belief. That has the mean of
    the real return, and far less noise.
    """
    (reward,), states, rng = model.mean_reward, model.states, np.random.RandomState(0)
    sensor = model.sensor.toarray().reshape(model.actions, states, -1)
    worths = [reward]  # [actions, states], by the steps left
    for _ in range(horizon - 1):
        worths.append(reward + model.discount * (model.moves @ worths[-1].max(axis=0)).reshape(-1, states))
    beliefs, returns = np.tile(model.start, (episodes, 1)), np.full(episodes, model.start @ worths[-1].max(axis=0))
    for step, worth in enumerate(reversed(worths)):
        actions = (beliefs @ worth.T).argmax(axis=1)
        for action in np.unique(actions):
            playing = actions == action
            returns[playing] -= model.discount**step * beliefs[playing] @ (worth.max(axis=0) - worth[action])
            ahead = beliefs[playing] @ model.moves[action * states : (action + 1) * states]
            ahead *= sensor[action].T[_drawn(ahead @ sensor[action], rng)]
            beliefs[playing] = ahead / ahead.sum(axis=1, keepdims=True)
    return returns


def _drawn(chances: NDArray[Any], rng: np.random.RandomState) -> NDArray[np.int64]:
    """A column for each row."""
    sums = chances.cumsum(axis=1)
    return (sums <= rng.rand(len(sums), 1) * sums[:, -1:]).sum(axis=1)


def main() -> None:
    for name, make in PROBLEMS.items():
        model, horizon = problem = make()
        random, qmdp, stderr, bound = reference(problem)
        values = f"random {random:.6g}, QMDP {qmdp:.6g} ± {stderr:.1g}, bound {bound:.6g}"
        print(f"{name}: {model.states} states, {model.observations} observations, horizon {horizon}; {values}")


if __name__ == "__main__":
    main()
