"""The critic: a multilayer perceptron that predicts the value of a history, and each action's advantage there.

It has two ReLU layers and a dueling head (Wang et al., 2016). Adam (Kingma and Ba, 2015) minimises the squared error
between the played action's Q-value and its λ-return. When the standardisation of the inputs or the scale of the targets
changes, the weights are rescaled so that the predictions stay the same.

The critic only guides the trees, and is no part of a policy. Trees could serve as a critic too, but their
piecewise-constant predictions hide the small differences in value that most actions make.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from storage.readings import LARGEST, MISSING, is_ordinary
from workers.arrays import Floats, Singles

HIDDEN_UNITS = 64  # Each of the two hidden layers has this many units.
EPOCHS = 5  # A fit makes this many passes over the shard, and recomputes its targets before each.
MINIBATCH_ROWS = 512  # A minibatch has about this many rows.
INPUT_CLIP = 6  # Inputs are clipped to this many standard deviations, which is where infinite readings lie.
MISSING_INPUT = -4  # A missing reading lies this many standard deviations from the mean.


@dataclass(frozen=True)
class Critic:
    """Output 0 is the value, and the other outputs are the actions' advantages. A layer's last row is its bias."""

    first: Singles  # [features + 1, HIDDEN_UNITS]
    second: Singles  # [HIDDEN_UNITS + 1, HIDDEN_UNITS]
    last: Singles  # [HIDDEN_UNITS + 1, 1 + actions], in units of `unit`
    centre: Singles  # [features]: this is subtracted from each input.
    spread: Singles  # [features]: each input is then divided by this. It is 0 if the input has never varied.
    unit: float  # The scale of the outputs: the root mean square of the latest targets.

    @staticmethod
    def start(features: int, actions: int) -> Critic:
        """Return a critic with random hidden layers, which predicts 0 everywhere."""
        rng, zeros = np.random.default_rng(0), np.zeros(features, np.float32)
        first = 0.3 / features**0.5 * rng.standard_normal((features + 1, HIDDEN_UNITS), np.float32)
        second = (2 / HIDDEN_UNITS) ** 0.5 * rng.standard_normal((HIDDEN_UNITS + 1, HIDDEN_UNITS), np.float32)
        return Critic(first, second, np.zeros((HIDDEN_UNITS + 1, 1 + actions), np.float32), zeros, zeros, 1.0)

    @staticmethod
    def mean(critics: Sequence[Critic]) -> Critic:
        """Average the weights of critics that were all trained from the same one."""
        reference, spread = critics[0], np.max([each.spread for each in critics], axis=0)
        rescaled = [each.in_units(reference.centre, spread, reference.unit) for each in critics]
        first, second, last = (
            np.mean(layer, axis=0) for layer in zip(*(each.layers for each in rescaled), strict=True)
        )
        return Critic(first, second, last, reference.centre, spread, reference.unit)

    @property
    def layers(self) -> tuple[Singles, Singles, Singles]:
        return self.first, self.second, self.last

    def in_units(self, centre: Singles, spread: Singles, unit: float) -> Critic:
        """Return a critic that makes the same predictions, with another standardisation and output scale."""
        known, first = self.spread > 0, self.first.copy()
        first[-1] += (((centre - self.centre)[known] / self.spread[known])[:, None] * first[:-1][known]).sum(axis=0)
        first[:-1][known] *= (spread[known] / self.spread[known])[:, None]
        return Critic(first, self.second.copy(), self.last * np.float32(self.unit / unit), centre, spread, unit)

    def adapted(self, x: Singles) -> Critic:
        """Return the same critic, with its standardisation moved toward the mean and spread of `x` [rows, features]."""
        centre, spread = x.mean(axis=0, dtype=float), x.std(axis=0, dtype=float) * (varies := (x != x[0]).any(axis=0))
        for column in np.flatnonzero((x.min(axis=0) < -LARGEST) | (x.max(axis=0) > LARGEST)):
            readings = x[is_ordinary(x[:, column]), column].astype(float)
            centre[column] = readings.mean() if len(readings) else self.centre[column]
            spread[column] = readings.std() if len(readings) and np.ptp(readings) else varies[column]
        kept = np.where(self.spread > 0, 0.8, 0)
        centre = kept * self.centre + (1 - kept) * centre
        spread = np.where(spread > 0, kept * self.spread + (1 - kept) * spread, self.spread)
        return self.in_units(centre.astype(np.float32), spread.astype(np.float32), self.unit)

    def inputs(self, x: Singles) -> Singles:
        """Standardise and clip the features `x` [rows, features]."""
        with np.errstate(over="ignore"):
            centred = np.clip(x - self.centre, -LARGEST, LARGEST)
            standardised = centred / np.where(self.spread > 0, self.spread, np.float32(np.inf))
        standardised[(x == MISSING) & (self.spread > 0)] = MISSING_INPUT
        return np.clip(standardised, -INPUT_CLIP, INPUT_CLIP, out=standardised)

    def __call__(self, inputs: Singles) -> Floats:
        """Return the predictions [rows, 1 + actions] for standardised inputs."""
        return self.unit * self._forward(inputs)[-1].astype(float)

    def _forward(self, inputs: Singles) -> list[Singles]:
        """Return the inputs, followed by each layer's activations."""
        activations = [inputs]
        for layer in self.layers:
            sums = activations[-1] @ layer[:-1] + layer[-1]
            activations.append(sums if layer is self.last else np.maximum(sums, 0, out=sums))
        return activations

    def gradients(self, inputs: Singles, output_weights: Singles, target: Singles) -> list[Singles]:
        """Return each layer's gradient of half the mean squared error, by backpropagation.

        A row's prediction is the sum of its outputs times its `output_weights` [rows, 1 + actions].
        """
        *activations, outputs = self._forward(inputs)
        error, layer_gradients = (
            output_weights * (((outputs * output_weights).sum(axis=1) - target) / len(target))[:, None],
            list[Singles](),
        )
        for layer, layer_input in zip(self.layers[::-1], activations[::-1], strict=True):
            layer_gradients.insert(0, np.vstack([layer_input.T @ error, error.sum(axis=0)]))
            if layer is not self.first:
                error = error @ layer[:-1].T * (layer_input > 0)
        return layer_gradients

    def fitted(
        self, inputs: Singles, output_weights: Singles, targets: Callable[[Floats], Floats], rate: float
    ) -> Critic:
        """Return the critic after training by Adam, with learning rate `rate`.

        `targets` maps the critic's current values [rows] to the targets [rows] for the predictions of `gradients`.
        """
        critic, rng, updates = self, np.random.default_rng(0), 0
        means, squares = ([np.zeros_like(layer) for layer in self.layers] for _ in range(2))
        for _ in range(EPOCHS):
            target = targets(critic(inputs)[:, 0])
            if not (unit := float(np.sqrt(np.mean(target**2)))):
                break
            critic, scaled = critic.in_units(critic.centre, critic.spread, unit), (target / unit).astype(np.float32)
            for rows in np.array_split(rng.permutation(len(inputs)), max(len(inputs) // MINIBATCH_ROWS, 1)):
                updates, gradients = updates + 1, critic.gradients(inputs[rows], output_weights[rows], scaled[rows])
                for layer, mean, square, gradient in zip(critic.layers, means, squares, gradients, strict=True):
                    mean += 0.1 * (gradient - mean)
                    square += 0.01 * (gradient * gradient - square)
                    layer -= rate * (1 - 0.99**updates) ** 0.5 * mean / (np.sqrt(square) + 1e-8)
        return critic
