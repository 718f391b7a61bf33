"""The world of a factored model: each variable is drawn in turn, given its parents."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from workers.compiled import bare_kernel, frozen, inline
from workers.draws import GOLDEN, WORLD, U, mix, word
from workers.simulators.lockstep.lanes import Outcomes

REWARD = -1  # in place of a factor's variable


class Network(NamedTuple):
    """The variables are numbered: the actions, the state before a step, the state after it, and the observations."""

    # [factors, 4], those of the start first: the variable, the range of its `links`, and where its `rows` begin
    factors: NDArray[np.int64]
    links: NDArray[np.int64]  # [links, 2]: a parent, and its stride among the factor's rows
    rows: NDArray[np.int32]  # for each combination of a factor's parents, its distribution
    offsets: NDArray[np.int64]  # [distributions + 1], into the next two
    values: NDArray[np.float64]  # a variable's value, or a reward
    edges: NDArray[np.float64]  # the chance of this value or an earlier one
    stages: NDArray[np.int64]  # [3]: where the start's factors begin, where a step's do, and the end
    action_sizes: NDArray[np.int64]  # [action variables]: the digits of an action, the most significant first
    shown: NDArray[np.int64]  # [parts]: the variable that each is
    endings: NDArray[np.int64]  # [endings, 2]: a variable, and a value of it after which no reward can come


@dataclass(frozen=True)
class FactoredWorld:
    network: Network
    state_size: int
    variables: int

    @property
    def seen_size(self) -> int:
        return len(self.network.shown)

    def step(self, step: int, live: Any, keys: Any, actions: Any, into: Outcomes) -> None:
        network = Network._make(frozen(getattr(self.network, name)) for name in Network._fields)
        _step(network, step, live, keys, actions, into, np.zeros(self.variables, np.int64))


@inline
def _drawn(net: Network, f: int, now: Any, bits: Any) -> float:
    row = net.factors[f, 3]
    for link in range(net.factors[f, 1], net.factors[f, 2]):
        row += now[U(net.links[U(link), 0])] * net.links[U(link), 1]
    distribution = U(net.rows[U(row)])
    low, high = net.offsets[distribution], net.offsets[distribution + U(1)] - 1
    if low < high:
        fraction = (mix(bits + U(f) * GOLDEN) >> U(11)) / 2.0**53
        while low < high:
            middle = (low + high) >> 1
            low, high = (middle + 1, high) if net.edges[U(middle)] <= fraction else (low, middle)
    return net.values[U(low)]


@bare_kernel
def _step(net: Network, step: int, live: Any, keys: Any, actions: Any, into: Outcomes, now: Any) -> None:
    states, before, stage = into.states, len(net.action_sizes), int(step >= 0)
    after = before + states.shape[1]
    for i in live:
        rest, reward, bits, over = actions[i], 0.0, word(keys[i], WORLD, step), False
        for k in range(before - 1, 0, -1):
            rest, now[k] = rest // net.action_sizes[k], rest % net.action_sizes[k]
        now[0] = rest
        for k in range(states.shape[1]):
            now[before + k] = states[i, k]
        for f in range(net.stages[stage], net.stages[stage + 1]):
            if net.factors[f, 0] == REWARD:
                reward += _drawn(net, f, now, bits)
            else:
                now[U(net.factors[f, 0])] = _drawn(net, f, now, bits)
        for k in range(states.shape[1]):
            states[i, k] = now[after + k]
        for k in range(len(net.shown)):
            into.seen[i, k] = now[U(net.shown[k])]
        for k in range(stage * len(net.endings)):
            over |= now[U(net.endings[k, 0])] == net.endings[k, 1]
        into.rewards[i], into.over[i] = reward, over
