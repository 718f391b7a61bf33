"""Finds out, during the trial, whether a mask comes from beneath a wrapper that changes actions.

Such a mask is in the inner environment's numbering, so obeying it would play forbidden actions. Any wrapper can change
an action in its `step`, whatever its class. So the calls between the layers are watched.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np

from storage.errors import InputError
from workers.simulators.gym.layers import layers
from workers.simulators.gym.masks import carried_mask, mask_owner

_ADVICE = {
    "method": "give that wrapper its own action_masks(), in its own numbering",
    "info": 'have that wrapper rewrite info["action_mask"] in its own numbering',
    "part": "have that wrapper rewrite the observation's action_mask in its own numbering",
}


class MaskOrigin:
    """Watches the actions and masks that pass through an environment's wrappers.

    The lists have one entry for each layer of wrapping. Depth 0 is the outermost.
    """

    def __init__(self, env: Any) -> None:
        self.source: str | None = None  # The trial sets this once it knows where the mask is offered.
        self._layers = layers(env)
        self._owner_depth = next((i for i, layer in enumerate(self._layers) if layer is mask_owner(env)), 0)
        # Each entry holds the masks in the layer's latest observation and info, and a deep copy of them.
        self._results: list[Any] = [None] * len(self._layers)
        # An entry is True once the layer's mask has differed from the outermost one.
        self._rewritten = [False] * len(self._layers)
        self._actions: dict[int, Any] = {}  # It holds the first action that each layer was given in the current step.
        # These layers got a changed action, while their mask seemed to pass outwards unchanged.
        self._suspects: set[int] = set()

    @contextmanager
    def watching(self) -> Iterator[None]:
        """Intercept each layer's `reset` and `step`, and raise InputError if the mask is for an inner layer's actions.

        Where possible, the error comes before a changed action reaches the layer that made the mask.
        """
        with ExitStack() as stack:
            for depth, layer in enumerate(self._layers if len(self._layers) > 1 else ()):
                for name in ("reset", "step") if hasattr(layer, "__dict__") else ():
                    own = vars(layer)
                    stack.callback(own.update, {name: own[name]} if name in own else {})
                    stack.callback(own.pop, name, None)
                    own[name] = self._watched(depth, getattr(layer, name), name == "step")
            yield
        for depth in sorted(self._suspects):
            if not self._rewritten[depth]:
                raise self._refusal(depth)

    def _watched(self, depth: int, call: Callable[..., Any], is_step: bool) -> Callable[..., Any]:
        def watched(*arguments: Any, **keywords: Any) -> Any:
            if is_step:
                self._check(depth, [*arguments, *keywords.values()][0])
            result = call(*arguments, **keywords)
            if isinstance(result, tuple | list) and result:
                masks = {source: carried_mask(source, result[0], result[-1]) for source in ("part", "info")}
                self._results[depth] = masks, copy.deepcopy(masks)
            return result

        return watched

    def _check(self, depth: int, action: Any) -> None:
        if not depth:
            self._actions = {}
        if depth in self._actions:  # Later calls within one step are the wrapper's own, such as an opponent's moves.
            return
        self._actions[depth] = _numbers(action)
        changed = self._actions[depth] != self._actions.get(depth - 1, self._actions[depth])
        if self.source == "method":
            if changed and depth <= self._owner_depth:
                raise self._refusal(depth)
        elif self.source and self._results[depth] and self._results[0]:
            (inner, inner_copy), (outer, _) = self._results[depth], self._results[0]
            self._rewritten[depth] |= _numbers(inner_copy[self.source]) != _numbers(outer[self.source])
            if changed and not self._rewritten[depth] and outer[self.source] is not None:
                if inner[self.source] is outer[self.source]:
                    raise self._refusal(depth)
                self._suspects.add(depth)

    def _refusal(self, depth: int) -> InputError:
        wrapper = type(self._layers[depth - 1]).__name__
        return InputError(
            f"the mask comes from beneath the wrapper {wrapper}, which changes actions, so it does not say which of "
            f"the wrapper's actions are allowed; {_ADVICE[self.source or 'method']}"
        )


def _numbers(value: Any) -> list[Any]:
    """Flatten an action or a mask to a list of numbers, whatever its types and nesting."""
    if isinstance(value, Mapping):
        value = [value[key] for key in sorted(value, key=str)]
    if isinstance(value, tuple | list):
        return [number for item in value for number in _numbers(item)]
    return list(np.ravel(value).tolist())
