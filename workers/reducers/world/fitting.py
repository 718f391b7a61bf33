"""Fits a world model to recorded steps, by maximum likelihood with a group lasso (Yuan and Lin, 2006).

The lasso removes whole features from the network's first layer, and whole features from its linear path. A noisy
problem needs a strong one, or the model learns the noise. A deterministic one needs a weak one. So a fit leaves some
steps out, and its likelihood on them lets the caller choose between strengths.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from workers.arrays import Floats, Ints, Singles
from workers.policies.history import Inputs
from workers.policies.layers import Architecture
from workers.policies.network import standardised
from workers.reducers.network.gradients import Adam, Pass, backward, forward
from workers.reducers.network.scales import feature_scales
from workers.reducers.steps import Steps
from workers.reducers.world.focus import in_focus
from workers.reducers.world.imagining import Situations, favouring_recent
from workers.reducers.world.model import WorldModel, conditions_of, log_likelihoods
from workers.reducers.world.targets import Targets, encoded, outcomes_of, targets_of
from workers.shape import Shape
from workers.work import check_time

RATE = 6e-3  # Adam's learning rate at first. It falls linearly to 0.
BATCH = 256  # The steps of a minibatch, divided by the square root of the number of units.
SMALLEST_BATCH = 8
MAX_EPOCHS = 80  # More passes over a few episodes would only memorise them.
# The lasso grows to its strength over this share of the updates. A feature that matters only together with the action
# has no gradient at first, and a full lasso would remove it before it had any.
LASSO_RAMP = 0.4
ERROR_RATE = 0.02  # The reward's error is averaged over many minibatches, since most may hold no rare reward.
HELD_OUT_SHARE = 0.06
MAX_HELD_OUT = 4000  # In steps.


class Fitted(NamedTuple):
    model: WorldModel
    likelihood: float  # The mean log-likelihood of a step that was left out. It is -inf if the fit blew up.


@dataclass(frozen=True)
class Fitting:
    """One fit, from random weights. Fits with the same steps and seed leave the same steps out."""

    shape: Shape
    inputs: Inputs
    hidden: int
    recorded: Steps
    sparsity: float  # The strength of the lasso. It is divided by the square root of the number of steps.
    updates: int
    seed: int
    deadline: float

    def __call__(self) -> Fitted:
        shape, inputs, recorded, rng = self.shape, self.inputs, self.recorded, np.random.default_rng(self.seed)
        focus = in_focus(recorded, shape)
        now, outcomes = Situations.of(recorded, shape, inputs).pick(focus), outcomes_of(recorded, shape)[focus]
        played = recorded.rows[recorded.acting[focus, None] + 1, shape.action_columns]
        x = conditions_of(shape, inputs, now.features, played, now.steps == shape.horizon - 1)
        targets = targets_of(shape, inputs, outcomes)
        del now
        siblings = np.append(inputs.siblings(), np.ones(x.shape[2] - inputs.features, np.int64))
        centre, spread = (each.astype(np.float32) for each in feature_scales(x, siblings))
        held = held_out(recorded, recorded.acting[focus], rng)
        training = np.setdiff1d(np.arange(len(x)), held) if len(held) < len(x) else held
        with np.errstate(all="ignore"):
            objective = Objective(targets, self.hidden, standardised(x, centre, spread), outcomes, rng)
            self._descend(objective, training, rng)
            likelihood = objective.score(held)
        model = WorldModel(targets, centre, spread, objective.architecture, objective.weights, objective.among)
        is_finite = math.isfinite(likelihood) and np.isfinite(objective.numbers).all()
        return Fitted(model, likelihood if is_finite else -math.inf)

    def _descend(self, objective: Objective, training: Ints, rng: np.random.Generator) -> None:
        batch = batch_size(self.inputs.units)
        updates = min(self.updates, math.ceil(MAX_EPOCHS * len(training) / batch))
        adam, penalty = Adam.start(len(objective.numbers)), self.sparsity * math.sqrt(batch / len(training))
        for update in range(updates):
            check_time(self.deadline)
            rate = RATE * (1 - update / updates)
            adam, change = adam.step(-objective.ascent(training[favouring_recent(len(training), batch, rng)]), rate)
            objective.numbers += change
            shrinkage = rate * penalty * min(update / updates / LASSO_RAMP, 1)
            for by_feature in objective.layers.first, objective.layers.skip.T:
                size = np.sqrt((by_feature * by_feature).mean(axis=1, keepdims=True))
                by_feature *= np.maximum(1 - shrinkage / (size + 1e-12), 0)


def held_out(recorded: Steps, acting: Ints, rng: np.random.Generator) -> Ints:
    """Choose which of the decisions at the rows `acting` to leave out.

    Episodes with the same luck lose the same steps. Races play each seed once for every policy, and a model that had
    learned one such episode's noise by heart would otherwise seem to predict the others'.
    """
    _, seeds = np.unique(recorded.luck[acting], return_inverse=True)
    moments, numbers = np.unique(seeds * (recorded.step.max() + 1) + recorded.step[acting], return_inverse=True)
    share = min(HELD_OUT_SHARE, MAX_HELD_OUT / len(acting))
    return np.flatnonzero(rng.permutation(len(moments))[numbers] < share * len(moments))


def batch_size(units: int) -> int:
    return max(int(BATCH / math.sqrt(units)), SMALLEST_BATCH)


class Objective:
    """The log-likelihood of some steps' outcomes, as a function of `numbers`, which hold all of a model's weights."""

    def __init__(self, targets: Targets, hidden: int, x: Singles, outcomes: Singles, rng: np.random.Generator) -> None:
        """x: [steps, units, conditions], standardised."""
        self._targets, self._x, self._outcomes, self._codes = targets, x, outcomes, encoded(targets, outcomes)
        # The reward counts for more than a reading, so that many readings cannot drown it.
        self._reward_weight = math.sqrt(len(targets.pooled))
        self._reward_error = 1.0  # A running mean of its squared error.
        numbering = np.arange(len(targets.pooled))
        givers, takers = (np.repeat(numbering, np.diff(at)) for at in (targets.codes_at, targets.outputs_at))
        self.is_earlier = givers[:, None] < takers
        self.architecture = Architecture(x.shape[1], x.shape[2], hidden, len(takers))
        self.numbers = np.append(self.architecture.initial(rng), np.zeros(self.is_earlier.size)).astype(x.dtype)
        self.weights, among = np.split(self.numbers, [self.architecture.size])
        self.layers, self.among = self.architecture.layers(self.weights), among.reshape(self.is_earlier.shape)

    def evaluate(self, steps: Ints, weighted: bool = True) -> tuple[Pass, Floats, Singles]:
        """Return the forward pass, and the results of `log_likelihoods`."""
        done, codes = forward(self.layers, self._x[steps]), self._codes[steps].reshape(-1, len(self.among))
        outputs = done.outputs + (codes @ self.among).reshape(done.outputs.shape)
        return done, *log_likelihoods(self._targets, outputs, self._outcomes[steps], weighted)

    def score(self, steps: Ints) -> float:
        """The mean log-likelihood of these steps, with the reward's deviation at its best and with its extra weight."""
        *others, reward = self.evaluate(steps)[1] / len(steps)
        return float(sum(others) - self._reward_weight * np.log(_squared_error(reward)) / 2)

    def ascent(self, steps: Ints, weighted: bool = True) -> Singles:
        """The gradient of the steps' mean log-likelihood by `numbers`.

        Unless `weighted`, all targets count alike, so that it can be checked against finite differences.
        """
        done, sums, by_outputs = self.evaluate(steps, weighted)
        if weighted:
            self._reward_error += ERROR_RATE * (_squared_error(sums[-1] / len(steps)) - self._reward_error)
            by_outputs[..., self._targets.outputs_at[-2] :] *= self._reward_weight / math.sqrt(self._reward_error)
        by_outputs = by_outputs.reshape(len(done.x), -1) / np.float32(len(steps))
        by_among = self._codes[steps].reshape(len(done.x), -1).T @ by_outputs * self.is_earlier
        return np.append(backward(self.architecture, self.layers, done, by_outputs), by_among)


def _squared_error(log_likelihood: float) -> float:
    """Given the mean log-likelihood of a Gaussian whose deviation is 1."""
    return max(-2 * log_likelihood, 1e-6)
