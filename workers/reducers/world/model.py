"""A world model: the distribution of a step's outcome, given the features of the history and the action.

A network gives each amount's mean and deviation, and each category's logits. The earlier targets of the same step are
added to its outputs linearly, so that what must balance, such as sales and the stock that is left, can do so exactly.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from storage.readings import LARGEST, MISSING
from workers.arrays import Flags, Floats, Keys, Singles
from workers.compiled import inline, kernel
from workers.policies.heads import draw_amount, draw_category
from workers.policies.history import GREATEST, Inputs
from workers.policies.layers import Architecture
from workers.policies.network import standardised
from workers.reducers.network.gradients import forward
from workers.reducers.network.likelihood import amount_likelihood, category_likelihood
from workers.reducers.world.targets import MARKERS, Targets, clipped, encode
from workers.shape import Shape

DEVIATION_RANGE = 6.0  # The log of a deviation, in standard deviations of its amount, stays within this of 0.
MAX_PULL = 25.0  # A cap on the derivative by the log of a deviation, so that one outlier cannot wreck an update.


class WorldModel(NamedTuple):
    targets: Targets
    centre: Singles  # [conditions]
    spread: Singles  # [conditions]
    architecture: Architecture
    weights: Singles
    among: Singles  # [codes, outputs]: the weights of the earlier targets.

    def outputs(self, conditions: Singles) -> Singles:
        """[steps, units, outputs], without the earlier targets' terms."""
        x = standardised(conditions, self.centre, self.spread)
        return forward(self.architecture.layers(self.weights), x).outputs


def conditions_of(shape: Shape, inputs: Inputs, features: Singles, played: Singles, is_last: Flags) -> Singles:
    """[steps, units, conditions]: the features, the unit's action, the mean action, and a flag at the last step."""
    acts = inputs.columns[0] >= shape.action_columns.start
    values = played[:, inputs.columns[:, acts] - shape.action_columns.start]
    own = np.where(inputs.is_amount[acts], np.clip(values, -GREATEST, GREATEST), values == inputs.matches[acts])
    shared = [own.mean(axis=1, keepdims=True)] if inputs.units > 1 else []
    shared.append(is_last[:, None, None])
    spread_out = [np.broadcast_to(each, (*own.shape[:2], each.shape[2])) for each in shared]
    return np.concatenate([features, own, *spread_out], axis=2, dtype=np.float32)


@inline
def _pool(outputs: Singles, low: int, high: int) -> None:
    """Put the units' sum of these outputs in the first unit's place. It is scaled to the size of one unit's."""
    for j in range(low, high if len(outputs) > 1 else 0):
        outputs[0, j] = outputs[:, j].sum() / math.sqrt(len(outputs))


@inline
def _log_deviation(output: float) -> tuple[float, float]:
    """Return it, and its derivative by the output."""
    shrink = 1 / math.sqrt(1 + (output / DEVIATION_RANGE) ** 2)
    return output * shrink, shrink**3


@kernel
def log_likelihoods(targets: Targets, outputs: Singles, outcomes: Singles, weighted: bool) -> tuple[Floats, Singles]:
    """Return each target's summed log-likelihood, and the gradient by `outputs`, which are overwritten.

    If `weighted`, each amount's gradient is multiplied by its deviation (Seitzer et al., 2022). Otherwise the amounts
    that are already predicted well would take over the network, and the others would stay unlearned.

    The reward's deviation is fixed at 1, which makes its fit one of least squares. With a deviation of its own, its
    mean would follow the usual reward, and ignore rare, large ones such as the cost of a breakdown.
    """
    count, units = targets.columns.shape
    heads, sums, gradient = targets.heads, np.zeros(count), np.zeros_like(outputs)
    allowed, unused = np.ones(outputs.shape[2], np.bool_), np.zeros(outputs.shape[2], outputs.dtype)
    for t in range(len(outputs)):
        for k in range(count):
            low, high = targets.outputs_at[k], targets.outputs_at[k + 1]
            if targets.pooled[k]:
                _pool(outputs[t], low, high)
            for unit in range(1 if targets.pooled[k] else units):
                value, own, into = outcomes[t, targets.columns[k, unit]], outputs[t, unit], gradient[t, unit]
                if abs(value) > LARGEST:
                    continue
                if heads.sizes[k]:
                    if 0 <= value < heads.sizes[k]:
                        sums[k] += category_likelihood(own[low:high], allowed, int(value), into[low:high], unused)
                    continue
                log_deviation, slope = _log_deviation(own[low + 1]) if k < count - 1 else (0.0, 0.0)
                log, by_mean, by_log = amount_likelihood(heads, k, own[low], log_deviation, clipped(value))
                weight = math.exp(log_deviation) if weighted else 1.0
                sums[k] += log
                into[low], into[low + 1] = by_mean * weight, min(by_log, MAX_PULL) * slope * weight
            for j in range(low, high if targets.pooled[k] and units > 1 else 0):
                gradient[t, :, j] = gradient[t, 0, j] / math.sqrt(units)
    return sums, gradient


@kernel
def draw(targets: Targets, among: Singles, outputs: Singles, keys: Keys, step: int, outcomes: Singles) -> None:
    """Draw each lane's outcome into `outcomes`, but take the mean of its reward. `outputs` are overwritten."""
    count, units = targets.columns.shape
    heads, codes = targets.heads, np.zeros(len(among), np.float32)
    for i in range(len(outputs)):
        own, outcome, value = outputs[i], outcomes[i], 0.0
        for k in range(count):
            low, high = targets.outputs_at[k], targets.outputs_at[k + 1]
            if targets.pooled[k]:
                _pool(own, low, high)
            for unit in range(units):
                if unit == 0 or not targets.pooled[k]:
                    gate = outcome[targets.columns[targets.gates[k], unit]] if targets.gates[k] >= 0 else 0.0
                    moment = step * units + unit
                    if gate != 0:
                        value = MARKERS[int(gate) - 1] if gate > 0 else MISSING
                    elif heads.sizes[k]:
                        value = draw_category(heads, k, own[unit, low:high], 0.0, outcome, False, keys[i], moment)[0]
                    else:
                        deviation = math.exp(_log_deviation(own[unit, low + 1])[0]) * (k < count - 1)
                        value = draw_amount(heads, k, own[unit, low], deviation, keys[i], moment)[0]
                    outcome[targets.columns[k, unit]] = value
                    encode(heads, k, value, codes[targets.codes_at[k] : targets.codes_at[k + 1]])
                for code in range(targets.codes_at[k], targets.codes_at[k + 1]):
                    for j in range(high, own.shape[1]):
                        own[unit, j] += codes[code] * among[code, j]
