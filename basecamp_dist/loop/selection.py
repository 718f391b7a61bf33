"""Choosing among candidate policies on fresh episodes."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from statistics import NormalDist

from basecamp_dist.loop.candidate import RANDOM_PLAY, Candidate, Trial
from basecamp_dist.loop.evaluation import Evaluation, combined, measure
from basecamp_dist.loop.sampler import Sampler
from workers.scores import Scores, Tails

ROUNDS = 3  # of a race; each has four times the episodes of the one before
RACE_SHARE = 1 / 3  # of what the candidates cost to find, the most that goes on racing them
RANDOM_SHARE = 0.03  # of the run's steps, the most that goes on measuring random play
SHORTEST_RACE, LONGEST_RACE = 32, 200_000  # episodes


def _refined(old: Trial, new: Trial) -> Trial:
    """Two measurements of one policy as one, each weighed by its precision."""
    if not (old.stderr and new.stderr):
        return replace(new, won=True)
    weight = old.stderr**2 / (old.stderr**2 + new.stderr**2)
    return replace(new, value=old.value + weight * (new.value - old.value), stderr=new.stderr * weight**0.5, won=True)


def _anchored(loser: Trial, holder: Trial) -> Trial:
    """With its value told from the holder's, where that is more precise: the two had the same luck in their race."""
    stderr = math.hypot(holder.stderr, loser.lead_stderr)
    return replace(loser, value=holder.value + loser.lead, stderr=stderr) if stderr < loser.stderr else loser


@dataclass
class Selection:
    """The best policy so far. Its value here is biased upward by the choosing, so it is never the one reported."""

    alpha: float | None  # the smallest gain that matters; None: a small share of the gain over random play
    beta: float  # the chance, in one race, of dropping a candidate that is in fact the best
    episodes: int | None = None  # for each candidate, as in Algorithm 3; None: race them
    random: Evaluation | None = None  # random play's value, the yardstick of gains
    best: Trial | None = None
    defences: int = 0  # races that the best policy has won since it first did
    longest: int = 0  # the episodes of the longest race that it has won
    fewest: int | None = None  # the episodes of a comparison that the limit on steps left with fewer than `episodes`
    raced: Tails = dataclasses.field(default_factory=Tails)  # The best policy's returns in all its races.

    @property
    def gain(self) -> float:
        """Of the best policy over random play, or 0 unless it is significant. Differences are judged on this scale."""
        if not (self.best and self.random):
            return 0.0
        gain = self.best.value - self.random.value
        return gain if gain > 4 * math.hypot(self.best.stderr, self.random.stderr) + self._rounding else 0.0

    @property
    def tolerance(self) -> float:
        """The smallest gain that matters."""
        return self.alpha or 2e-4 * self.gain + self._rounding

    @property
    def _rounding(self) -> float:
        return 1e-12 * abs(self.random.value) if self.random else 0.0

    def measure_random(self, sampler: Sampler) -> None:
        """Keep random play's episodes at a small share of the run's, in a few batches that each double them."""
        done = self.random.episodes if self.random else 0
        wanted = min(max(RANDOM_SHARE * sampler.spent.steps / sampler.length, SHORTEST_RACE), 2 * LONGEST_RACE)
        if not done:
            wanted = max(min(wanted, RANDOM_SHARE * sampler.max_steps / sampler.shape.horizon), 2)
        if wanted >= 2 * done:
            more = sampler.affordable(wanted - done, least=2)
            fresh = measure(sampler, RANDOM_PLAY.controller, more, "random", done).evaluation
            self.random = combined(self.random, fresh) if self.random else fresh

    def choose(self, sampler: Sampler, candidates: Sequence[Candidate], cost: float, iteration: int) -> list[Trial]:
        """Try candidates that it took `cost` compiled steps to find."""
        if not candidates:
            return []
        if self.episodes:
            return self.compare(sampler, candidates, self.episodes)
        field = [*candidates, *([self.best.candidate] if self.best else [])]
        episodes = RACE_SHARE * cost / sum(sampler.episode_cost(each.controller) for each in field)
        steps_each = len(field) * sampler.length
        episodes = min(episodes, LONGEST_RACE, sampler.max_steps / 10 / steps_each)
        # A race on far fewer episodes than those before it could unseat the best policy by luck.
        episodes = sampler.affordable(max(episodes, SHORTEST_RACE), steps_each, episodes / 4)
        return self.race(sampler, candidates, episodes, iteration)

    def race(self, sampler: Sampler, candidates: Sequence[Candidate], episodes: int, iteration: int) -> list[Trial]:
        """Race the candidates and the best so far on common random numbers, for at most about `episodes` each."""
        field = [*([self.best.candidate] if self.best else []), *candidates]
        bound = NormalDist().inv_cdf(1 - self.beta / (ROUNDS * len(field)))
        running = list(range(len(field)))
        results: dict[int, Trial] = {}
        scores: Scores | None = None
        tails: dict[int, Tails] = {}
        # Some contestants' episodes may be far longer than is usual, so a round is bounded in steps too.
        room, length = episodes * len(field) * sampler.length, float(sampler.shape.horizon)
        for lap in range(ROUNDS):
            size = max(min(episodes * 3 * 4**lap // 4**ROUNDS, round(room / length / len(running))), 8)
            before = sampler.spent.steps
            fresh = sampler.score([field[i].controller for i in running], size, "race", iteration, lap)
            length = (sampler.spent.steps - before) / fresh.episodes / len(running)
            scores = Scores.merge([scores, fresh]) if scores else fresh
            results |= {i: self._trial(field[i], scores, at) for at, i in enumerate(running)}
            tails |= dict(zip(running, scores.tails, strict=True))
            leader = int(scores.mean.argmax())
            close = [
                at
                for at in range(len(running))
                if scores.mean[leader] - scores.mean[at] <= bound * scores.stderr(at, leader)
            ]
            if len(close) == 1 and not (self.best and leader):  # a challenger has to keep its lead to the end
                break
            kept = sorted({0, *close})  # contestant 0 stays as the yardstick of every lead
            running = [running[at] for at in kept]
            scores = scores.only(kept)
        winner = max(running, key=lambda i: results[i].value)
        if self.best and results[winner].lead <= self._bar(episodes) * results[winner].lead_stderr:
            winner = 0
        holder = self.best is not None
        if self.best and winner == 0:
            self.defences, self.longest = self.defences + 1, max(self.longest, episodes)
            self.best = _refined(self.best, results[0])
            # More training seldom harms, and its gains are often too small for one race to show.
            for i in running[1:]:
                if field[i].line and field[i].line == field[0].line and results[i].lead > -results[i].lead_stderr:
                    results[i], winner = self._crown(results[i]), i
        else:
            self.defences, self.longest = 0, episodes
            results[winner] = self._crown(results[winner])
        self.raced = Tails.merge([tails[winner], *[self.raced] * (holder and winner == 0)])
        trials = [results[i] for i in range(holder, len(field))]
        return [_anchored(trial, self.best) for trial in trials] if self.best and holder and winner == 0 else trials

    def compare(self, sampler: Sampler, candidates: Sequence[Candidate], episodes: int) -> list[Trial]:
        """Algorithm 3's last step: the highest mean wins. Every candidate of a run plays the same episodes."""
        trials = []
        for candidate in candidates:
            scores = sampler.score([candidate.controller], episodes, "compare")
            if scores.episodes < episodes:
                self.fewest = scores.episodes
            trial = self._trial(candidate, scores, 0)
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
        # Winners' leads are biased upward, so each is judged alone, and they are never added up.
        gained = self.best is None or trial.lead > max(3 * trial.lead_stderr, self.tolerance)
        self.best = replace(trial, won=True, gained=gained)
        return self.best
