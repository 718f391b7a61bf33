"""Summaries of episodes' returns that can be merged exactly, so that the returns themselves seldom travel."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from workers.arrays import Floats, Ints, Keys

TAIL_LENGTH = 256  # The number of returns that `Tails` keeps at each end.


@dataclass(frozen=True)
class Tails:
    """The lowest and the highest returns of some episodes, each with the most extreme first."""

    episodes: int = 0
    lowest: Floats = field(default_factory=lambda: np.zeros(0))
    highest: Floats = field(default_factory=lambda: np.zeros(0))

    @staticmethod
    def of(returns: Floats) -> Tails:
        ordered = np.sort(returns)
        return Tails(len(returns), ordered[:TAIL_LENGTH].copy(), ordered[::-1][:TAIL_LENGTH].copy())

    @staticmethod
    def merge(parts: Iterable[Tails]) -> Tails:
        if len(filled := [part for part in parts if part.episodes]) < 2:
            return filled[0] if filled else Tails()
        lowest = np.sort(np.concatenate([part.lowest for part in filled]))[:TAIL_LENGTH]
        highest = np.sort(np.concatenate([part.highest for part in filled]))[::-1][:TAIL_LENGTH]
        return Tails(sum(part.episodes for part in filled), lowest.copy(), highest.copy())


class Listing(NamedTuple):
    """One policy's episodes, one by one. Only evaluations ask for this."""

    keys: Keys  # [episodes]: see `workers.draws`.
    returns: Floats  # [episodes]
    lengths: Ints  # [episodes]
    tracked: Floats  # [episodes, tracked keys]: the sums, or NaN where an episode's `info` never had the key.

    @staticmethod
    def joined(parts: Iterable[Listing]) -> Listing:
        return Listing._make(map(np.concatenate, zip(*parts, strict=True)))


@dataclass(frozen=True)
class Scores:
    """The means and covariance of several policies' returns over the same episodes."""

    episodes: int
    mean: Floats  # [policies]
    scatter: Floats  # [policies, policies]: the summed products of deviations from the means
    cut: int = 0  # The episodes that could have ended, and were still going at the horizon.
    # One for each policy. Evaluations and races have them, and other users of this class do not.
    skewness: tuple[float, ...] = ()
    tails: tuple[Tails, ...] = ()
    listing: Listing | None = None

    @property
    def deviation(self) -> Floats:
        """[policies]: the standard deviation of the returns themselves."""
        return np.sqrt(np.maximum(self.scatter.diagonal(), 0) / self.episodes)

    def stderr(self, i: int, against: int | None = None) -> float:
        """The standard error of policy i's mean, or of its paired difference from the policy `against`."""
        scatter = self.scatter[i, i]
        if against is not None:
            scatter += self.scatter[against, against] - 2 * self.scatter[i, against]
        return math.sqrt(max(scatter, 0.0) / self.episodes / max(self.episodes - 1, 1))

    def lead(self, i: int, over: int) -> tuple[float, float]:
        """Return policy i's mean minus that of the policy `over`, and the standard error of that difference."""
        return float(self.mean[i] - self.mean[over]), self.stderr(i, over)

    def only(self, kept: Sequence[int]) -> Scores:
        skewness, tails = tuple(self.skewness[i] for i in kept), tuple(self.tails[i] for i in kept)
        return Scores(self.episodes, self.mean[kept], self.scatter[np.ix_(kept, kept)], self.cut, skewness, tails)

    @staticmethod
    def of(returns: Floats, cut: int = 0) -> Scores:
        """Summarise returns of the shape [policies, episodes]."""
        mean = returns.mean(axis=1)
        centred = returns - mean[:, None]
        return Scores(returns.shape[1], mean, np.einsum("ie,je->ij", centred, centred), cut)

    @staticmethod
    def with_tails(returns: Floats, cut: int = 0) -> Scores:
        scores = Scores.of(returns, cut)
        standard = (returns - scores.mean[:, None]) / _nonzero_scale(scores.deviation)[:, None]
        skewness = (standard * standard * standard).mean(axis=1)
        return replace(scores, skewness=tuple(skewness.tolist()), tails=tuple(map(Tails.of, returns)))

    @staticmethod
    def merge(parts: Sequence[Scores]) -> Scores:
        episodes = sum(part.episodes for part in parts)
        mean = np.sum([part.episodes * part.mean for part in parts], axis=0) / episodes
        scatter = [part.scatter + part.episodes * np.outer(part.mean - mean, part.mean - mean) for part in parts]
        merged = Scores(episodes, mean, np.sum(scatter, axis=0), sum(part.cut for part in parts))
        if listings := [part.listing for part in parts if part.listing]:
            merged = replace(merged, listing=Listing.joined(listings))
        if not parts[0].tails:
            return merged
        unit, cubes = _nonzero_scale(merged.deviation), np.zeros(len(mean))
        # The third moments are summed in units of the overall standard deviation, so that cubes of large returns cannot
        # overflow.
        for part in parts:
            spread, shift = part.deviation / unit, (part.mean - mean) / unit
            cubes += part.episodes * (np.array(part.skewness) * spread**3 + 3 * spread**2 * shift + shift**3)
        tails = tuple(map(Tails.merge, zip(*(part.tails for part in parts), strict=True)))
        return replace(merged, skewness=tuple((cubes / episodes).tolist()), tails=tails)


def _nonzero_scale(deviation: Floats) -> Floats:
    return np.where(deviation > 0, deviation, 1.0)


@dataclass(frozen=True)
class Observed:
    """What a job's episodes showed, whatever they were played for."""

    failures: int = 0  # The episodes that ended because the simulator failed.
    tails: Tails = field(default_factory=Tails)
    stray: str | None = None  # A warning about a reading that did not fit: see `workers.spaces.strays`.

    @staticmethod
    def merge(parts: Iterable[Observed]) -> Observed:
        """The result does not depend on the order of the parts."""
        parts = list(parts)
        stray = min((part.stray for part in parts if part.stray), default=None)
        return Observed(sum(part.failures for part in parts), Tails.merge(part.tails for part in parts), stray)
