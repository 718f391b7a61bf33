"""Point-based value iteration on a fitted model, backwards from the horizon."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from basecamp_dist.loop.candidate import Candidate
from basecamp_dist.planning.beliefs import spread, visit
from basecamp_dist.planning.model import Model
from workers.compiled import bare_kernel, vector_kernel
from workers.draws import U
from workers.policies.belief import BeliefController
from workers.policies.filtering import NEGLIGIBLE, best_plan
from workers.simd import padded, whole
from workers.work import check_time

POINTS = 500  # beliefs to plan on, or one for each state if that is more
BRANCHES = 2e7  # numbers in the beliefs one step on
LONGEST = 256  # sweeps; further from the horizon, the policy is stationary
STORED = 2**19  # numbers in the plans that a policy keeps for the steps near the horizon
RARE = 2e-3  # observations with less chance than this share one plan
FAINT = 0.02  # states below this share of a belief's largest are not consulted in choosing its plan


class Plans(NamedTuple):
    values: NDArray[np.float32]  # [plans, states]: the alpha vectors
    actions: NDArray[np.int64]  # [plans]

    def choose(self, beliefs: NDArray[np.float32]) -> NDArray[np.int64]:
        """The best plan for each of beliefs [count, states]."""
        return (beliefs @ self.values.T).argmax(axis=1)

    def act(self, beliefs: NDArray[np.float32]) -> NDArray[np.int64]:
        return self.actions[self.choose(beliefs)]


def plan(model: Model, seed: int, deadline: float = math.inf, fixed_length: bool = False) -> Candidate:
    """Plan on the beliefs that the last plans lead to, three times over, on more beliefs each time."""
    rng, shape, schedule = np.random.default_rng(seed), model.shape, _Schedule.of(model)
    # Single precision needs rewards near 1, and the impatience would favour an early end if they were shifted.
    offset = 0.0 if shape.terminates and not fixed_length else float(np.median(model.reward))
    unit = float(np.abs(model.reward - offset).max()) or 1.0
    model = replace(model, reward=((model.reward - offset) / unit).astype(np.float32))
    chances, firsts = model.first_beliefs()
    plans = _seen_state_plans(model, schedule)
    for share in (0.25, 0.5, 1.0):
        check_time(deadline)
        visited = visit(model, plans.act, schedule.sweeps, rng)
        points = math.ceil(share * max(POINTS, len(model.start)))
        beliefs = spread(model, visited, points, rng)
        sets = _sweep(model, beliefs, schedule)
        plans = sets[schedule.sweeps]
    promised = unit * float(chances @ (firsts @ plans.values.T).max(axis=1))
    promised += offset * float((shape.discount ** np.arange(shape.horizon, dtype=float)).sum())
    kept = sorted(sets)
    controller = BeliefController(
        model.start,
        model.transition,
        model.emission,
        np.concatenate([sets[left].values for left in kept]),
        np.concatenate([sets[left].actions for left in kept]),
        np.cumsum([0, *(len(sets[left].actions) for left in kept)]),
        np.minimum(np.searchsorted(kept, shape.horizon - np.arange(shape.horizon)), len(kept) - 1),
        float((visited > NEGLIGIBLE).sum(axis=1).mean()),
    )
    return Candidate(controller, promised if schedule.faithful else None, len(model.start))


@dataclass(frozen=True)
class _Schedule:
    sweeps: int
    discount: float
    faithful: bool  # the last sweep's values are the problem's own, to about 1%
    ending: bool  # the last steps weigh enough to get plans of their own

    @staticmethod
    def of(model: Model) -> _Schedule:
        horizon, discount = model.shape.horizon, model.shape.discount
        sweeps = min(horizon, LONGEST, 1 + math.ceil(5 / max(1 - discount, 1e-9)))
        faithful = sweeps == horizon or discount**sweeps < 0.01
        # A plan that serves several steps would put off for ever what it has time to spare for, so it is made a
        # little impatient. One that serves far more steps than it looks ahead must not see its own end at all.
        patience = 1.0 if horizon <= 16 else 1 - (0.02 if faithful else 3) / sweeps
        return _Schedule(sweeps, min(discount, patience), faithful, discount**horizon > 0.02 or horizon <= 16)

    def kept(self, size: int) -> set[int]:
        """The steps to go whose plans are stored, if a set holds `size` numbers: denser near the horizon."""
        if not self.ending:
            return {self.sweeps}
        room = max(16 if self.sweeps <= 16 else 8, STORED // size)
        if room >= self.sweeps:
            return set(range(1, self.sweeps + 1))
        return {self.sweeps, *np.rint(np.geomspace(1, self.sweeps, room)).astype(int).tolist()}


def _seen_state_plans(model: Model, schedule: _Schedule) -> Plans:
    """The action values if the state were seen (QMDP): a first guide to where good play goes."""
    values = model.reward
    for _ in range(schedule.sweeps):
        values = model.reward + schedule.discount * model.expected(values.max(axis=0))
    return Plans(values.astype(np.float32), np.arange(model.shape.actions))


class _Branches(NamedTuple):
    """The beliefs one step on, unnormalised and sparse. Each lists its larger entries first."""

    leads_to: NDArray[np.int64]  # [points, actions, observations + 1]: each observation's branch, then the rare one
    firsts: NDArray[np.int64]  # [actions * points + 1]: the branches of each action and point
    offsets: NDArray[np.int64]  # [branches, 3]: where its entries begin, where the faint ones do, and the end
    states: NDArray[np.uint32]  # [entries]
    weights: NDArray[np.float32]  # [entries]


def _branches(model: Model, beliefs: NDArray[np.float32]) -> _Branches:
    going, points = model.going_on(), len(beliefs)
    most = max(4 * points, int(BRANCHES / beliefs.shape[1] / len(going)))  # branches of an action
    indices, sizes, counts, states, weights, done = [], [], [], [], [], 0
    for action, emission in enumerate(going):
        ahead = beliefs @ model.transition[action]
        chances = ahead @ emission.T
        common = chances > RARE
        if common.sum() > most:
            common &= chances > -np.partition(-chances.ravel(), most)[most]
        # Each point's last branch gathers its rare observations.
        listed = np.column_stack([common, np.ones(points, bool)])
        number = done + listed.cumsum().reshape(listed.shape) - 1
        point, seen = np.nonzero(listed)
        rare = seen == len(emission)
        joint = emission[np.minimum(seen, len(emission) - 1)]
        # A little of every observation keeps a branch that never happens as sparse as its point, and so as cheap.
        joint *= np.float32(1 - RARE / 2)
        joint[rare] = np.where(common, np.float32(RARE / 2), np.float32(1)) @ emission
        joint *= ahead[point]
        top = joint.max(axis=1, keepdims=True)
        large = joint > FAINT * top
        kinds = np.stack([large, (joint > 1e-3 * top) & ~large], axis=1)
        entry = np.flatnonzero(kinds)
        state = entry % joint.shape[1]
        indices.append(np.where(listed, number, number[:, -1:]))
        counts.append(listed.sum(axis=1))
        sizes.append(np.count_nonzero(kinds, axis=2))
        states.append(state.astype(np.uint32))
        weights.append(joint[entry // (2 * joint.shape[1]), state])
        done += len(point)
    edges = np.concatenate([[0], np.concatenate(sizes).cumsum()])
    return _Branches(
        np.stack(indices, axis=1),
        np.concatenate([[0], np.concatenate(counts).cumsum()]),
        np.column_stack([edges[:-1:2], edges[1::2], edges[2::2]]),
        np.concatenate(states),
        np.concatenate(weights),
    )


def _sweep(model: Model, beliefs: NDArray[np.float32], schedule: _Schedule) -> dict[int, Plans]:
    """The plans by steps to go."""
    branches, going, points = _branches(model, beliefs), model.going_on(), np.arange(len(beliefs))
    immediate, sets = beliefs @ model.reward.T, {}
    survival = going.sum(axis=1)
    lasting = beliefs @ (model.transition[: len(going)] @ survival[:, :, None])[:, :, 0].T
    values = np.zeros((1, len(model.start)), np.float32)
    wanted = schedule.kept(math.ceil(beliefs.size / 2))
    for left in range(1, schedule.sweeps + 1):
        rows = np.resize(np.arange(len(values)), whole(len(values)))
        level = values.mean()  # taken out, so that a branch's dropped entries hardly matter
        best, worth = np.empty(len(branches.offsets), np.int64), np.empty(len(branches.firsts) - 1)
        _choose(padded(values[rows].T - level), *branches[1:], best, worth)
        onward = worth.reshape(-1, len(beliefs)).T + level * lasting
        chosen = (immediate + schedule.discount * onward).argmax(axis=1)
        sequels = rows[best[branches.leads_to[points, chosen]]]
        choice = np.ascontiguousarray(np.column_stack([chosen, sequels]))
        firsts = np.unique(choice.view(f"V{choice[0].nbytes}")[:, 0], return_index=True)[1]
        actions, sequels = chosen[firsts], sequels[firsts]
        ahead = _gather(values, going, survival, actions, sequels)
        values = model.reward[actions]
        for action in np.unique(actions):
            rows = np.flatnonzero(actions == action)
            values[rows] += schedule.discount * (ahead[rows] @ model.transition[action].T)
        if left in wanted:
            used = np.unique(Plans(values, actions).choose(beliefs))
            sets[left] = Plans(values[used], actions[used])
    return sets


@bare_kernel
def _choose(values: Any, firsts: Any, offsets: Any, states: Any, weights: Any, best: Any, worth: Any) -> None:
    """Writes the best of values [states, plans] for each branch, and their summed worth for each action and point."""
    for pair in range(len(worth)):
        summed = 0.0
        for branch in range(firsts[pair], firsts[pair + 1]):
            low, faint, high = offsets[branch, 0], offsets[branch, 1], offsets[branch, 2]
            best[branch] = column = best_plan(values, 0, values.shape[1], states, weights, low, faint)
            for k in range(low, high):
                summed += weights[U(k)] * values[states[U(k)], U(column)]
        worth[pair] = summed


@vector_kernel
def _gather(values: Any, going: Any, survival: Any, actions: Any, sequels: Any) -> Any:
    """For each plan and next state, the value of going on with the sequel for whatever is observed.

    Most observations share the last sequel, that of the rare ones, so only the others cost anything.
    """
    ahead = np.empty((len(actions), values.shape[1]), np.float32)
    for i in range(len(actions)):
        action, usual = actions[i], sequels[i, -1]
        for state in range(values.shape[1]):
            ahead[i, state] = survival[action, state] * values[usual, state]
        for seen in range(going.shape[1]):
            sequel = sequels[i, seen]
            if sequel != usual:
                for state in range(values.shape[1]):
                    ahead[i, state] += going[action, seen, state] * (values[sequel, state] - values[usual, state])
    return ahead
