"""The 95% interval of a mean return, where episodes may be few and their returns skewed.

Student's interval takes the sample's variance for the true one. If a rare outcome matters, a sample that met it too
seldom has both the wrong mean and too small a variance. Three things allow for that here:

- The variance is taken to change with the mean, at the slope that the sample's skewness implies. For a count of rare
  events this is Wilson's score interval, and for symmetric returns it is Student's.
- Outliers among the run's other episodes, which are many more, count as outcomes that the sample happened to miss.
- A small sample is taken to have missed the furthest outcome that the run has seen, as often as it could have.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import stdtrit

from workers.scores import Scores, Tails

MISSED = -math.log(0.025)  # An outcome that is expected this often in a sample is absent from one sample in 40.
OUTLYING = 4  # An outlier is this many times as far from the mean as the returns that no sample would miss.
FEW_EPISODES = 100  # A smaller sample cannot be trusted to show the shape of the returns.
CERTAIN_EPISODES = 500  # This many equal returns of a policy, with none that differs, are taken for a certain return.
DOMINANT_EPISODES = 4  # Returns are ruled by rare outcomes if so few episodes hold most of their variance.


class Interval(NamedTuple):
    low: float
    high: float
    rare_return: float | None  # If rare outcomes dominate, the return of the most extreme one.


def student_margin(stderr: float, freedom: float) -> float:
    return float(stdtrit(freedom, 0.975)) * stderr


def missable_share(trials: int) -> float:
    """Return the share of episodes that an outcome can have, and still be absent from one such sample in 40."""
    return float(1 - 0.025 ** (1 / trials))


def interval(sample: Scores, same_policy: Tails, whole_run: Tails, batches: int | None = None) -> Interval:
    """For the mean of the sample's one policy. Both the others hold earlier episodes, and not the sample's own.

    If only whole batches of the sample are independent, `batches` is their number.
    """
    count, mean, own = sample.episodes, float(sample.mean[0]), sample.tails[0]
    deviation = sample.stderr(0) * math.sqrt(count)
    below, above = _score_margins(deviation, sample.skewness[0], count)
    same_policy, whole_run = Tails.merge([own, same_policy]), Tails.merge([own, whole_run])
    rare = _dominant(own, whole_run, mean, deviation)
    for others in (same_policy, whole_run):
        outliers = _outliers(others, mean, count)
        if not outliers.size:
            continue
        missed = outliers[(outliers < own.lowest[0] - mean) | (outliers > own.highest[0] - mean)]
        furthest = float(outliers[np.abs(outliers).argmax()])
        if _root_mean_square(outliers, others.episodes) > deviation / 2 and count >= FEW_EPISODES:
            rare = max(mean + furthest, mean if rare is None else rare, key=lambda value: abs(value - mean))
        if missed.size:
            wider = math.hypot(deviation, _root_mean_square(missed, others.episodes))
            skewness = sample.skewness[0] * (deviation / wider) ** 3 + ((missed / wider) ** 3).sum() / others.episodes
            below, above = np.maximum((below, above), _score_margins(wider, float(skewness), count))
    alike = own.highest[0] - own.lowest[0] <= 1e-9 * abs(mean)
    trials = (batches or same_policy.episodes) if alike else count
    if count < FEW_EPISODES or (alike and trials < CERTAIN_EPISODES):
        reach = mean - whole_run.lowest[0], whole_run.highest[0] - mean
        if max(reach) <= 1e-9 * abs(mean):  # Nothing else was ever seen, so only the value itself gives a scale.
            reach = (abs(mean) or 1.0,) * 2
        chance = missable_share(trials)
        below, above = max(below, chance * reach[0]), max(above, chance * reach[1])
    return Interval(mean - float(below), mean + float(above), rare)


def _score_margins(deviation: float, skewness: float, count: int) -> tuple[float, float]:
    """How far the interval reaches below and above the mean.

    Its ends are the shifts d with d² = t² (s² + γ s d) / n, where s is the deviation and γ the skewness.
    """
    t = student_margin(1.0, count - 1)
    shift = t * skewness / (2 * math.sqrt(count))
    reach, unit = math.hypot(1, shift), t * deviation / math.sqrt(count)
    if count < FEW_EPISODES:  # The skewness of a small sample is too noisy to shorten a side by.
        return unit * max(reach - shift, 1), unit * max(reach + shift, 1)
    return unit * (reach - shift), unit * (reach + shift)


def _outliers(tails: Tails, mean: float, count: int) -> NDArray[np.float64]:
    """The deviations from `mean` that are rare enough for a sample of `count` to miss, and far beyond all others.

    A bad return that exploration meets often is none of them: if the sample lacks it, then the policy avoids it.
    """
    rank = min(math.ceil(MISSED * tails.episodes / count), len(tails.lowest) - 1, tails.episodes // 2)
    usual = max(mean - tails.lowest[rank], tails.highest[rank] - mean, 1e-9 * abs(mean))
    extremes = np.concatenate([tails.lowest[:rank], tails.highest[:rank]]) - mean
    return extremes[np.abs(extremes) > OUTLYING * usual]


def _dominant(own: Tails, whole_run: Tails, mean: float, deviation: float) -> float | None:
    """The sample's most extreme return, if a few such hold most of its variance and the run seldom saw their like."""
    if own.episodes < FEW_EPISODES or deviation <= 1e-9 * abs(mean):
        return None
    for side, sign in (("lowest", -1), ("highest", 1)):
        extremes, known = getattr(own, side)[:DOMINANT_EPISODES], getattr(whole_run, side)
        rank = min(math.ceil(MISSED * whole_run.episodes / own.episodes), len(known) - 1)
        unusual = sign * (extremes[0] - mean) > 2 * sign * (known[rank] - mean)
        if unusual and _root_mean_square(extremes - mean, own.episodes) ** 2 > deviation**2 / 2:
            return float(extremes[0])
    return None


def _root_mean_square(deviations: Sequence[float] | NDArray[np.float64], episodes: int) -> float:
    return math.hypot(*deviations) / math.sqrt(episodes)
