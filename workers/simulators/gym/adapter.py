"""Gymnasium's `reset` and `step` for an environment that has those of the old `gym` package, or a mix of both."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any


class Adapter:
    """Wraps an environment, and forwards every attribute other than `reset` and `step`.

    `needed` becomes true once a call or a result has had to be translated.
    """

    def __init__(self, env: Any) -> None:
        self.env, self.unwrapped = env, getattr(env, "unwrapped", env)
        self._takes_seed = _takes(env, "seed") and _takes(self.unwrapped, "seed")
        self._required = dict.fromkeys(_required(env))
        self.reset_gave_nothing = False  # Its latest reset returned a bare None, as when `return` is forgotten.
        self.needed = bool(self._required) or not (self._takes_seed and _takes(env, "options"))

    def __getattr__(self, name: str) -> Any:
        if name == "env":  # During copying or unpickling, `env` is not set yet, and the look-up would recurse.
            raise AttributeError(name)
        return getattr(self.env, name)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        import gymnasium

        if seed is not None and not self._takes_seed:
            if callable(getattr(self.env, "seed", None)):
                self.env.seed(seed)
            elif isinstance(self.unwrapped, gymnasium.Env):
                gymnasium.Env.reset(self.unwrapped, seed=seed)
        result = self.env.reset(**self._required | ({"seed": seed} if seed is not None and self._takes_seed else {}))
        self.reset_gave_nothing = result is None
        has_info = isinstance(result, tuple | list) and len(result) == 2 and isinstance(result[1], dict | None)
        if has_info and result[1] and hasattr(self.observation_space, "spaces"):
            has_info = not self.observation_space.contains(result)  # A Tuple observation may itself end in a dict.
        self.needed |= not (has_info and isinstance(result, tuple) and result[1] is not None)
        return (result[0], result[1] or {}) if has_info else (result, {})

    def step(self, action: Any) -> Any:
        result = self.env.step(action)
        if not isinstance(result, tuple | list) or len(result) not in (4, 5):
            return result
        seen, *outcome, info = result
        if any(map(_is_boxed, outcome)):  # Left in its list, [False] would count as true.
            self.needed, outcome = True, [part[0] if _is_boxed(part) else part for part in outcome]
        if len(outcome) == 3:
            return seen, *outcome, info
        reward, done = outcome
        self.needed, info = True, info if isinstance(info, dict) else {}
        truncated = info.get("TimeLimit.truncated", False)
        return seen, reward, done and not truncated, truncated, info


def _is_boxed(value: Any) -> bool:
    return isinstance(value, list | tuple) and len(value) == 1


def _parameters(env: Any) -> list[inspect.Parameter]:
    try:
        return list(inspect.signature(env.reset).parameters.values())
    except ValueError:  # A compiled function may have no signature.
        return [inspect.Parameter("anything", inspect.Parameter.VAR_KEYWORD)]


def _takes(env: Any, keyword: str) -> bool:
    return any(each.name == keyword or each.kind is each.VAR_KEYWORD for each in _parameters(env))


def _required(env: Any) -> list[str]:
    """Return those of Gymnasium's keywords for which the environment's `reset` has no default."""
    return [each.name for each in _parameters(env) if each.name in ("seed", "options") and each.default is each.empty]


def unknown_requirements(env: Any) -> list[str]:
    """The arguments that `reset` demands and that Gymnasium never passes."""
    demanded = [each for each in _parameters(env) if each.default is each.empty]
    named = [each.name for each in demanded if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)]
    return [name for name in named if name not in ("seed", "options")]


def lowest_wrapper(env: Any) -> Any:
    """The innermost of the wrappers that expect Gymnasium's calls from what they wrap, or None."""
    import gymnasium

    found = None
    while isinstance(env, gymnasium.Wrapper) and _takes(env, "seed") and _takes(env, "options"):
        found, env = env, env.env
    return found


def adapted(env: Any) -> Any:
    """Return the environment with an adapter, which goes beneath Gymnasium's wrappers because they need it too."""
    wrapper = lowest_wrapper(env)
    if wrapper is None:
        return Adapter(env)
    if not isinstance(wrapper.env, Adapter):  # A factory may return the same environment twice.
        wrapper.env = Adapter(wrapper.env)
    return env


def make_adapted(make: Callable[[], Any]) -> Any:
    return adapted(make())
