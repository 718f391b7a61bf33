"""The network's forward and backward passes over a batch, and Adam (Kingma and Ba, 2015)."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from workers.arrays import Floats, Singles
from workers.policies.layers import SKIP, Architecture, Layers

MOMENTUM, SECOND_MOMENTUM = 0.9, 0.99  # Adam's decay rates. The second is short, since gradients' scales drift.


class Pass(NamedTuple):
    """What a forward pass leaves for the backward one. Each array has a row for each unit of each step."""

    x: Singles
    first: Singles
    second: Singles
    slope: Singles  # Of the second layer's activation.
    outputs: Singles  # [steps, units, outputs]


def forward(layers: Layers, x: Singles) -> Pass:
    """x: [steps, units, features], standardised."""
    steps, units, features = x.shape
    flat = x.reshape(-1, features)
    first = (flat @ layers.first).reshape(steps, units, -1)
    first += layers.first_bias
    first = np.maximum(first, 0, out=first).reshape(len(flat), -1)
    second = first @ layers.second
    second += layers.second_bias
    shrink = second * second
    shrink += 1
    np.reciprocal(np.sqrt(shrink, out=shrink), out=shrink)
    second *= shrink
    outputs = second @ layers.last.T + layers.last_bias + SKIP * (flat @ layers.skip.T)
    return Pass(flat, first, second, shrink * shrink * shrink, outputs.reshape(steps, units, -1))


def backward(architecture: Architecture, layers: Layers, done: Pass, by_outputs: Singles | Floats) -> Singles:
    """The gradient by the flat weights, given that by the outputs."""
    gradient = np.empty(architecture.size, layers.first.dtype)
    into, by_outputs = architecture.layers(gradient), by_outputs.reshape(len(done.x), -1).astype(gradient.dtype)
    into.last[:], into.last_bias[:] = by_outputs.T @ done.second, by_outputs.sum(axis=0)
    into.skip[:] = SKIP * (by_outputs.T @ done.x)
    by_second = np.dot(by_outputs, layers.last)
    by_second *= done.slope
    into.second[:], into.second_bias[:] = done.first.T @ by_second, by_second.sum(axis=0)
    by_first = by_second @ layers.second.T
    by_first *= done.first > 0
    into.first[:] = done.x.T @ by_first
    into.first_bias[:] = by_first.reshape(-1, *into.first_bias.shape).sum(axis=0)
    return gradient


@dataclass(frozen=True)
class Adam:
    mean: Singles  # The running mean of the gradient.
    square: Singles  # That of its square.
    updates: int = 0

    @staticmethod
    def start(size: int) -> Adam:
        return Adam(np.zeros(size, np.float32), np.zeros(size, np.float32))

    def step(self, gradient: Singles, rate: float) -> tuple[Adam, Singles]:
        """The next state, and the change of the weights that lowers the loss."""
        mean = self.mean + (1 - MOMENTUM) * (gradient - self.mean)
        square, updates = self.square + (1 - SECOND_MOMENTUM) * (gradient * gradient - self.square), self.updates + 1
        size = np.sqrt(square / (1 - SECOND_MOMENTUM**updates)) + 1e-7
        return Adam(mean, np.asarray(square), updates), -rate / (1 - MOMENTUM**updates) * mean / size
