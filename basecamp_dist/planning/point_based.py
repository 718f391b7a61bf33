"""Point-based value iteration (PBVI; Pineau, Gordon and Thrun, 2003), backwards from the horizon.

The value function is V(b) = max over alpha of b · alpha. Each alpha vector [states] is the value of a conditional plan,
and is called a plan here. One sweep backs up every belief b of a fixed set:

    alpha(s) = R(a, s) + discount * sum over s', o of T(s' | s, a) O(o | a, s') alpha[a, o](s')

Here alpha[a, o] is the last sweep's best vector for the belief that follows b, a and o, and a is the action that
maximises b · alpha. Such a successor belief is called a branch.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from basecamp_dist.loop.candidate import Candidate
from basecamp_dist.planning.beliefs import spread, visit
from basecamp_dist.planning.model import Model
from workers.arrays import Floats, Ints, Singles
from workers.compiled import bare_kernel, vector_kernel
from workers.draws import U
from workers.policies.belief import BeliefController
from workers.policies.filtering import NEGLIGIBLE, best_plan
from workers.simd import padded, whole
from workers.work import check_time

BELIEF_POINTS = 500  # PBVI uses this many beliefs, or one for each state if that is more.
BRANCHES = 2e7  # This caps the numbers in all the successor beliefs, to bound time and memory.
MAX_SWEEPS = 256  # Further than this many steps from the horizon, the policy is stationary.
# This caps the numbers in the alpha vectors that a policy keeps for the steps near the horizon.
MAX_STORED_FLOATS = 2**19
RARE_PROBABILITY = 2e-3  # Observations that are less likely than this share one branch, and so one next plan.
MINOR_SHARE = 0.02  # States below this share of a branch's likeliest state are ignored in choosing its plan.


class Plans(NamedTuple):
    """A set of alpha vectors, and the first action of each."""

    values: Singles  # [plans, states]: the alpha vectors
    actions: Ints  # [plans]

    def choose(self, beliefs: Singles) -> Ints:
        """Return the index of the best plan for each of the `beliefs` [count, states]."""
        return (beliefs @ self.values.T).argmax(axis=1)

    def act(self, beliefs: Singles) -> Ints:
        return self.actions[self.choose(beliefs)]


def plan(model: Model, seed: int, deadline: float = math.inf, fixed_length: bool = False) -> Candidate:
    """Run PBVI three times, each time on more beliefs, which are collected under the previous policy.

    The first policy is QMDP. The candidate carries the model's prediction of its value, if that is accurate.
    """
    rng, shape, schedule = np.random.default_rng(seed), model.shape, _Schedule.of(model)
    # Single precision needs rewards of about 1 in size. They are not shifted if episodes can end early, because the
    # shift and the planner's extra discount would then favour an early end.
    offset = 0.0 if shape.terminates and not fixed_length else float(np.median(model.reward))
    unit = float(np.abs(model.reward - offset).max()) or 1.0
    model = replace(model, reward=((model.reward - offset) / unit).astype(np.float32))
    probabilities, initial = model.first_beliefs()
    plans = _qmdp_plans(model, schedule)
    for share in (0.25, 0.5, 1.0):
        check_time(deadline)
        visited = visit(model, plans.act, schedule.sweeps, rng)
        points = math.ceil(share * max(BELIEF_POINTS, len(model.start)))
        beliefs = spread(model, visited, points, rng)
        plan_sets = _sweep(model, beliefs, schedule)
        plans = plan_sets[schedule.sweeps]
    predicted = unit * float(probabilities @ (initial @ plans.values.T).max(axis=1))
    predicted += offset * float((shape.discount ** np.arange(shape.horizon, dtype=float)).sum())
    kept = sorted(plan_sets)
    controller = BeliefController(
        model.start,
        model.transition,
        model.emission,
        np.concatenate([plan_sets[steps_to_go].values for steps_to_go in kept]),
        np.concatenate([plan_sets[steps_to_go].actions for steps_to_go in kept]),
        np.cumsum([0, *(len(plan_sets[steps_to_go].actions) for steps_to_go in kept)]),
        np.minimum(np.searchsorted(kept, shape.horizon - np.arange(shape.horizon)), len(kept) - 1),
        float((visited > NEGLIGIBLE).sum(axis=1).mean()),
    )
    return Candidate(controller, predicted if schedule.accurate else None, len(model.start))


@dataclass(frozen=True)
class _Schedule:
    """How many sweeps to run, with what discount, and which of their results to keep."""

    sweeps: int
    discount: float
    accurate: bool  # Whether the last sweep's values equal those of the full horizon, to about 1%.
    time_dependent: bool  # Whether the last steps matter enough to get plans of their own.

    @staticmethod
    def of(model: Model) -> _Schedule:
        horizon, discount = model.shape.horizon, model.shape.discount
        sweeps = min(horizon, MAX_SWEEPS, 1 + math.ceil(5 / max(1 - discount, 1e-9)))
        accurate = sweeps == horizon or discount**sweeps < 0.01
        # A plan that is reused for several steps could put off a reward for ever, so it is discounted a little more. If
        # it is reused for far more steps than it looks ahead, the discount must hide the end of the lookahead
        # altogether.
        max_discount = 1.0 if horizon <= 16 else 1 - (0.02 if accurate else 3) / sweeps
        return _Schedule(sweeps, min(discount, max_discount), accurate, discount**horizon > 0.02 or horizon <= 16)

    def kept(self, size: int) -> set[int]:
        """Return the numbers of steps to go whose plans are stored, if one set of plans holds `size` numbers.

        They are denser near the horizon.
        """
        if not self.time_dependent:
            return {self.sweeps}
        room = max(16 if self.sweeps <= 16 else 8, MAX_STORED_FLOATS // size)
        if room >= self.sweeps:
            return set(range(1, self.sweeps + 1))
        return {self.sweeps, *np.rint(np.geomspace(1, self.sweeps, room)).astype(int).tolist()}


def _qmdp_plans(model: Model, schedule: _Schedule) -> Plans:
    """Return the action values if the state were observed (QMDP), as a first guide to where good policies go."""
    values = model.reward
    for _ in range(schedule.sweeps):
        values = model.reward + schedule.discount * model.expected(values.max(axis=0))
    return Plans(values.astype(np.float32), np.arange(model.shape.actions))


class _Branches(NamedTuple):
    """The successor beliefs, unnormalised and sparse. Each lists its major entries before its minor ones."""

    # [points, actions, observations + 1]: the branch of each observation, and last that of the rare ones.
    branch_of: Ints
    firsts: Ints  # [actions * points + 1]: where the branches of each action and point begin.
    offsets: Ints  # [branches, 3]: where a branch's entries begin, where its minor ones begin, and where they end.
    states: NDArray[np.uint32]  # [entries]
    weights: Singles  # [entries]


def _branches(model: Model, beliefs: Singles) -> _Branches:
    """Compute the successors of `beliefs` [points, states] under every action and observation."""
    continuing, points = model.continuing_emission(), len(beliefs)
    max_branches = max(4 * points, int(BRANCHES / beliefs.shape[1] / len(continuing)))  # This limit is for each action.
    indices, sizes, counts, states, weights, branch_count = [], [], [], [], [], 0
    for action, emission in enumerate(continuing):
        predicted = beliefs @ model.transition[action]
        probabilities = predicted @ emission.T
        common = probabilities > RARE_PROBABILITY
        if common.sum() > max_branches:
            common &= probabilities > -np.partition(-probabilities.ravel(), max_branches)[max_branches]
        # Each point's last branch gathers its rare observations.
        listed = np.column_stack([common, np.ones(points, bool)])
        number = branch_count + listed.cumsum().reshape(listed.shape) - 1
        point, observation = np.nonzero(listed)
        rare = observation == len(emission)
        joint = emission[np.minimum(observation, len(emission) - 1)]
        # The rare branch also gets a little of every common observation. A branch that never happens is then as sparse
        # as its point, and so as cheap.
        joint *= np.float32(1 - RARE_PROBABILITY / 2)
        joint[rare] = np.where(common, np.float32(RARE_PROBABILITY / 2), np.float32(1)) @ emission
        joint *= predicted[point]
        top = joint.max(axis=1, keepdims=True)
        major = joint > MINOR_SHARE * top
        kinds = np.stack([major, (joint > 1e-3 * top) & ~major], axis=1)
        entry = np.flatnonzero(kinds)
        state = entry % joint.shape[1]
        indices.append(np.where(listed, number, number[:, -1:]))
        counts.append(listed.sum(axis=1))
        sizes.append(np.count_nonzero(kinds, axis=2))
        states.append(state.astype(np.uint32))
        weights.append(joint[entry // (2 * joint.shape[1]), state])
        branch_count += len(point)
    edges = np.concatenate([[0], np.concatenate(sizes).cumsum()])
    return _Branches(
        np.stack(indices, axis=1),
        np.concatenate([[0], np.concatenate(counts).cumsum()]),
        np.column_stack([edges[:-1:2], edges[1::2], edges[2::2]]),
        np.concatenate(states),
        np.concatenate(weights),
    )


def _sweep(model: Model, beliefs: Singles, schedule: _Schedule) -> dict[int, Plans]:
    """Run all the sweeps on `beliefs`, and return the stored plans by their number of steps to go."""
    branches, continuing, points = _branches(model, beliefs), model.continuing_emission(), np.arange(len(beliefs))
    immediate, plan_sets = beliefs @ model.reward.T, {}
    survival = continuing.sum(axis=1)
    survival_probability = beliefs @ (model.transition[: len(continuing)] @ survival[:, :, None])[:, :, 0].T
    values = np.zeros((1, len(model.start)), np.float32)
    wanted = schedule.kept(math.ceil(beliefs.size / 2))
    for steps_to_go in range(1, schedule.sweeps + 1):
        rows = np.resize(np.arange(len(values)), whole(len(values)))
        baseline = values.mean()  # Subtracting this makes the entries that a branch has dropped matter little.
        best, summed_values = np.empty(len(branches.offsets), np.int64), np.empty(len(branches.firsts) - 1)
        _choose_plans(padded(values[rows].T - baseline), *branches[1:], best, summed_values)
        future = summed_values.reshape(-1, len(beliefs)).T + baseline * survival_probability
        chosen = (immediate + schedule.discount * future).argmax(axis=1)
        next_plans = rows[best[branches.branch_of[points, chosen]]]
        choice = np.ascontiguousarray(np.column_stack([chosen, next_plans]))
        distinct = np.unique(choice.view(f"V{choice[0].nbytes}")[:, 0], return_index=True)[1]
        actions, next_plans = chosen[distinct], next_plans[distinct]
        continuation = _continuation_values(values, continuing, survival, actions, next_plans)
        values = model.reward[actions]
        for action in np.unique(actions):
            rows = np.flatnonzero(actions == action)
            values[rows] += schedule.discount * (continuation[rows] @ model.transition[action].T)
        if steps_to_go in wanted:
            used = np.unique(Plans(values, actions).choose(beliefs))
            plan_sets[steps_to_go] = Plans(values[used], actions[used])
    return plan_sets


@bare_kernel
def _choose_plans(
    values: Singles,
    firsts: Ints,
    offsets: Ints,
    states: NDArray[np.uint32],
    weights: Singles,
    best: Ints,
    summed_values: Floats,
) -> None:
    """Write each branch's best plan to `best`, given the alpha vectors `values` [states, plans].

    `summed_values` [actions * points] gets the sum of those plans' values over the branches of each action and point.
    """
    for pair in range(len(summed_values)):
        summed = 0.0
        for branch in range(firsts[pair], firsts[pair + 1]):
            low, first_minor, high = offsets[branch, 0], offsets[branch, 1], offsets[branch, 2]
            best[branch] = column = best_plan(values, 0, values.shape[1], states, weights, low, first_minor)
            for k in range(low, high):
                summed += weights[U(k)] * values[states[U(k)], U(column)]
        summed_values[pair] = summed


@vector_kernel
def _continuation_values(
    values: Singles, continuing: Singles, survival: Singles, actions: Ints, next_plans: Ints
) -> Singles:
    """Return the sum over o of O(o | a, s') alpha[a, o](s'), for each new plan and next state s'.

    `next_plans` [plans, observations + 1] indexes the rows of `values`. Most observations share its last column, the
    plan for the rare ones, so only the others need any work.
    """
    continuation = np.empty((len(actions), values.shape[1]), np.float32)
    for i in range(len(actions)):
        action, default = actions[i], next_plans[i, -1]
        for state in range(values.shape[1]):
            continuation[i, state] = survival[action, state] * values[default, state]
        for observation in range(continuing.shape[1]):
            next_plan = next_plans[i, observation]
            if next_plan != default:
                for state in range(values.shape[1]):
                    continuation[i, state] += continuing[action, observation, state] * (
                        values[next_plan, state] - values[default, state]
                    )
    return continuation
