"""Belief policies with factored emissions: given the hidden state, the parts of an observation are independent.

Each part is either categorical or Gaussian. A *reading* is the value of one part at one step.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from storage.readings import INFINITE, LARGEST, MISSING, is_ordinary
from workers.arrays import Floats, Ints, LaneNumbers, Singles
from workers.compiled import bare_kernel
from workers.playing import BatchPolicy, Export, Lanes, PolicyKind, require_fit
from workers.policies.belief import BELIEF
from workers.policies.binding import bound
from workers.policies.filtering import NEGLIGIBLE
from workers.shape import Shape

MAX_CATEGORIES = 16  # A discrete part with more values than this is modelled as Gaussian, and not as categorical.
MAX_Z_SCORE = 8.0  # A Gaussian part is clipped to this many standard deviations from its mean.
MIN_LOG_LIKELIHOOD = (
    -20.0
)  # An observation's log-likelihood in a state, less that in the likeliest state, is floored at this.
STATUSES = 4  # A reading is ordinary, missing, infinitely low or infinitely high, in that order.


@dataclass(frozen=True)
class Encoding:
    """Maps parts to their sufficient statistics, in which the log-likelihood is linear.

    The first statistic is the constant 1. Then a categorical part has a one-hot vector, and a Gaussian part has its
    z-score and the square of that.

    A part in `gaps` has been seen to be missing or infinite. Its status is one more categorical variable, which follows
    all the parts, and its own statistics are 0 unless the reading is ordinary. In any other part, a missing categorical
    reading is no evidence, a missing Gaussian one counts as the mean, and an infinite one is clipped.
    """

    sizes: Ints  # [parts]: the number of categories, or 0 for a Gaussian part
    centre: Floats  # [parts]: what is subtracted to make a z-score
    spread: Floats  # [parts]: what that is then divided by, which is above 0
    gaps: Ints = field(default_factory=lambda: np.zeros(0, np.int64))  # indices of parts

    @staticmethod
    def sizes_of(shape: Shape) -> Ints:
        return np.array([size if size <= MAX_CATEGORIES else 0 for size in shape.parts], np.int64)

    @staticmethod
    def edges_of(sizes: Ints) -> Ints:
        """[parts + 1]: the index of each part's first statistic, and last the number of statistics."""
        return np.cumsum([1, *np.where(sizes, sizes, 2)])

    @property
    def emitted(self) -> Ints:
        """[parts + gaps]: the sizes of the parts, and then of the statuses."""
        return np.append(self.sizes, np.full(len(self.gaps), STATUSES))

    @property
    def edges(self) -> Ints:
        return Encoding.edges_of(self.emitted)

    @property
    def presence(self) -> Ints:
        """[statistics]: for each statistic, the index of the one that is 1 whenever its part has a usable reading.

        For a part that is not in `gaps`, that is the constant, at index 0.
        """
        edges = self.edges
        found = np.zeros(edges[-1], np.int64)
        for part, status in zip(self.gaps, edges[len(self.sizes) :], strict=False):
            found[edges[part] : edges[part + 1]] = status
        return found

    def __call__(self, parts: NDArray[Any]) -> Singles:
        """Map parts [rows, parts] to their statistics [rows, statistics]."""
        edges, gaussian, usable = self.edges, self.sizes == 0, parts != MISSING
        statistics, firsts = np.zeros((len(parts), edges[-1]), np.float32), edges[: len(self.sizes)]
        if len(self.gaps):
            with_gaps = parts[:, self.gaps]
            usable[:, self.gaps] = is_ordinary(with_gaps)
            status = (with_gaps == MISSING) + 2 * (with_gaps == -INFINITE) + 3 * (with_gaps > LARGEST)
            np.put_along_axis(statistics, edges[len(self.sizes) : -1] + status, 1, axis=1)
        z_scores = np.clip(
            (parts[:, gaussian] - self.centre[gaussian]) / self.spread[gaussian], -MAX_Z_SCORE, MAX_Z_SCORE
        )
        z_scores *= usable[:, gaussian]
        statistics[:, 0], statistics[:, firsts[gaussian]], statistics[:, firsts[gaussian] + 1] = (
            1,
            z_scores,
            z_scores**2,
        )
        values = np.clip(parts[:, ~gaussian], 0, self.sizes[~gaussian] - 1).astype(np.int64)
        np.put_along_axis(statistics, firsts[~gaussian] + values, usable[:, ~gaussian], axis=1)
        return statistics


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
    """Like `BeliefController`, but its Bayes filter reads the observation's parts instead of its symbol."""

    kind: ClassVar[PolicyKind] = BELIEF
    reads_parts: ClassVar[bool] = True

    encoding: Encoding
    start: Singles  # [states]
    transition: Singles  # [moves, states, next states]
    weights: Singles  # [moves, statistics, next states]: the coefficients of the log-likelihood
    values: Singles  # [plans, states]: the alpha vectors
    actions: Ints  # [plans]
    edges: Ints  # [sets of plans + 1]
    stages: Ints  # [horizon]

    @property
    def step_cost(self) -> float:
        plans = np.diff(self.edges)[self.stages].mean()
        return float(50 + len(self.start) * (3 + (len(self.start) + len(self.encoding.sizes) + plans) / 16))

    def bind(self, shape: Shape, lanes: Lanes) -> BatchPolicy:
        require_fit(len(shape.parts) == len(self.encoding.sizes) and len(self.stages) >= shape.horizon)
        beliefs, scratch = np.zeros((len(lanes.keys), len(self.start))), np.zeros((2, max(self.values.shape)))
        model = self._model()._replace(values=self.values.T)
        # The copies are all writable and in C order, so that one compiled version of the kernel serves.
        copies = Model._make(np.array(each, order="C") for each in model)
        return bound(_act, copies, shape.observations, beliefs, scratch, lanes.symbols, lanes.rows, lanes.actions)

    def export(self, shape: Shape) -> Export:
        limits = {"furthest": MAX_Z_SCORE, "faintest": MIN_LOG_LIKELIHOOD, "negligible": NEGLIGIBLE}
        return Export("parts", self._model()._asdict() | limits)

    def without_clock(self) -> Self:
        return replace(self, stages=np.full_like(self.stages, self.stages[0]))

    def _model(self) -> Model:
        encoding, ranges = self.encoding, np.column_stack([self.edges[self.stages], self.edges[self.stages + 1]])
        statuses = encoding.presence[encoding.edges[: len(encoding.sizes)]]
        return Model(
            sizes=encoding.sizes,
            centre=encoding.centre,
            spread=encoding.spread,
            statuses=statuses,
            start=self.start,
            transition=self.transition,
            weights=self.weights,
            values=self.values,
            actions=self.actions,
            ranges=ranges,
        )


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
    """Take one step of the Bayes filter, and return the action of the best alpha vector for the new belief."""
    sizes, centre, spread, statuses, start, transition, weights, values, actions, ranges = model
    states, predicted, log_likelihood, statistic = len(start), scratch[0], scratch[1], 1
    for state in range(states):
        belief[state] = belief[state] if step else start[state]
        predicted[state], log_likelihood[state] = 0, weights[move, 0, state]
    for state in range(states):
        if belief[state] > NEGLIGIBLE:
            for to in range(states):
                predicted[to] += belief[state] * transition[move, state, to]
    for part in range(len(sizes)):
        reading = row[part]
        if statuses[part]:
            status = statuses[part] + (reading == MISSING) + 2 * (reading == -INFINITE) + 3 * (reading > LARGEST)
            for to in range(states):
                log_likelihood[to] += weights[move, status, to]
        if reading == MISSING or (statuses[part] and abs(reading) > LARGEST):
            pass
        elif sizes[part]:
            value = statistic + int(min(max(reading, 0), sizes[part] - 1))
            for to in range(states):
                log_likelihood[to] += weights[move, value, to]
        else:
            z_score = min(max((reading - centre[part]) / spread[part], -MAX_Z_SCORE), MAX_Z_SCORE)
            for to in range(states):
                log_likelihood[to] += z_score * (
                    weights[move, statistic, to] + z_score * weights[move, statistic + 1, to]
                )
        statistic += sizes[part] or 2
    top, mass = -np.inf, 0.0
    for state in range(states):
        top = max(top, log_likelihood[state])
    for state in range(states):
        belief[state] = (predicted[state] + 1e-12) * np.exp(max(log_likelihood[state] - top, MIN_LOG_LIKELIHOOD))
        mass += belief[state]
    first, last = ranges[stage]
    plan_values, best = predicted[: last - first], 0  # The prediction is no longer needed, so its room is reused.
    plan_values[:] = 0
    for state in range(states):
        belief[state] = weight = belief[state] / mass
        if weight > NEGLIGIBLE:
            state_values = values[state, first:last]
            for plan in range(len(plan_values)):
                plan_values[plan] += weight * state_values[plan]
    for plan in range(len(plan_values)):
        best = plan if plan_values[plan] > plan_values[best] else best
    return actions[first + best]
