"""Computes what `basecamp inspect` shows: a problem's sizes, bounds on its value, and its observability."""

from __future__ import annotations

from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from basecamp_dist.analysis.exact import observed_bound, random_value
from basecamp_dist.analysis.informed_bound import informed_bound
from basecamp_dist.analysis.observability import Gamma, observability
from basecamp_dist.analysis.theorem import Theorem, theorem_settings
from basecamp_dist.problems.models.pomdpx.joint import joint_model
from basecamp_dist.problems.models.tables import arrival_rows, entry_rows, outcomes
from basecamp_dist.problems.models.tabular import TabularModel
from basecamp_dist.problems.names import label
from basecamp_dist.problems.problem import Problem
from storage.errors import InputError

_MAY_WORK = "Learning may work all the same: it needs only that recent actions and observations show what to do next."
_NEEDS_TABLES = (
    "This is a simulator, so its hidden states cannot be read. The exact value of random play, the upper bounds, "
    "the observability and the theorem's settings all need tables."
)
_TOO_LARGE = (
    "The model is too large to enumerate, so the range of its rewards, the exact value of random play, the upper "
    "bounds, the observability and the theorem's settings are left out. Learning simulates it from its factors."
)


@dataclass(frozen=True)
class ActionGamma:
    action: str
    gamma_low: float
    gamma_high: float


@dataclass(frozen=True)
class Inspection:
    """The findings about a problem. For a simulator, the fields that need a model's tables are None."""

    problem: str
    actions: int
    observations: int
    horizon: int
    discount: float
    time_varying: bool
    states: int | None = None
    reward_low: float | None = None
    reward_high: float | None = None
    random_value: float | None = None
    upper_bound: float | None = None  # This is the optimal value for an agent that sees the state.
    informed_bound: float | None = None  # This is an upper bound for an agent that does not see it.
    gamma_low: float | None = None  # The smallest gamma over the actions lies between these two.
    gamma_high: float | None = None
    gamma_by_action: tuple[ActionGamma, ...] = ()
    observable: bool | None = None  # This says whether gamma is positive, and is None if the bounds leave that open.
    theorem: Theorem | None = None
    verdict: tuple[str, ...] = ()  # Each string is a paragraph.

    def as_dict(self) -> dict[str, Any]:
        """Return the fields as plain JSON values."""
        return {key: list(value) if isinstance(value, tuple) else value for key, value in asdict(self).items()}


def inspect_problem(problem: Problem, alpha: float = 0.1, beta: float = 0.05) -> Inspection:
    """Analyse a problem without learning.

    `alpha` is the theorem's accuracy, for rewards scaled to [0, 1], and `beta` is its probability of failure.
    """
    for name, value in (("alpha", alpha), ("beta", beta)):
        if not 0 < value < 1:
            raise InputError(f"{name} must lie strictly between 0 and 1, not {value}")
    shape, model = problem.simulator.shape, joint_model(problem.factors) if problem.factors else problem.model
    observations = shape.observations - shape.terminates
    sizes = Inspection(problem.name, shape.actions, observations, shape.horizon, shape.discount, shape.time_varying)
    if model is None and problem.factors:
        return replace(sizes, states=problem.factors.states, verdict=(_TOO_LARGE, _MAY_WORK))
    if model is None:
        return replace(sizes, verdict=(_NEEDS_TABLES, f"Whether the paper's guarantee applies is unknown. {_MAY_WORK}"))
    gammas = observability(model)
    overall = Gamma(min(gamma.low for gamma in gammas), min(gamma.high for gamma in gammas))
    names = model.action_names or [str(action) for action in range(model.actions)]
    theorem = theorem_settings(shape, model.states, overall.low, alpha, beta)
    random, bound = (value(model, shape.horizon, shape.discount) for value in (random_value, observed_bound))
    verdict = _guarantee(model, gammas, overall, theorem, shape.horizon)
    if bound - random <= 1e-12 * abs(bound):
        verdict.insert(0, "There is nothing to learn at this horizon: random play earns the upper bound.")
    return replace(
        sizes,
        states=model.states,
        reward_low=float(model.rewards.min()),
        reward_high=float(model.rewards.max()),
        random_value=random,
        upper_bound=bound,
        informed_bound=informed_bound(model, shape.horizon, shape.discount),
        gamma_low=overall.low,
        gamma_high=overall.high,
        gamma_by_action=tuple(ActionGamma(name, *gamma) for name, gamma in zip(names, gammas, strict=True)),
        observable=overall.low > 0 if overall.low > 0 or overall.high == 0 else None,
        theorem=theorem,
        verdict=tuple(verdict),
    )


def _guarantee(model: TabularModel, gammas: list[Gamma], overall: Gamma, theorem: Theorem, horizon: int) -> list[str]:
    """Return paragraphs that say whether the paper's guarantee applies, and why."""
    if overall.high == 0:
        return [f"The paper's guarantee does not apply: {_why_unobservable(model, gammas)} (gamma is 0).", _MAY_WORK]
    if theorem.window is None:
        return ["The paper's guarantee may not apply: the sensor is too large to settle whether gamma is 0.", _MAY_WORK]
    verdict = ["The problem is observable: different beliefs about the state always give different observations."]
    departures = []
    if not _rewards_are_observed(model):
        departures.append("its rewards are not a function of the observation")
    if _sensor_depends_on_action(model):
        departures.append("its sensor depends on the action")
    if departures:
        verdict[0] += f" But the paper's guarantee does not apply as stated, because {' and '.join(departures)}."
        verdict.append(_MAY_WORK)
    else:
        verdict[0] += " The paper's guarantee applies at the theorem's settings."
    longer = "; here its window is longer than the whole episode" if theorem.window >= horizon else ""
    return [*verdict, f"The theorem's settings are for the worst case{longer}. `basecamp learn` uses far smaller ones."]


def _why_unobservable(model: TabularModel, gammas: list[Gamma]) -> str:
    if model.observations < model.states:
        return (
            f"with fewer observations ({model.observations:,}) than states ({model.states:,}), "
            "some different beliefs about the state look exactly alike"
        )
    blind = [label(model.action_names, action) for action, gamma in enumerate(gammas) if gamma.high == 0]
    listed = " or ".join(blind[:5]) + (f" or {len(blind) - 5} more" if len(blind) > 5 else "")
    after = "every action" if len(blind) == model.actions else f"action {listed}"
    return f"after {after}, some different beliefs about the state look exactly alike"


def _sensor_depends_on_action(model: TabularModel) -> bool:
    rows = np.arange(model.sensor.shape[0]).reshape(model.layers, model.actions, model.states)
    first_action = np.broadcast_to(rows[:, :1], rows.shape).ravel()
    lengths = np.diff(model.sensor.indptr)
    return bool((lengths != lengths[first_action]).any() or abs(model.sensor - model.sensor[first_action]).max() > 1e-9)


def _rewards_are_observed(model: TabularModel) -> bool:
    """Check whether the reward is a function of the step and the observation, as the paper assumes."""
    arrivals, rows_per_step = arrival_rows(model.moves), model.actions * model.states
    if model.rewards_by_observation:
        move, observation, _ = outcomes(model.moves, model.sensor)
        rows, rewards = arrivals[move], model.rewards
    else:
        by_arrival = np.full(model.sensor.shape[0], np.nan)
        by_arrival[arrivals] = model.rewards
        if (by_arrival[arrivals] != model.rewards).any():
            return False
        rows = entry_rows(model.sensor)
        reached = ~np.isnan(by_arrival[rows])
        rows, observation, rewards = rows[reached], model.sensor.indices[reached], by_arrival[rows[reached]]
    _, first, place = np.unique(
        rows // rows_per_step * model.observations + observation, return_index=True, return_inverse=True
    )
    return bool((rewards == rewards[first][place]).all())
