"""Wrappers whose running statistics outlive `reset`, such as Gymnasium's NormalizeObservation and NormalizeReward.

A policy learned through one depends on statistics that are not saved with it, so it earns less on a new environment
than the run would report. A normalised reward is not even in the user's units.
"""

from __future__ import annotations

import copy
import inspect
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from storage.errors import InputError
from workers.simulators.gym.adapter import Adapter
from workers.simulators.gym.layers import layers
from workers.simulators.gym.streams import Reseeded

State = dict[str, Any]  # Copies of a wrapper's own attributes.


def refuse_running_statistics(name: str, env: Any, trace: Callable[[int], str]) -> None:
    """Raise InputError if what a wrapper has seen in earlier episodes changes later ones.

    `env` must be newly made. `trace` plays some episodes in it from a seed, and returns their hash. A wrapper is to
    blame if the episodes repeat when all wrappers are restored to their initial state, but not when that one keeps its
    state.
    """
    wrappers = [each for each in layers(env) if len(layers(each)) > 1 and not isinstance(each, Adapter | Reseeded)]
    initial_states = [_state(wrapper) for wrapper in wrappers]

    def hash_after(warm_up: int, kept: object = None) -> str:
        """Play the seed `warm_up`, restore all wrappers but `kept`, and return the hash of seed 0's episodes."""
        for seed in (warm_up, 0):
            for wrapper, state in zip(wrappers, initial_states, strict=True):
                if seed or wrapper is not kept:
                    vars(wrapper).update(copy.deepcopy(state))
            found = trace(seed)
        return found

    if not wrappers or (reference := hash_after(1)) != hash_after(2):
        return
    for wrapper, state in zip(wrappers, initial_states, strict=True):
        # A wrapper that only counts episodes, say to walk through recorded days, keeps no statistics.
        traces = {hash_after(seed, wrapper) for seed in (1, 2, 3)}
        if len(traces) > 1 or (traces != {reference} and any(key.endswith("_rms") for key in state)):
            raise InputError(
                f"{name} is wrapped in {type(wrapper).__name__}, whose running statistics outlive reset. A policy "
                "learned through it would earn another value on a new environment, since they are not saved with it. "
                "Leave the wrapper out: readings and rewards need no scaling here. Or freeze its statistics first."
            )


def _state(wrapper: Any) -> State:
    """Copy a wrapper's attributes, except for what it wraps, methods, random generators and what cannot be copied."""
    state, inner = State(), layers(wrapper)[1:]
    for key, value in vars(wrapper).items():
        leads_inward = key == "envs" or inspect.isroutine(value) or any(value is each for each in inner)
        if not (leads_inward or isinstance(value, np.random.Generator)):
            with suppress(Exception):
                state[key] = copy.deepcopy(value)
    return state
