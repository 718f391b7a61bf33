"""The user's rule: finding what names it, and making it play a problem."""

from __future__ import annotations

import os
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pkgutil import resolve_name
from typing import Any

from basecamp_dist.loop.candidate import Candidate
from basecamp_dist.policy import Agent, Policy, load_policy, policy_bytes
from basecamp_dist.problems.names import printable
from basecamp_dist.problems.problem import Problem
from basecamp_dist.problems.symbols.vocabulary import unnamed, without
from basecamp_dist.problems.user_code.factories import file_of, is_factory, look_up
from basecamp_dist.problems.user_code.recipes import import_text
from storage.errors import InputError
from workers.playing import Controller
from workers.policies.rule import RuleController
from workers.policies.window import GraphController, WindowController
from workers.policies.wrappers import AtOwnHorizon
from workers.shape import Shape

RuleSource = str | os.PathLike[str] | Policy | Callable[..., Any] | object
FORMS = "a function from an observation to an action, a class with `reset` and `step`, or a saved policy"


@dataclass(frozen=True)
class Rule:
    """Python code of the user's, or a saved policy."""

    name: str
    find: Callable[[], Any]  # See `RuleController`.
    policy: Policy | None = None
    source: str | None = None  # The text that imports the code from any folder, if there is one.

    def controller(self, problem: Problem) -> Controller:
        """A saved policy is played directly if the problem is read as in learning it, and otherwise by its agent."""
        shape, policy = problem.simulator.shape, self.policy
        if policy and _reads_alike(policy, problem):
            if (policy.horizon, policy.ongoing) == (shape.horizon, shape.ongoing):
                return policy.controller
            return AtOwnHorizon(policy.controller, replace(shape, horizon=policy.horizon, ongoing=policy.ongoing))
        if policy:
            _check_senses(self.name, policy, shape)
            if "tabular" in (policy.vocabulary["kind"], problem.vocabulary["kind"]):
                check_fit(policy, problem)
        return RuleController(self.name, self.find, problem.vocabulary, problem.action_defaults)

    def candidate(self, problem: Problem) -> Candidate | None:
        """Return the rule as a policy that a run on this problem could save, if it is one."""
        if not (self.policy and self.controller(problem) is self.policy.controller):
            return None
        controller = self.policy.controller
        if isinstance(controller, WindowController):  # The length of its windows is not known.
            controller = GraphController(**vars(controller))
        return Candidate(controller, None, len(getattr(controller, "start", ())))


def load_rule(given: RuleSource, role: str = "rule") -> Rule:
    """Find a rule. Two that are used together need different roles: see `FileFactory`."""
    if isinstance(given, str) and _names_code(given):
        found, file = look_up(given, role)
        find = partial(getattr, file, "__wrapped__") if file else partial(resolve_name, given)
        return Rule(_checked(printable(given), found), find, source=import_text(given))
    if isinstance(given, str | os.PathLike):
        text = os.fspath(given)
        if text.lower().endswith(".py"):
            raise InputError(f"name the function or class in the file too, as in {printable(text)}:my_rule")
        return replace(load_rule(load_policy(given)), name=printable(text))
    if isinstance(given, Policy):
        return Rule(repr(given), partial(_SavedRule, given), given)
    name = printable(getattr(given, "__qualname__", type(given).__name__))
    return Rule(_checked(name, given), partial(_itself, given), source=import_text(given))


def _names_code(text: str) -> bool:
    return "://" not in text and not os.path.exists(text) and bool(file_of(text) or is_factory(text))


def _itself(rule: Any) -> Any:
    return rule


def _checked(name: str, rule: Any) -> str:
    """Return the name, or raise InputError if this is no rule."""
    is_agent = all(callable(getattr(rule, method, None)) for method in ("reset", "step"))
    if not is_agent and (isinstance(rule, type) or hasattr(rule, "step") or not callable(rule)):
        kind = "a class without `reset` and `step`" if isinstance(rule, type) else f"of the type {type(rule).__name__}"
        raise InputError(f"the rule {name} is {kind}, but must be {FORMS}")
    return name


class _SavedRule:
    """Plays a saved policy through its agent, whose draws follow from the episode's key."""

    def __init__(self, policy: Policy) -> None:
        self._policy = policy

    def __deepcopy__(self, memo: dict[int, Any]) -> _SavedRule:
        return _SavedRule(self._policy)

    def reset(self, observation: Any, mask: Any, episode_key: int) -> Any:
        self._agent = Agent(self._policy, episode_key, warns=False)
        return self._agent.reset(observation, mask=mask)

    def step(self, observation: Any, reward: Any, mask: Any, played: Any) -> Any:
        return self._agent.step(observation, reward=reward, mask=mask, played=played)


def _reads_alike(policy: Policy, problem: Problem) -> bool:
    """Whether the problem's rows, and its symbols if the policy reads those, mean what they did in learning."""
    ours, theirs = policy.vocabulary, problem.vocabulary
    if ours["kind"] == theirs["kind"] == "tabular":
        check_fit(policy, problem)
        return bool(ours.get("reward_cuts") == theirs.get("reward_cuts"))
    keys = ["kind", "actions", "parts", "see_rewards", "masks"]
    if policy.controller.reads_parts or not policy.controller.kind.learned:
        if any(
            without(ours.get(key), "names", "missing") != without(theirs.get(key), "names", "missing") for key in keys
        ):
            return False
    elif any(unnamed(ours.get(key)) != unnamed(theirs.get(key)) for key in (*keys, "observations", "alphabet")):
        return False
    with suppress(InputError):  # The schema checks that the policy's arrays fit the problem's sizes.
        policy_bytes(replace(policy, shape=replace(problem.simulator.shape, horizon=policy.horizon), vocabulary=theirs))
        return True
    return False


def _check_senses(name: str, policy: Policy, shape: Shape) -> None:
    if policy.shape.masks and not shape.masks:
        raise InputError(f"the rule {name} was learned with --masks, so it needs them here too")
    if policy.shape.sees_rewards and not (shape.sees_rewards and shape.parts):
        cause = "sees the rewards in other ranges" if shape.sees_rewards else "was learned with --see-rewards"
        raise InputError(f"the rule {name} {cause}, so it cannot be played beside a policy that does not")


def check_fit(policy: Policy, problem: Problem) -> None:
    """Raise InputError unless the problem has the policy's actions and observations, in the same order."""

    def sizes(shape: Shape, vocabulary: dict[str, Any]) -> str:
        kind = "a tabular model" if vocabulary["kind"] == "tabular" else "a simulator"
        return f"{kind} with {shape.describe_actions()} and {shape.observations - shape.terminates} observations"

    learned, given = sizes(policy.shape, policy.vocabulary), sizes(problem.simulator.shape, problem.vocabulary)
    if learned != given:
        raise InputError(f"the policy is for {learned}, but {problem.name} is {given}")
    for part in ("actions", "observations"):
        ours, theirs = unnamed(policy.vocabulary[part]), unnamed(problem.vocabulary[part])
        # Tabular names only matter where they show that the same things are numbered differently.
        reordered = isinstance(ours, list) and isinstance(theirs, list) and sorted(ours) == sorted(theirs)
        if ours != theirs and (reordered or isinstance(ours, dict)):
            raise InputError(f"{problem.name} does not number its {part} as the policy's problem did")
