"""Chooses the best policy by racing (Maron and Moore, 1994), on fresh episodes with common random numbers.

The incumbent is the best policy so far. It and the candidates play the same episodes, in rounds of growing length, and
after each round those that are significantly behind the leader drop out.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from statistics import NormalDist

from basecamp_dist.loop.candidate import RANDOM_PLAY, Candidate, Trial
from basecamp_dist.loop.evaluation import Estimate, combined, measure
from basecamp_dist.loop.form import Form
from basecamp_dist.loop.sampler import Sampler
from workers.scores import Scores, Tails

ROUNDS = 3  # The rounds of a race.
ROUND_GROWTH = 4  # Each round has this many times the episodes of the one before.
SHORTEST_ROUND = 8  # Fewer episodes give no usable standard error.
RANDOM_SHARE = 0.03  # The share of the run's steps that measures random play, once it has had one shortest race.
RACE_SHARE = 0.1  # A race takes at most this share of --max-steps, unless even the shortest race takes more.
SHORTEST_RACE = 32  # In episodes for each policy.
TINY_RACE = 4  # It shrinks to this at the start of a run whose steps are dear, and then has a single round.
CONFIRMING_ROUND = 16  # The fewest episodes of the second round that a tiny race can have.
LONGEST_RACE = 200_000
DEFAULT_TOLERANCE = 2e-4  # Without --alpha, a gain matters if it is this share of the gain over random play.


def shortest_race(sampler: Sampler) -> int:
    """Return the fewest episodes that each policy plays in a race, at this point of the run."""
    return sampler.scaled(SHORTEST_RACE, TINY_RACE)


def steps_for_race(sampler: Sampler, steps_before: int) -> int:
    """Return the steps that an iteration's turns must leave for its race, given the steps of the iterations before."""
    left = min(sampler.max_steps - steps_before, sampler.budget)
    return int(min(RACE_SHARE * sampler.budget, left / 3)) if sampler.limited else 0


def _pooled(old: Trial, new: Trial) -> Trial:
    """Combine two measurements of the incumbent, weighting each by the inverse of its variance."""
    if not (old.stderr and new.stderr):
        return replace(new, won=True)
    weight = old.stderr**2 / (old.stderr**2 + new.stderr**2)
    return replace(new, value=old.value + weight * (new.value - old.value), stderr=new.stderr * weight**0.5, won=True)


def _relative_to_incumbent(loser: Trial, incumbent: Trial) -> Trial:
    """Estimate the loser's value as the incumbent's value plus their paired difference, if that is more precise."""
    stderr = math.hypot(incumbent.stderr, loser.lead_stderr)
    return replace(loser, value=incumbent.value + loser.lead, stderr=stderr) if stderr < loser.stderr else loser


@dataclass
class Selection:
    """The incumbent and its record. Choosing it biases its value upward, so the final result measures it afresh."""

    alpha: float | None  # The smallest gain that matters. With None, `DEFAULT_TOLERANCE` decides.
    beta: float  # The probability that one race drops the candidate that is in fact the best.
    episodes: int | None = None  # If given, there are no races: each candidate plays this many, as in Algorithm 3.
    random: Estimate | None = None  # The value of random play, which is the baseline of gains.
    best: Trial | None = None  # The incumbent.
    defences: int = 0  # The number of races that the incumbent has survived.
    longest: int = 0  # The episodes of the longest race that it has won.
    fewest: int | None = None  # If the limit on steps shortened a comparison, the episodes that it played.
    raced: Tails = field(default_factory=Tails)  # The incumbent's extreme returns in all its races.
    forms: dict[str, Form] = field(default_factory=dict)  # By the challengers' `family`.

    @property
    def gain(self) -> float:
        """The incumbent's gain over random play, or 0 if it is not significant. Differences are judged by it."""
        if not (self.best and self.random):
            return 0.0
        gain = self.best.value - self.random.value
        return gain if gain > 4 * math.hypot(self.best.stderr, self.random.stderr) + self._rounding else 0.0

    @property
    def is_behind_random(self) -> bool:
        """Whether the incumbent is clearly worse than random play, although winning has biased its value upward."""
        if not (self.best and self.random):
            return False
        return (
            self.random.value - self.best.value > 4 * math.hypot(self.best.stderr, self.random.stderr) + self._rounding
        )

    @property
    def tolerance(self) -> float:
        """The smallest gain that matters."""
        return self.alpha or DEFAULT_TOLERANCE * self.gain + self._rounding

    @property
    def _rounding(self) -> float:
        return 1e-12 * abs(self.random.value) if self.random else 0.0

    def measure_random(self, sampler: Sampler) -> None:
        """Keep random play's episodes at a small share of the run's, in a few batches that each double them."""
        done = self.random.episodes if self.random else 0
        fewest = shortest_race(sampler)
        wanted = min(max(RANDOM_SHARE * sampler.spent.steps / sampler.length, fewest), 2 * LONGEST_RACE)
        if not done:
            wanted = max(min(wanted, RANDOM_SHARE * sampler.budget / sampler.shape.horizon), 2)
        wanted = min(wanted, done + max(RACE_SHARE * sampler.budget / sampler.length, fewest))
        if wanted >= 2 * done:
            more = sampler.affordable(wanted - done, least=2)
            fresh = measure(sampler, RANDOM_PLAY.controller, more, "random", done).evaluation
            self.random = combined(self.random, fresh) if self.random else fresh

    def choose(self, sampler: Sampler, candidates: Sequence[Candidate], cost: float, iteration: int) -> list[Trial]:
        """Race the candidates at about this cost. Update the incumbent, and return the candidates' results."""
        if not candidates:
            return []
        if self.episodes:
            return self.compare(sampler, candidates, self.episodes)
        contestants = [*candidates, *([self.best.candidate] if self.best else [])]
        episodes = cost / sum(sampler.episode_cost(each.controller) for each in contestants)
        steps_each = len(contestants) * sampler.length
        episodes = min(episodes, LONGEST_RACE, RACE_SHARE * sampler.budget / steps_each)
        # A race on far fewer episodes than those before it could unseat the incumbent by luck.
        episodes = sampler.affordable(max(episodes, shortest_race(sampler)), steps_each, episodes / 4)
        return self.race(sampler, candidates, episodes, iteration)

    def race(self, sampler: Sampler, candidates: Sequence[Candidate], episodes: int, iteration: int) -> list[Trial]:
        """Race the candidates against the incumbent, which is contestant 0, for at most about `episodes` each."""
        contestants = [*([self.best.candidate] if self.best else []), *candidates]
        # A Bonferroni correction, over all rounds and contestants.
        critical_z = NormalDist().inv_cdf(1 - self.beta / (ROUNDS * len(contestants)))
        running = list(range(len(contestants)))
        results: dict[int, Trial] = {}
        scores: Scores | None = None
        tails: dict[int, Tails] = {}
        # Some contestants' episodes may be far longer than is usual, so a round is bounded in steps too.
        max_steps, length = episodes * len(contestants) * sampler.length, float(sampler.shape.horizon)
        is_tiny = episodes < SHORTEST_RACE and shortest_race(sampler) < SHORTEST_RACE
        played: dict[int, int] = {}  # The episodes of each challenger.
        # No learner would propose the rule's copy again, so a tiny race's leader must beat it in a second round too.
        tiny_rounds = 2 if self.best and self.best.candidate.from_rule else 1
        for number in range(tiny_rounds if is_tiny else ROUNDS):
            planned = episodes * (ROUND_GROWTH - 1) * ROUND_GROWTH**number // ROUND_GROWTH**ROUNDS
            size = max(min(planned, round(max_steps / length / len(running))), SHORTEST_ROUND)
            size = max(episodes, 2, number * CONFIRMING_ROUND) if is_tiny else size
            before = sampler.spent.steps
            fresh = sampler.score([contestants[i].controller for i in running], size, "race", iteration, number)
            length = (sampler.spent.steps - before) / fresh.episodes / len(running)
            scores = Scores.merge([scores, fresh]) if scores else fresh
            results |= {i: self._trial(contestants[i], scores, at) for at, i in enumerate(running)}
            tails |= dict(zip(running, scores.tails, strict=True))
            played |= dict.fromkeys(running[1:], scores.episodes)
            leader = int(scores.mean.argmax())
            close = [
                at
                for at in range(len(running))
                if scores.mean[leader] - scores.mean[at] <= critical_z * scores.stderr(at, leader)
            ]
            close = [leader] if is_tiny and number + 1 < tiny_rounds else close
            # Stop early only for the incumbent, or if there is none. A challenger has to keep its lead to the end.
            if len(close) == 1 and (leader == 0 or not self.best):
                break
            kept = sorted({0, *close})  # Contestant 0 stays, since every lead is measured against it.
            running = [running[at] for at in kept]
            scores = scores.only(kept)
        winner = max(running, key=lambda i: results[i].value)
        if self.best and winner:
            form = self.forms.get(contestants[winner].family, Form())
            if not form.leads_clearly(results[winner], played[winner], self._required_lead(episodes)):
                winner = 0
        had_incumbent = self.best is not None
        if self.best and winner == 0:
            self.defences, self.longest = self.defences + 1, max(self.longest, episodes)
            self.best = _pooled(self.best, results[0])
            # A later version of the incumbent, from the same line of training, replaces it unless it is a standard
            # error behind. More training seldom harms, and its gains are often too small for one race to show.
            for i in running[1:]:
                if (
                    contestants[i].line
                    and contestants[i].line == contestants[0].line
                    and results[i].lead > -results[i].lead_stderr
                ):
                    results[i], winner = self._make_incumbent(results[i]), i
        else:
            self.defences, self.longest = 0, episodes
            results[winner] = self._make_incumbent(results[winner])
        defended = had_incumbent and winner == 0
        if had_incumbent:
            self._note_forms([(results[i], count) for i, count in played.items()], defended)
        self.raced = Tails.merge([tails[winner], self.raced] if defended else [tails[winner]])
        trials = [results[i] for i in range(had_incumbent, len(contestants))]
        return [_relative_to_incumbent(trial, self.best) for trial in trials] if self.best and defended else trials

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
            trials.append(self._make_incumbent(trial) if self.best is None or trial.lead > 0 else trial)
        return trials

    def _required_lead(self, episodes: int) -> float:
        """Return the number of standard errors by which a challenger must lead in a race of this length.

        Each challenge is another chance to unseat the incumbent by luck, so the number rises with those that it has
        survived. It also rises if this race is too short to see the rare outcomes that earlier ones saw.
        """
        return max(min((1 + self.defences) / 2, 2), min(math.sqrt(self.longest / episodes) / 2, 3))

    def _note_forms(self, challengers: Sequence[tuple[Trial, int]], defended: bool) -> None:
        """Add each challenger's result and episodes to its family's form. Leads count only over the same incumbent."""
        for trial, episodes in challengers:
            family = trial.candidate.family
            self.forms[family] = self.forms.get(family, Form()).after(trial, episodes)
        if not defended:
            self.forms = {family: Form(form.variance) for family, form in self.forms.items()}

    def _trial(self, candidate: Candidate, scores: Scores, at: int) -> Trial:
        return Trial(candidate, float(scores.mean[at]), scores.stderr(at), *scores.lead(at, 0), won=False, gained=False)

    def _make_incumbent(self, trial: Trial) -> Trial:
        # Winners' leads are biased upward, so each is judged alone, and they are never added up.
        gained = self.best is None or trial.lead > max(3 * trial.lead_stderr, self.tolerance)
        self.best = replace(trial, won=True, gained=gained)
        return self.best
