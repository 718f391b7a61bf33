"""What a problem's action and observation indices stand for. Policies store it as JSON, in one of two kinds:

    {"kind": "tabular", "actions": [names] or count, "observations": [names] or count}
    {"kind": "gym", "actions": SPACE, "observations": SPACE}

`workers.simulators.gym.spaces` gives the form of SPACE. Two problems number alike if their JSON is equal.
The first kind also has `reward_cuts` if the policy sees rewards: see `basecamp_dist.problems.seen_rewards`.
The second kind also has `"numpy_actions": true` if the environment fails on Python's integers.

Where observations are also read as parts, it has `parts` (a SPACE), `see_rewards`, `masks` (where the mask comes from,
or null) and `alphabet`: see `workers.simulators.gym.sensor`. `sampled` is the steps that the alphabet was learned from.
A compiled simulator is described as an environment would be. So is a factored model, whose `unseen_at_start` names the
parts that read 0 before the first action.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from basecamp_dist.problems.seen_rewards import Rewarded
from storage.errors import InputError
from workers.simulators.gym.sensor import Alphabet
from workers.simulators.gym.spaces import Discrete, OutsideSpace, Space, show, space_of

MOST_PAIRS = 2**20  # of an action and an observation: each window node has a successor for every pair
ONE_SYMBOL = {"type": "ignored"}  # the exact numbering of observations that have none
ONE_LEAF = {"part": [-1], "cut": [0.0], "left": [0]}  # the alphabet before one is learned


def discrete(size: Any, start: Any = 0) -> dict[str, Any]:
    return {"type": "discrete", "size": int(size), "start": int(start)}


def is_numbered(description: dict[str, Any]) -> bool:
    """Whether each value has an index, as it has without real numbers."""
    return description["type"] != "reals" and all(map(is_numbered, description.get("parts", ())))


def unnamed(description: Any) -> Any:
    """A space without its values' names, which have no bearing on play."""
    if not isinstance(description, dict):
        return description
    kept = {key: value for key, value in description.items() if key != "names"}
    return kept | {"parts": list(map(unnamed, kept["parts"]))} if "parts" in kept else kept


def read_like(stored: dict[str, Any], like: dict[str, Any], name: str) -> dict[str, Any]:
    """With the alphabet that was learned for another vocabulary of the same parts."""
    if unnamed(stored["parts"]) != unnamed(like.get("parts")):
        raise InputError(f"the observations of {name} do not have the parts that the policy was learned on")
    learned = ["alphabet", "sampled", *["observations"] * (like["observations"] == ONE_SYMBOL)]
    return stored | {key: like[key] for key in learned if key in like}


def _tabular_space(names: list[str] | int) -> Space:
    return Discrete(names) if isinstance(names, int) else Discrete(len(names), 0, names)


@dataclass(frozen=True)
class Vocabulary:
    actions: Space
    observations: Space  # without the observation that stands for termination
    symbols: Space | Alphabet | Rewarded  # the same, or an alphabet that refines or replaces them

    @staticmethod
    def of(stored: dict[str, Any]) -> Vocabulary:
        try:
            read: Any = {"tabular": _tabular_space, "gym": space_of}[stored["kind"]]
            actions = space_of(stored["actions"], True) if stored.get("numpy_actions") else read(stored["actions"])
            observations = read(stored["observations"])
            if "reward_cuts" in stored:
                return Vocabulary(actions, observations, Rewarded(observations, stored["reward_cuts"]))
            return Vocabulary(actions, observations, Alphabet(stored) if "parts" in stored else observations)
        except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError) as error:
            raise InputError(f"the stored actions and observations are damaged or too new: {error!r}") from None

    def observation_index(self, native: Any, reward: float = 0.0) -> int:
        try:
            if isinstance(self.symbols, Rewarded):
                return self.symbols.symbol(native, reward)
            return self.observations.index(native)
        except OutsideSpace as error:
            raise InputError(f"the observation {show(native)} is outside the policy's space: {error}") from None

    def action_value(self, index: int) -> Any:
        """What the environment's `step` takes. For a tabular model, the index itself."""
        return self.actions.value(int(index))

    def action_name(self, index: int) -> str:
        """The index after the last is the made-up action that comes before the observation from reset."""
        return "(reset)" if index == self.actions.size else self.actions.name(int(index))

    def observation_name(self, index: int) -> str:
        """The index after the last stands for termination."""
        return "(end)" if index == self.symbols.size else self.symbols.name(int(index))
