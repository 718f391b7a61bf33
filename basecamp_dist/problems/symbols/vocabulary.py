"""A vocabulary says what a problem's action and observation indices stand for. It is JSON, of one of two kinds:

    {"kind": "tabular", "actions": [names] or count, "observations": [names] or count}
    {"kind": "gym", "actions": SPACE, "observations": SPACE}

`workers.spaces.numbering` gives the form of SPACE. Two problems have the same numbering if their JSON is equal.
The first kind also has `reward_cuts` if the policy sees rewards: see `basecamp_dist.problems.models.seen_rewards`.
The second kind also has `"numpy_actions": true` if the environment fails on Python's integers.
It has `"lenient": true` if every Discrete kept to its range at the start, so a rare exception need not end the run.

Where observations are also read as parts, it has `parts` (a SPACE), `see_rewards`, `masks` (where the mask comes from,
or null) and `alphabet`: see `workers.spaces.sensor`. `sampled` counts the steps that the alphabet was learned from.
A compiled simulator is described as an environment would be. So is a factored model, whose `unseen_at_start` names the
parts that read 0 before the first action.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from basecamp_dist.problems.models.seen_rewards import Rewarded
from storage.errors import InputError
from workers.spaces.numbering import Discrete, OutsideSpace, Space, observations_of, show, space_of
from workers.spaces.sensor import Alphabet

MAX_PAIRS = 2**20  # This limits actions * observations, because each window node stores a successor for every pair.
# This space maps all observations to one index. It is used when they cannot be numbered exactly.
ONE_SYMBOL = {"type": "ignored"}
ONE_LEAF = {"part": [-1], "cut": [0.0], "left": [0]}  # This is the alphabet's tree before one is learned.


def discrete(size: Any, start: Any = 0) -> dict[str, Any]:
    return {"type": "discrete", "size": int(size), "start": int(start)}


def is_numbered(description: dict[str, Any]) -> bool:
    """Return whether every value of a space has an index, which is so unless it contains real numbers."""
    return description["type"] != "reals" and all(map(is_numbered, description.get("parts", ())))


def with_missing(description: dict[str, Any], missing: Iterator[Any]) -> dict[str, Any]:
    """Add an index for "no reading" to the parts that need one. `missing` yields a flag for each part in turn."""
    if "parts" in description:
        return description | {"parts": [with_missing(part, missing) for part in description["parts"]]}
    cells = 0 if description["type"] == "ignored" else math.prod(description.get("shape", ()))
    flags = [next(missing) for _ in range(cells)]
    return description | {"missing": True} if any(flags) and description["type"] != "reals" else description


def without(description: Any, *keys: str) -> Any:
    """Return a space's description with these keys removed, from itself and from its parts."""
    if not isinstance(description, dict):
        return description
    kept = {key: value for key, value in description.items() if key not in keys}
    return kept | {"parts": [without(part, *keys) for part in kept["parts"]]} if "parts" in kept else kept


def unnamed(description: Any) -> Any:
    """Return a space's description without the names of its values, which do not affect play."""
    return without(description, "names")


def read_like(stored: dict[str, Any], like: dict[str, Any], name: str) -> dict[str, Any]:
    """Return the vocabulary `stored`, made to read observations as the vocabulary `like` does.

    Both describe the same spaces. What was found by playing, such as the alphabet and the parts that can be missing, is
    copied from `like`. `name` names the problem in error messages.
    """

    def agrees(key: str) -> bool:
        return bool(without(stored[key], "names", "missing") == without(like.get(key), "names", "missing"))

    def as_theirs(ours: dict[str, Any], theirs: dict[str, Any]) -> dict[str, Any]:
        if "parts" in ours:
            return ours | {"parts": list(map(as_theirs, ours["parts"], theirs["parts"]))}
        return ours | {"missing": True} if theirs.get("missing") else dict(without(ours, "missing"))

    if "parts" in stored and not agrees("parts"):
        raise InputError(f"the observations of {name} do not have the parts that the policy was learned on")
    found = {
        key: as_theirs(stored[key], like[key]) for key in ("parts", "observations") if key in stored and agrees(key)
    }
    learned = ["lenient"]
    if "parts" in stored:
        learned += ["alphabet", "sampled"]
        if like["observations"] == ONE_SYMBOL:
            learned.append("observations")
    merged = stored | found | {key: like[key] for key in learned if key in like}
    return {key: merged[key] for key in like | merged if key in merged}  # The same order gives the same policy file.


def _tabular_space(names: list[str] | int) -> Space:
    return Discrete(names) if isinstance(names, int) else Discrete(len(names), 0, names)


@dataclass(frozen=True)
class Vocabulary:
    actions: Space
    observations: Space  # This excludes the observation that stands for termination.
    # The policy sees these: the observations, or a refinement or replacement of them.
    symbols: Space | Alphabet | Rewarded

    @staticmethod
    def of(stored: dict[str, Any]) -> Vocabulary:
        try:
            read: Any = {"tabular": _tabular_space, "gym": space_of}[stored["kind"]]
            actions = space_of(stored["actions"], True) if stored.get("numpy_actions") else read(stored["actions"])
            observations = observations_of(stored) if stored["kind"] == "gym" else read(stored["observations"])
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
        """Return the value that the environment's `step` takes. For a tabular model, that is the index itself."""
        return self.actions.value(int(index))

    def action_name(self, index: int) -> str:
        """Name an action. The index after the last is the dummy action that precedes the observation from reset."""
        return "(reset)" if index == self.actions.size else self.actions.name(int(index))

    def observation_name(self, index: int) -> str:
        """Name a symbol. The index after the last stands for termination."""
        return "(end)" if index == self.symbols.size else self.symbols.name(int(index))
