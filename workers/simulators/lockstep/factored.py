"""The world of a factored model, which is a dynamic Bayesian network that is played by ancestral sampling."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from workers.arrays import Floats, Ints, Ints32, Keys, LaneNumbers
from workers.compiled import bare_kernel, frozen, inline
from workers.draws import GOLDEN, WORLD, U, mix, word
from workers.simulators.lockstep.lanes import Actions, Outcomes

REWARD = -1  # A factor that gives a reward has this in place of its variable.

# These are the columns of `Network.factors`.
_VARIABLE = 0  # The variable that the factor draws.
_FIRST_LINK = 1  # Its parents are the rows of `links` from this one on.
_END_LINK = 2  # They end before this one.
_FIRST_ROW = 3  # Its entries of `rows` begin here.


class Network(NamedTuple):
    """The network as flat arrays. A *factor* is the distribution of one variable, or of a reward, given its parents.

    The variables are numbered in this order: the actions, the state before a step, the state after it, and the
    observations.
    """

    factors: Ints  # [factors, 4]: those of the initial state come first.
    links: Ints  # [links, 2]: a parent, and its stride among the factor's rows
    rows: Ints32  # The index of a distribution, for each factor and each combination of its parents' values.
    offsets: Ints  # [distributions + 1]: where each one's entries begin in `values` and `edges`
    values: Floats  # [entries]: a variable's value, or a reward
    edges: Floats  # [entries]: the cumulative probability, this value included
    stages: Ints  # [3]: where the start's factors begin, where a step's do, and the end
    action_sizes: Ints  # [action variables]: the digits of an action, the most significant first
    shown: Ints  # [parts]: the variable that each part of the observation shows
    endings: Ints  # [endings, 2]: a variable, and a value of it after which no reward can come


@dataclass(frozen=True)
class FactoredWorld:
    network: Network
    state_size: int
    variables: int

    @property
    def seen_size(self) -> int:
        return len(self.network.shown)

    def step(self, step: int, live: LaneNumbers, keys: Keys, actions: Actions, into: Outcomes) -> None:
        network = Network._make(frozen(getattr(self.network, name)) for name in Network._fields)
        _step(network, step, live, keys, actions, into, np.zeros(self.variables, np.int64))


@inline
def _sample_factor(net: Network, f: int, assignment: Ints, bits: np.uint64) -> float:
    """Sample factor `f` given its parents' values in `assignment`, by binary search of its cumulative probabilities."""
    row = net.factors[f, _FIRST_ROW]
    for link in range(net.factors[f, _FIRST_LINK], net.factors[f, _END_LINK]):
        row += assignment[U(net.links[U(link), 0])] * net.links[U(link), 1]
    distribution = U(net.rows[U(row)])
    low, high = net.offsets[distribution], net.offsets[distribution + U(1)] - 1
    if low < high:
        uniform = (mix(bits + U(f) * GOLDEN) >> U(11)) / 2.0**53
        while low < high:
            middle = (low + high) >> 1
            low, high = (middle + 1, high) if net.edges[U(middle)] <= uniform else (low, middle)
    return net.values[U(low)]


@bare_kernel
def _step(
    net: Network, step: int, live: LaneNumbers, keys: Keys, actions: Actions, into: Outcomes, assignment: Ints
) -> None:
    states, before, is_step = into.states, len(net.action_sizes), int(step >= 0)
    after = before + states.shape[1]
    for i in live:
        rest, reward, bits, over = actions[i], 0.0, word(keys[i], WORLD, step), False
        for k in range(before - 1, 0, -1):
            rest, assignment[k] = rest // net.action_sizes[k], rest % net.action_sizes[k]
        assignment[0] = rest
        for k in range(states.shape[1]):
            assignment[before + k] = states[i, k]
        for f in range(net.stages[is_step], net.stages[is_step + 1]):
            if net.factors[f, _VARIABLE] == REWARD:
                reward += _sample_factor(net, f, assignment, bits)
            else:
                assignment[U(net.factors[f, _VARIABLE])] = _sample_factor(net, f, assignment, bits)
        for k in range(states.shape[1]):
            states[i, k] = assignment[after + k]
        for k in range(len(net.shown)):
            into.seen[i, k] = assignment[U(net.shown[k])]
        for k in range(is_step * len(net.endings)):
            over |= assignment[U(net.endings[k, 0])] == net.endings[k, 1]
        into.rewards[i], into.over[i] = reward, over
