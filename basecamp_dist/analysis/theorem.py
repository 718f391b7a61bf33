"""The settings under which the paper's theorem holds, with its unknown constant C* taken as 1."""

from __future__ import annotations

import math
from dataclasses import dataclass

from workers.shape import Shape


@dataclass(frozen=True)
class Theorem:
    """The theorem's settings. Those that depend on gamma are None unless it is known to be positive."""

    alpha: float
    beta: float
    iterations: int  # K
    window: int | None = None  # L
    log10_episodes: float | None = None  # N0
    log10_min_count: float | None = None  # N1


def theorem_settings(shape: Shape, states: int, gamma: float, alpha: float, beta: float) -> Theorem:
    """Evaluate the paper's "Definitions of hyperparameters", in logarithms because the numbers overflow."""
    layers = shape.horizon + 1  # the paper's H
    iterations = 2 * layers * states
    if gamma <= 0:
        return Theorem(alpha, beta, iterations)
    log_s, log_a, log_o, log_h, log_gamma = map(math.log, (states, shape.actions, shape.observations, layers, gamma))
    log_epsilon = math.log(alpha) + log_gamma - 2 * log_o - 5 * log_h - 1.5 * log_s
    log_phi = log_epsilon + log_gamma - 5 * log_h - 3.5 * log_s - 2 * log_o
    accuracy = -log_epsilon - log_phi
    window = math.ceil(accuracy * min((math.log(-log_phi) - log_epsilon) / gamma**2, 1 / gamma**4))
    log_zeta = -accuracy - window * (2 * log_a + log_o)
    log_factor = math.log(window * (log_a + log_o + math.log(2 * iterations) - math.log(beta)))  # L log(AO / p)
    log_n1 = log_factor + (window + 1) * log_a + window * log_o - 2 * log_epsilon
    log_n0 = log_n1 + log_a + log_factor - log_zeta
    return Theorem(alpha, beta, iterations, window, log_n0 / math.log(10), log_n1 / math.log(10))
