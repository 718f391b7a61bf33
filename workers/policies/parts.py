"""Belief policies whose hidden states emit each part of an observation by itself."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray

from storage.readings import INFINITE, LARGEST, MISSING, is_ordinary
from workers.arrays import Floats, Ints, LaneNumbers, Singles
from workers.compiled import bare_kernel
from workers.playing import BatchPolicy, Export, Lanes, PartUse, PolicyKind, require_fit
from workers.policies.belief import BELIEF
from workers.policies.binding import bound
from workers.policies.filtering import NEGLIGIBLE
from workers.shape import Shape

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


class Model(NamedTuple):
    """A `PartsController`'s arrays, as its kernel and its export take them."""

    sizes: Ints
    centre: Floats
    spread: Floats
    statuses: Ints  # [parts]: the first statistic of each part's status, or 0 if it has none
    start: Singles
    transition: Singles
    weights: Singles
    values: Singles  # [plans, states] for the export, and transposed for the kernel
    actions: Ints
    ranges: Ints  # [horizon, 2]: the first plan of each step's set, and the end of that set


@dataclass(frozen=True)
class PartsController:
    """As `BeliefController`, but its filter reads the sensor's row."""

    kind: ClassVar[PolicyKind] = BELIEF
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

    def bind(self, shape: Shape, lanes: Lanes) -> BatchPolicy:
        require_fit(len(shape.parts) == len(self.encoding.sizes) and len(self.stages) >= shape.horizon)
        beliefs, scratch = np.zeros((len(lanes.keys), len(self.start))), np.zeros((2, max(self.values.shape)))
        model = self._model()._replace(values=self.values.T)
        copies = Model._make(np.array(each, order="C") for each in model)  # So that one compiled version serves.
        return bound(_act, copies, shape.observations, beliefs, scratch, lanes.symbols, lanes.rows, lanes.actions)

    def export(self, shape: Shape) -> Export:
        limits = {"furthest": FURTHEST, "faintest": FAINTEST, "negligible": NEGLIGIBLE}
        return Export("parts", self._model()._asdict() | limits)

    def part_uses(self, shape: Shape, action_names: Sequence[str]) -> list[PartUse]:
        return [PartUse(part, "", nats) for part, nats in zip(shape.part_names, self.information.tolist(), strict=True)]

    def _model(self) -> Model:
        encoding, ranges = self.encoding, np.column_stack([self.edges[self.stages], self.edges[self.stages + 1]])
        statuses = encoding.presence[encoding.edges[: len(encoding.sizes)]]
        filtering = (
            encoding.sizes,
            encoding.centre,
            encoding.spread,
            statuses,
            self.start,
            self.transition,
            self.weights,
        )
        return Model(*filtering, self.values, self.actions, ranges)


@bare_kernel
def _act(
    model: Model,
    observation_count: int,
    beliefs: Floats,
    scratch: Floats,
    symbols: Ints,
    rows: Singles,
    actions: Ints,
    step: int,
    stage: int,
    live: LaneNumbers,
) -> None:
    for i in live:
        actions[i] = _choose(model, step, stage, symbols[i] // observation_count, rows[i], beliefs[i], scratch)


@bare_kernel
def _choose(model: Model, step: int, stage: int, move: int, row: Singles, belief: Floats, scratch: Floats) -> int:
    """Bring the belief up to date, and return the first action of its best plan."""
    sizes, centre, spread, statuses, start, transition, weights, values, actions, ranges = model
    states, ahead, fit, at = len(start), scratch[0], scratch[1], 1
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
    first, last = ranges[stage]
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
