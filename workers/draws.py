"""Counter-based randomness: each draw is a function of (seed, episode, step) alone."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from workers.compiled import inline, kernel

U = np.uint64
GOLDEN = U(0x9E3779B97F4A7C15)
LOW32 = U(0xFFFFFFFF)
ALWAYS = 2**16  # A chance of 1, in the units that `explore` takes.

# An episode's independent streams.
WORLD, SENSOR, EXPLORE, MEMBER = (U(stream << 40) for stream in range(4))


@inline
def mix(x: Any) -> Any:
    """SplitMix64's finaliser."""
    x = (x ^ (x >> U(30))) * U(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> U(27))) * U(0x94D049BB133111EB)
    return x ^ (x >> U(31))


@inline
def word(key: Any, stream: Any, step: Any) -> Any:
    """64 random bits for one step (-1 or later) of the episode with this key."""
    return mix(key + (stream + U(step + 2)) * GOLDEN)


@kernel
def episode_keys(seed: int, first_episode: int, episodes: int) -> NDArray[np.uint64]:
    keys = np.empty(episodes, np.uint64)
    for i in range(episodes):
        keys[i] = mix(mix(U(seed)) + U(first_episode + i) * GOLDEN)
    return keys


@kernel
def _fractions(keys: NDArray[np.uint64]) -> NDArray[np.float64]:
    out = np.empty(len(keys))
    for i in range(len(keys)):
        out[i] = (word(keys[i], MEMBER, 0) >> U(11)) / 2.0**53
    return out


def draw_members(keys: NDArray[np.uint64], weights: NDArray[np.float64] | None) -> NDArray[np.int64]:
    """The member of the mixture that plays each episode. keys: [episodes]; weights: [members]."""
    if weights is None:
        return np.zeros(len(keys), np.int64)
    edges = np.cumsum(weights)
    return np.searchsorted(edges / edges[-1], _fractions(keys), side="right")


@inline
def explore(key: Any, step: Any, left: Any, rate: Any, length: Any, actions: Any) -> tuple[Any, Any]:
    """Advance an episode's burst by one step. `rate` is a chance in units of 2**-16.

    Returns the burst's remaining steps, this one included (0: follow the policy), and a uniform action.
    """
    bits = word(key, EXPLORE, step)
    fresh = U(1) + ((((bits >> U(16)) & U(0xFFFF)) * U(length)) >> U(16))
    started = fresh if (bits & U(0xFFFF)) < U(rate) else U(0)
    return (U(left) - U(1) if left > 1 else started), ((bits >> U(32)) * U(actions)) >> U(32)
