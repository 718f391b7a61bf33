"""Belief policies whose hidden states emit each part of an observation by itself."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from storage.errors import InputError
from storage.readings import INFINITE, LARGEST, MISSING, is_ordinary
from workers.compiled import bare_kernel
from workers.policies.filtering import NEGLIGIBLE
from workers.shape import Shape
from workers.tape import Tables, Tape

CATEGORIES = 16  # the most values of a part that is taken for a category, rather than for an amount
FURTHEST = 8.0  # standard deviations, to which an amount is clipped
FAINTEST = -20.0  # a reading's log-likelihood in any state, against that in the likeliest
STATUSES = 4  # A reading is ordinary, missing, infinitely low or infinitely high, in that order.


@dataclass(frozen=True)
class Encoding:
    """From parts to the statistics that their log-likelihood is linear in.

    The first is 1. Then a category has one for each value, and an amount has its standard score and the square of that.

    A part in `gaps` has been seen to be missing or infinite. Its status is one more category, which follows all the
    parts, and its own statistics are 0 unless the reading is ordinary. In any other part, a missing category says
    nothing, a missing amount counts as the mean, and an infinite reading is clipped.
    """

    sizes: NDArray[np.int64]  # [parts]: a category's values, or 0 for an amount
    centre: NDArray[np.float64]  # [parts]
    spread: NDArray[np.float64]  # [parts], above 0
    gaps: NDArray[np.int64] = field(default_factory=lambda: np.zeros(0, np.int64))  # indices of parts

    @staticmethod
    def sizes_of(shape: Shape) -> NDArray[np.int64]:
        return np.array([size * (size <= CATEGORIES) for size in shape.parts], np.int64)

    @staticmethod
    def edges_of(sizes: NDArray[np.int64]) -> NDArray[np.int64]:
        """[parts + 1]: where each part's statistics begin, and their number."""
        return np.cumsum([1, *np.where(sizes, sizes, 2)])

    @property
    def emitted(self) -> NDArray[np.int64]:
        """[parts + gaps]: the sizes of the parts, and then of the statuses."""
        return np.append(self.sizes, np.full(len(self.gaps), STATUSES))

    @property
    def edges(self) -> NDArray[np.int64]:
        return Encoding.edges_of(self.emitted)

    @property
    def presence(self) -> NDArray[np.int64]:
        """[statistics]: for each, the statistic that is 1 whenever it is read. Without gaps, that is the first."""
        edges = self.edges
        found = np.zeros(edges[-1], np.int64)
        for part, status in zip(self.gaps, edges[len(self.sizes) :], strict=False):
            found[edges[part] : edges[part + 1]] = status
        return found

    def __call__(self, parts: NDArray[Any]) -> NDArray[np.float32]:
        """From [rows, parts] to [rows, statistics]."""
        edges, amounts, read = self.edges, self.sizes == 0, parts != MISSING
        found, firsts = np.zeros((len(parts), edges[-1]), np.float32), edges[: len(self.sizes)]
        if len(self.gaps):
            own = parts[:, self.gaps]
            read[:, self.gaps] = is_ordinary(own)
            status = (own == MISSING) + 2 * (own == -INFINITE) + 3 * (own > LARGEST)
            np.put_along_axis(found, edges[len(self.sizes) : -1] + status, 1, axis=1)
        scores = np.clip((parts[:, amounts] - self.centre[amounts]) / self.spread[amounts], -FURTHEST, FURTHEST)
        scores *= read[:, amounts]
        found[:, 0], found[:, firsts[amounts]], found[:, firsts[amounts] + 1] = 1, scores, scores**2
        values = np.clip(parts[:, ~amounts], 0, self.sizes[~amounts] - 1).astype(np.int64)
        np.put_along_axis(found, firsts[~amounts] + values, read[:, ~amounts], axis=1)
        return found


@dataclass(frozen=True)
class PartsController:
    """As `BeliefController`, but its filter reads the sensor's row."""

    reads_parts: ClassVar[bool] = True

    encoding: Encoding
    start: NDArray[np.float32]  # [states]
    transition: NDArray[np.float32]  # [moves, states, next states]
    weights: NDArray[np.float32]  # [moves, statistics, next states]: of each in a reading's log-likelihood
    values: NDArray[np.float32]  # [plans, states]
    actions: NDArray[np.int64]  # [plans]
    edges: NDArray[np.int64]  # [sets of plans + 1]
    stages: NDArray[np.int64]  # [horizon]
    information: NDArray[np.float64]  # [parts]: how much each tells about the state, for reports

    @property
    def step_cost(self) -> float:
        plans = np.diff(self.edges)[self.stages].mean()
        return float(50 + len(self.start) * (3 + (len(self.start) + len(self.encoding.sizes) + plans) / 16))

    def player(self, shape: Shape, row: NDArray[np.float32] | None = None) -> PartsPlayer:
        if row is None:
            raise InputError("this policy needs an environment whose observations are read as parts")
        return PartsPlayer(self, shape, row)

    def team(self, shape: Shape) -> PartsTeam:
        return PartsTeam(self, shape)

    def roll(self, tables: Tables, tape: Tape) -> None:
        raise InputError("a policy that reads parts cannot play a tabular model")

    def ranges(self) -> NDArray[np.int64]:
        """[horizon, 2]: each step's plans."""
        return np.column_stack([self.edges[self.stages], self.edges[self.stages + 1]])

    def statuses(self) -> NDArray[np.int64]:
        """[parts]: the first statistic of each part's status, or 0 if it has none."""
        return self.encoding.presence[self.encoding.edges[: len(self.encoding.sizes)]]

    def laid_out(self) -> tuple[tuple[NDArray[Any], ...], NDArray[np.float64]]:
        """The model as `_choose` takes it, and its scratch."""
        encoding = self.encoding
        own = (
            encoding.sizes,
            encoding.centre,
            encoding.spread,
            self.statuses(),
            self.start,
            self.transition,
            self.weights,
            self.values.T,
        )
        # Numba takes a writable array in much less time than a read-only one, so these are copies.
        arrays = tuple(np.array(each, order="C") for each in (*own, self.actions, self.ranges()))
        return arrays, np.zeros((2, max(self.values.shape)))


class PartsPlayer:
    def __init__(self, controller: PartsController, shape: Shape, row: NDArray[np.float32]) -> None:
        (self._model, self._scratch), self._row = controller.laid_out(), row
        self._belief, self._reset, self._step = np.zeros(len(controller.start)), shape.actions, 0

    def start(self, member: int, observation: int, key: int = 0) -> int:
        self._step = -1
        return self.step(self._reset, observation)

    def step(self, action: int, observation: int) -> int:
        self._step += 1
        return _choose(self._model, self._step, action, self._row, self._belief, self._scratch)


class PartsTeam:
    def __init__(self, controller: PartsController, shape: Shape) -> None:
        self._model, self._scratch = controller.laid_out()
        self._states, self._observations = len(controller.start), shape.observations

    def start(self, keys: NDArray[np.uint64], members: NDArray[np.int64]) -> None:
        self._beliefs = np.zeros((len(keys), self._states))

    def choose(self, step: int, live: Any, symbols: Any, rows: Any, actions: Any) -> None:
        _choose_all(self._model, step, self._observations, live, symbols, rows, self._beliefs, self._scratch, actions)


@bare_kernel
def _choose_all(
    model: Any, step: int, observations: int, live: Any, symbols: Any, rows: Any, beliefs: Any, room: Any, actions: Any
) -> None:
    for i in live:
        actions[i] = _choose(model, step, symbols[i] // observations, rows[i], beliefs[i], room)


@bare_kernel
def _choose(model: Any, step: int, move: int, row: Any, belief: Any, room: Any) -> int:
    """Bring the belief up to date, and return the first action of its best plan."""
    sizes, centre, spread, statuses, start, transition, weights, values, actions, ranges = model
    states, ahead, fit, at = len(start), room[0], room[1], 1
    for state in range(states):
        belief[state], ahead[state], fit[state] = belief[state] if step else start[state], 0, weights[move, 0, state]
    for state in range(states):
        if belief[state] > NEGLIGIBLE:
            for to in range(states):
                ahead[to] += belief[state] * transition[move, state, to]
    for part in range(len(sizes)):
        reading = row[part]
        if statuses[part]:
            status = statuses[part] + (reading == MISSING) + 2 * (reading == -INFINITE) + 3 * (reading > LARGEST)
            for to in range(states):
                fit[to] += weights[move, status, to]
        if reading == MISSING or (statuses[part] and abs(reading) > LARGEST):
            pass
        elif sizes[part]:
            value = at + int(min(max(reading, 0), sizes[part] - 1))
            for to in range(states):
                fit[to] += weights[move, value, to]
        else:
            score = min(max((reading - centre[part]) / spread[part], -FURTHEST), FURTHEST)
            for to in range(states):
                fit[to] += score * (weights[move, at, to] + score * weights[move, at + 1, to])
        at += sizes[part] or 2
    top, mass = -np.inf, 0.0
    for state in range(states):
        top = max(top, fit[state])
    for state in range(states):
        belief[state] = (ahead[state] + 1e-12) * np.exp(max(fit[state] - top, FAINTEST))
        mass += belief[state]
    # Past the horizon, the first step's plans are those that look furthest ahead.
    first, last = ranges[step * (step < len(ranges))]
    worth, best = ahead[: last - first], 0
    worth[:] = 0
    for state in range(states):
        belief[state] = weight = belief[state] / mass
        if weight > NEGLIGIBLE:
            own = values[state, first:last]
            for plan in range(len(worth)):
                worth[plan] += weight * own[plan]
    for plan in range(len(worth)):
        best = plan if worth[plan] > worth[best] else best
    return actions[first + best]
