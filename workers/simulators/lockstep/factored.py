"""Simulates a factored POMDP, which is a dynamic Bayesian network, by ancestral sampling.

`FactoredWorld` implements the `World` protocol: each call advances many episodes, called *lanes*, by one step.
"""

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

    To find a factor's distribution, multiply each parent's value by its stride, and add the products to the factor's
    first row. That entry of `rows` is the distribution's index.
    """

    factors: Ints  # [factors, 4], in the order of sampling. The initial state's factors come first.
    links: Ints  # [links, 2]: a parent variable, and its stride in `rows`
    rows: Ints32  # The index of a distribution, for each factor and each combination of its parents' values.
    offsets: Ints  # [distributions + 1]: where each distribution's entries begin in `values` and `cumulative`
    values: Floats  # [entries]: a variable's value, or a reward
    cumulative: Floats  # [entries]: the cumulative probability, up to and including this value
    stages: Ints  # [3]: the initial state's factors are stages[0]:stages[1], and a step's are stages[1]:stages[2].
    action_sizes: Ints  # [action variables]: each one's number of values. The last varies fastest in an action's index.
    shown: Ints  # [components of the observation]: the variable that each component reports
    endings: Ints  # [endings, 2]: a variable, and an absorbing value of it with no reward, which ends the episode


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
            low, high = (middle + 1, high) if net.cumulative[U(middle)] <= uniform else (low, middle)
    return net.values[U(low)]


@bare_kernel
def _step(
    net: Network, step: int, live: LaneNumbers, keys: Keys, actions: Actions, into: Outcomes, assignment: Ints
) -> None:
    """Advance each lane in `live` by one step, or draw its initial state if `step` is -1.

    `assignment` is scratch space for the values of all the variables.
    """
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
