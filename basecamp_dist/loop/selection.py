"""Choosing among candidate policies on fresh episodes."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from statistics import NormalDist

import numpy as np

from basecamp_dist.loop.candidate import Candidate, Trial
from basecamp_dist.loop.sampler import Sampler
from workers.work import Scores

ROUNDS = 3  # of a race; each has four times the episodes of the one before


def _refined(old: Trial, new: Trial) -> Trial:
    """Two measurements of one policy as one, each weighed by its precision."""
    if not (old.stderr and new.stderr):
        return replace(new, won=True)
    weight = old.stderr**2 / (old.stderr**2 + new.stderr**2)
    return replace(new, value=old.value + weight * (new.value - old.value), stderr=new.stderr * weight**0.5, won=True)


@dataclass
class Selection:
    """The best policy so far. Its value here is biased upward by the choosing, so it is never the one reported."""

    alpha: float | None  # the smallest gain that matters; None: a small share of the gain over random play
    beta: float  # the chance, in one race, of dropping a candidate that is in fact the best
    random_value: float | None = None
    random_stderr: float = 0.0
    best: Trial | None = None
    resolution: float = 0.0  # the standard error of the last race's winner
    defences: int = 0  # races that the best policy has won since it first did
    longest: int = 0  # the episodes of the longest race that it has won
    # The wins since the last gain, added up, so that many small ones count as one.
    creep: float = 0.0
    creep_variance: float = 0.0

    @property
    def gain(self) -> float:
        """The distance from random play to the best policy: the scale on which differences are judged."""
        return abs(self.best.value - (self.random_value or 0.0)) if self.best else 0.0

    @property
    def beats_random(self) -> bool:
        if self.best is None:
            return False
        return self.best.value - (self.random_value or 0.0) > 4 * math.hypot(self.best.stderr, self.random_stderr)

    def race(self, sampler: Sampler, candidates: Sequence[Candidate], episodes: int, iteration: int) -> list[Trial]:
        """Race the candidates and the best so far on common random numbers, for at most about `episodes` each."""
        field = [*([self.best.candidate] if self.best else []), *candidates]
        bound = NormalDist().inv_cdf(1 - self.beta / (ROUNDS * len(field)))
        running = list(range(len(field)))
        results: dict[int, Trial] = {}
        scores: Scores | None = None
        for lap in range(ROUNDS):
            size = max(episodes * 3 * 4**lap // 4**ROUNDS, 8)
            fresh = sampler.score([field[i].controller for i in running], size, "race", iteration, lap)
            scores = Scores.merge([scores, fresh]) if scores else fresh
            results |= {i: self._trial(field[i], scores, at) for at, i in enumerate(running)}
            leader = int(scores.mean.argmax())
            close = [
                at
                for at in range(len(running))
                if scores.mean[leader] - scores.mean[at] <= bound * scores.stderr(at, leader)
            ]
            if len(close) == 1:
                break
            kept = sorted({0, *close})  # contestant 0 stays as the yardstick of every lead
            running = [running[at] for at in kept]
            scores = Scores(scores.episodes, scores.mean[kept], scores.scatter[np.ix_(kept, kept)])
        winner = max(running, key=lambda i: results[i].value)
        if self.best and results[winner].lead <= self._bar(episodes) * results[winner].lead_stderr:
            winner = 0
        holder = self.best is not None
        self.resolution = results[winner].stderr
        if self.best and winner == 0:
            self.defences, self.longest = self.defences + 1, max(self.longest, episodes)
            self.best = _refined(self.best, results[0])
        else:
            self.defences, self.longest = 0, episodes
            results[winner] = self._crown(results[winner])
        return [results[i] for i in range(holder, len(field))]

    def compare(self, sampler: Sampler, candidates: Sequence[Candidate], episodes: int) -> list[Trial]:
        """Algorithm 3's last step: the highest mean wins. Every candidate of a run plays the same episodes."""
        trials = []
        for candidate in candidates:
            trial = self._trial(candidate, sampler.score([candidate.controller], episodes, "compare"), 0)
            if self.best:
                lead, error = trial.value - self.best.value, math.hypot(trial.stderr, self.best.stderr)
                trial = replace(trial, lead=lead, lead_stderr=error)
            trials.append(self._crown(trial) if self.best is None or trial.lead > 0 else trial)
        return trials

    def _bar(self, episodes: int) -> float:
        """The standard errors by which a challenger must lead in a race of this length.

        Each challenge is another chance to unseat the holder by luck, so the bar rises with those it has survived. It
        also rises in a race too short to see what the earlier ones saw.
        """
        return max(min((1 + self.defences) / 2, 2), min(math.sqrt(self.longest / episodes) / 2, 3))

    def _trial(self, candidate: Candidate, scores: Scores, at: int) -> Trial:
        return Trial(candidate, float(scores.mean[at]), scores.stderr(at), *scores.lead(at, 0), won=False, gained=False)

    def _crown(self, trial: Trial) -> Trial:
        self.creep += trial.lead
        self.creep_variance += trial.lead_stderr**2
        gained = self.best is None or self.creep > max(2.5 * math.sqrt(self.creep_variance), self._tolerance(trial))
        if gained:
            self.creep = self.creep_variance = 0.0
        self.best = replace(trial, won=True, gained=gained)
        return self.best

    def _tolerance(self, trial: Trial) -> float:
        if self.alpha is not None:
            return self.alpha
        # Where random play is ruinous, the gain over it says little about what matters near the optimum.
        gain = abs(trial.value - (self.random_value or 0.0))
        return 0.002 * min(gain, max(abs(trial.value), gain / 20))
