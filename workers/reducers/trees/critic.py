"""The critic: a small network that estimates a situation's value, and each action's advantage in it.

It only guides the trees, and is no part of a policy. Trees would do as a critic too, but their steps hide the small
differences in value that most actions make.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from storage.readings import LARGEST, MISSING, is_ordinary

Floats = NDArray[np.float32]

HIDDEN = 64  # units in each of two layers
EPOCHS, BATCH = 5, 512
FURTHEST = 6  # Inputs are clipped to this many standard deviations, which is where infinite readings lie.
ABSENT = -4  # A missing reading lies this many standard deviations from the mean.


@dataclass(frozen=True)
class Critic:
    """Output 0 is the value, and the others the actions' advantages. A layer's last row is its bias."""

    first: Floats  # [features + 1, HIDDEN]
    second: Floats  # [HIDDEN + 1, HIDDEN]
    last: Floats  # [HIDDEN + 1, 1 + actions], in units of `unit`
    centre: Floats  # [features]: taken off each input
    spread: Floats  # [features]: which it is then divided by; 0 if it has never varied
    unit: float

    @staticmethod
    def start(features: int, actions: int) -> Critic:
        rng, none = np.random.default_rng(0), np.zeros(features, np.float32)
        first = 0.3 / features**0.5 * rng.standard_normal((features + 1, HIDDEN), np.float32)
        second = (2 / HIDDEN) ** 0.5 * rng.standard_normal((HIDDEN + 1, HIDDEN), np.float32)
        return Critic(first, second, np.zeros((HIDDEN + 1, 1 + actions), np.float32), none, none, 1.0)

    @staticmethod
    def mean(critics: Sequence[Critic]) -> Critic:
        """Of critics that were fitted from the same one."""
        lead, spread = critics[0], np.max([each.spread for each in critics], axis=0)
        alike = [each.in_units(lead.centre, spread, lead.unit) for each in critics]
        first, second, last = (np.mean(layer, axis=0) for layer in zip(*(each.layers for each in alike), strict=True))
        return Critic(first, second, last, lead.centre, spread, lead.unit)

    @property
    def layers(self) -> tuple[Floats, Floats, Floats]:
        return self.first, self.second, self.last

    def in_units(self, centre: Floats, spread: Floats, unit: float) -> Critic:
        """The same function, of inputs that are standardised otherwise."""
        known, first = self.spread > 0, self.first.copy()
        first[-1] += (((centre - self.centre)[known] / self.spread[known])[:, None] * first[:-1][known]).sum(axis=0)
        first[:-1][known] *= (spread[known] / self.spread[known])[:, None]
        return Critic(first, self.second.copy(), self.last * np.float32(self.unit / unit), centre, spread, unit)

    def adapted(self, x: Floats) -> Critic:
        """With its inputs' standardisation moved toward that of x [rows, features]."""
        centre, spread = x.mean(axis=0, dtype=float), x.std(axis=0, dtype=float) * (varies := (x != x[0]).any(axis=0))
        for column in np.flatnonzero((x.min(axis=0) < -LARGEST) | (x.max(axis=0) > LARGEST)):
            readings = x[is_ordinary(x[:, column]), column].astype(float)
            centre[column] = readings.mean() if len(readings) else self.centre[column]
            spread[column] = readings.std() if len(readings) and np.ptp(readings) else varies[column]
        kept = np.where(self.spread > 0, 0.8, 0)
        centre = kept * self.centre + (1 - kept) * centre
        spread = np.where(spread > 0, kept * self.spread + (1 - kept) * spread, self.spread)
        return self.in_units(centre.astype(np.float32), spread.astype(np.float32), self.unit)

    def inputs(self, x: Floats) -> Floats:
        with np.errstate(over="ignore"):
            centred = np.clip(x - self.centre, -LARGEST, LARGEST)
            scores = centred / np.where(self.spread > 0, self.spread, np.float32(np.inf))
        scores[(x == MISSING) & (self.spread > 0)] = ABSENT
        return np.clip(scores, -FURTHEST, FURTHEST, out=scores)

    def __call__(self, inputs: Floats) -> NDArray[np.float64]:
        """[rows, 1 + actions]"""
        return self.unit * self._forward(inputs)[-1].astype(float)

    def _forward(self, inputs: Floats) -> list[Floats]:
        found = [inputs]
        for layer in self.layers:
            sums = found[-1] @ layer[:-1] + layer[-1]
            found.append(sums if layer is self.last else np.maximum(sums, 0, out=sums))
        return found

    def gradients(self, inputs: Floats, blend: Floats, target: Floats) -> list[Floats]:
        """Of half the mean squared error of each row's blend of the outputs, for each layer."""
        *below, outputs = self._forward(inputs)
        error, found = blend * (((outputs * blend).sum(axis=1) - target) / len(target))[:, None], list[Floats]()
        for layer, fed in zip(self.layers[::-1], below[::-1], strict=True):
            found.insert(0, np.vstack([fed.T @ error, error.sum(axis=0)]))
            if layer is not self.first:
                error = error @ layer[:-1].T * (fed > 0)
        return found

    def fitted(
        self, inputs: Floats, blend: Floats, targets: Callable[[NDArray[np.float64]], NDArray[np.float64]], rate: float
    ) -> Critic:
        """By Adam. `targets` gives what each row's blend should be, from the values that the critic has so far."""
        critic, rng, updates = self, np.random.default_rng(0), 0
        means, squares = ([np.zeros_like(layer) for layer in self.layers] for _ in range(2))
        for _ in range(EPOCHS):
            target = targets(critic(inputs)[:, 0])
            if not (unit := float(np.sqrt(np.mean(target**2)))):
                break
            critic, scaled = critic.in_units(critic.centre, critic.spread, unit), (target / unit).astype(np.float32)
            for rows in np.array_split(rng.permutation(len(inputs)), max(len(inputs) // BATCH, 1)):
                updates, gradients = updates + 1, critic.gradients(inputs[rows], blend[rows], scaled[rows])
                for layer, mean, square, gradient in zip(critic.layers, means, squares, gradients, strict=True):
                    mean += 0.1 * (gradient - mean)
                    square += 0.01 * (gradient * gradient - square)
                    layer -= rate * (1 - 0.99**updates) ** 0.5 * mean / (np.sqrt(square) + 1e-8)
        return critic
