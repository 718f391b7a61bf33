"""Counter-based random numbers: each draw is a hash of the seed, the episode and the step.

The seed and the episode's number are first hashed to the episode's *key*. No generator has a state, so an episode is
the same wherever it is played, and whatever was played before it.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from workers.arrays import Floats, Integer, Ints, Keys
from workers.compiled import inline, kernel

U = np.uint64  # Numba turns a mix of signed and unsigned integers into floats, so kernels cast with this short name.
GOLDEN = U(0x9E3779B97F4A7C15)  # SplitMix64's increment, which is 2**64 divided by the golden ratio.
LOW32 = U(0xFFFFFFFF)
ALWAYS = 2**16  # A probability of 1, in the units that `explore` takes.

# Each episode has four independent streams. Their counters start so far apart that they never overlap.
WORLD = U(0 << 40)  # It draws the first state and the transitions.
SENSOR = U(1 << 40)  # It draws observations that have their own table, and replacements for masked actions.
EXPLORE = U(2 << 40)  # It draws exploration's bursts and actions.
MEMBER = U(3 << 40)  # It draws the member of a mixture, and the actions of a stochastic policy.


@inline
def mix(x: np.uint64) -> np.uint64:
    """Scramble 64 bits with SplitMix64's finaliser."""
    x = (x ^ (x >> U(30))) * U(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> U(27))) * U(0x94D049BB133111EB)
    return x ^ (x >> U(31))


@inline
def word(key: np.uint64, stream: np.uint64, step: Integer) -> np.uint64:
    """Return 64 random bits for one step (-1 or later) of the episode with this key."""
    return mix(key + (stream + U(step + 2)) * GOLDEN)


@kernel
def episode_keys(seed: int, first_episode: int, episodes: int) -> Keys:
    keys = np.empty(episodes, np.uint64)
    for i in range(episodes):
        keys[i] = mix(mix(U(seed)) + U(first_episode + i) * GOLDEN)
    return keys


@kernel
def _member_draws(keys: Keys) -> Floats:
    """Draw one number for each episode, uniformly from [0, 1)."""
    out = np.empty(len(keys))
    for i in range(len(keys)):
        out[i] = (word(keys[i], MEMBER, 0) >> U(11)) / 2.0**53
    return out


def draw_members(keys: Keys, weights: Floats | None) -> Ints:
    """Draw the member of the mixture that plays each episode. keys: [episodes]; weights: [members]."""
    if weights is None:
        return np.zeros(len(keys), np.int64)
    cumulative = np.cumsum(weights)
    return np.searchsorted(cumulative / cumulative[-1], _member_draws(keys), side="right")


@inline
def explore(key: np.uint64, step: int, left: Integer, rate: int, length: int, actions: int) -> tuple[Any, Any]:
    """Advance an episode's εz-greedy exploration, whose bursts have uniform durations, by one step.

    `left` is what this returned for the step before. Outside a burst, one begins with probability `rate` / ALWAYS, and
    lasts from 1 to `length` steps. Returns the burst's remaining steps, this one included, and a uniform action. If no
    steps remain, the caller plays the policy's action instead.
    """
    bits = word(key, EXPLORE, step)
    duration = U(1) + ((((bits >> U(16)) & U(0xFFFF)) * U(length)) >> U(16))
    started = duration if (bits & U(0xFFFF)) < U(rate) else U(0)
    return (U(left) - U(1) if left > 1 else started), ((bits >> U(32)) * U(actions)) >> U(32)
