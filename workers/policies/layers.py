"""A small network that all units share: two hidden layers, and a linear path from the features to the outputs."""

from __future__ import annotations

import math
from functools import cache
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from workers.arrays import Singles
from workers.compiled import inline

SKIP = np.float32(0.3)  # The linear path is scaled by this, so that it learns no faster than the rest.


class Layers(NamedTuple):
    """Views of one flat vector of weights."""

    first: Singles  # [features, hidden]
    first_bias: Singles  # [units, hidden]: each unit has its own, which lets units differ.
    second: Singles  # [hidden, hidden]
    second_bias: Singles  # [hidden]
    last: Singles  # [outputs, hidden]
    last_bias: Singles  # [outputs]
    skip: Singles  # [outputs, features]


class Architecture(NamedTuple):
    units: int
    features: int
    hidden: int
    outputs: int

    @property
    def size(self) -> int:
        return int(_layout(self)[-1][0].stop)

    def layers(self, weights: Singles) -> Layers:
        return Layers._make([weights[place].reshape(shape) for place, shape in _layout(self)])

    def initial(self, rng: np.random.Generator) -> Singles:
        """Weights whose outputs are all near 0."""
        weights = np.zeros(self.size, np.float32)
        layers = self.layers(weights)
        layers.first[:] = rng.normal(size=layers.first.shape) / math.sqrt(self.features)
        layers.second[:] = rng.normal(size=layers.second.shape) / math.sqrt(self.hidden)
        layers.last[:] = 0.01 * rng.normal(size=layers.last.shape) / math.sqrt(self.hidden)
        return weights


@cache
def _layout(architecture: Architecture) -> list[tuple[slice, tuple[int, ...]]]:
    """Return each layer's place in the flat weights, and its shape."""
    units, features, hidden, outputs = architecture
    shapes: list[tuple[int, ...]] = [(features, hidden), (units, hidden), (hidden, hidden), (hidden,)]
    shapes += [(outputs, hidden), (outputs,), (outputs, features)]
    ends = accumulate(map(math.prod, shapes))
    return [(slice(end - math.prod(shape), end), shape) for end, shape in zip(ends, shapes, strict=True)]


@inline
def forward_one(layers: Layers, unit: int, x: Singles, first: Singles, second: Singles, out: Singles) -> None:
    """The outputs of one unit. `first` and `second` are scratch for the hidden layers.

    Every sum is taken in order and in single precision, so that an exported policy gets the very same numbers.
    """
    for j in range(len(first)):
        first[j], second[j] = layers.first_bias[unit, j], layers.second_bias[j]
    for i in range(len(x)):
        value, weights = x[i], layers.first[i]
        for j in range(len(first)):
            first[j] += value * weights[j]
    for i in range(len(first)):
        if first[i] > 0:
            value, weights = first[i], layers.second[i]
            for j in range(len(second)):
                second[j] += value * weights[j]
    for j in range(len(second)):
        second[j] /= np.sqrt(np.float32(1) + second[j] * second[j])
    for k in range(len(out)):
        hidden, direct = layers.last_bias[k], np.float32(0)
        for j in range(len(second)):
            hidden += second[j] * layers.last[k, j]
        for i in range(len(x)):
            direct += x[i] * layers.skip[k, i]
        out[k] = hidden + SKIP * direct
