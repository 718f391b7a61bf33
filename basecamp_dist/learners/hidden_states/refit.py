"""The refit's rounds: sample, search for a better hidden-state model, polish it, and plan on it."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from basecamp_dist.learners.hidden_states import budget
from basecamp_dist.learners.hidden_states.tourist import tourist
from basecamp_dist.learners.hidden_states.wanderers import wanderers
from basecamp_dist.loop.candidate import Candidate, Trial
from basecamp_dist.loop.sampler import Behaviour, Sampler
from basecamp_dist.planning.model import Model
from basecamp_dist.planning.point_based import plan
from workers.policies.window import WindowController
from workers.reducers.em import starts as em_starts
from workers.reducers.em.counts import Counts
from workers.reducers.em.endings import endings
from workers.reducers.em.reducers import Expectation, Findings, Likelihoods, Survey
from workers.reducers.em.search import SLACK, SMALL, Search
from workers.reducers.em.step import Reading
from workers.work import Controller, WorkItem

# Of the splits, in turn: how soon a new distinction between states is forgotten.
LEAKS = (0.01, 0.1, 0.003, 0.02, 0.003, 0.2, 0.01)
LEAP = 1e-3  # a gain in log-likelihood a step which shows that the model is far from done
SEEDS = 2**15  # of a random policy's draws
SHARES = (1.0, 0.6)  # of a large model's states, the most that each of the two searches keeps before it splits them


@dataclass
class Refit:
    """All that is carried from one round to the next."""

    rounds: int = 0
    finished: bool = False
    idle: float = 0.0  # rounds since the policies last improved; one that improved the model counts in part
    levels: NDArray[np.float64] = field(default_factory=lambda: np.zeros(0))  # the rewards that the bins stand for
    counts: Counts | None = None  # the best model by held-out likelihood
    recent: list[Controller] = field(default_factory=list)  # the last few rounds' policies, the latest last
    record: Trial | None = None  # the best of its own policies
    # [actions, states], of the last of its policies to win a race; the rest of that model is in the policy
    winning_rewards: NDArray[np.float64] | None = None
    proposed: list[tuple[Controller, NDArray[np.float64]]] = field(default_factory=list)  # with their rewards
    boasts: int = 0  # rounds in a row in which the model promised far more than its policy earned
    lost: bool = False  # no policy of any kind clearly beats random play yet
    steps_seen: int = 0  # the run's steps after the last call
    waits_until: float = 0.0  # the run's steps; until then a slow simulator is left to the windows
    notes: dict[str, Any] = field(default_factory=dict)

    def propose(self, sampler: Sampler, cover: list[Behaviour], best: Trial | None) -> list[Candidate]:
        """One round. `cover` is the exploration mixture, and `best` the best policy of any kind so far."""
        if self.finished or budget.most_states(sampler.shape, 1) < 2:
            self.finished = True
            return []
        if best and self.record and best.candidate.controller is self.record.candidate.controller:
            self.record = best  # measured again since it won, so without the winner's luck
        before, self.notes = sampler.spent.steps, {"skipped": "the windows have the simulator"}
        first_wait = 1e9 / sampler.shape.step_cost
        if budget.is_slow(sampler.shape) and self.steps_seen < before < max(self.waits_until, first_wait):
            self.steps_seen = before
            return []
        try:
            candidates = self._round(sampler, self._behaviours(sampler, cover))
        finally:
            sampler.release()
        self.steps_seen = sampler.spent.steps
        self.waits_until = self.steps_seen + max(3 * (self.steps_seen - before), first_wait)
        return candidates

    def _skip(self, reason: str) -> list[Candidate]:
        self.rounds, self.idle, self.notes = self.rounds + 1, self.idle + 1, {"skipped": reason}
        self.review([])
        return []

    def review(self, trials: list[Trial], lost: bool = False) -> None:
        """Take in how the last round's candidates did. Trials of other candidates are passed over."""
        doubtful = False
        for controller, rewards in self.proposed:
            for trial in (trial for trial in trials if trial.candidate.controller is controller):
                record = self.record or replace(trial, value=-math.inf)
                if trial.gained or trial.value - record.value > 3 * math.hypot(trial.stderr, record.stderr):
                    self.idle = 0.0
                if trial.won or trial.value > record.value:
                    self.record = trial
                if trial.won:
                    self.winning_rewards = rewards
                if controller is self.recent[-1] and (promised := trial.candidate.promised) is not None:
                    doubtful = abs(promised - trial.value) > 3 * trial.stderr + 0.05 * abs(trial.value)
                    boasted = promised - trial.value > 3 * trial.stderr + 0.25 * abs(trial.value)
                    self.boasts = self.boasts + 1 if boasted else 0
        if doubtful:  # the model misses something that matters, which is worth a longer search
            self.idle = max(self.idle - 0.3, 0.0)
        self.proposed, self.lost = [], lost
        self.finished = self.finished or self.idle >= budget.patience(self.counts, lost)

    def wake(self) -> None:
        """Exploration has found much better rewards, so look again."""
        self.finished, self.idle = False, 0.0

    def report(self) -> dict[str, Any]:
        return {"round": self.rounds, "finished": self.finished, **self.notes}

    def _behaviours(self, sampler: Sampler, cover: list[Behaviour]) -> list[Behaviour]:
        """The cover, uniform play, explorers, and the policies whose mistakes the next model has to explain."""
        stop, whole = budget.stop(sampler.shape), sum(behaviour.share for behaviour in cover)
        mix = [replace(b, share=0.15 * b.share / whole, stop=min(b.stop or stop, stop), record_from=-1) for b in cover]
        # Only aimless play links a clue to a reward while no policy knows to. That matters most while models are small.
        aimless = 0.1 if self.counts and self.counts.states > SMALL else 0.6
        mix.append(Behaviour(WindowController.constant(sampler.shape), aimless, uniform_from=0, stop=stop))
        if self.counts:
            rng, seeds = np.random.default_rng(sampler.seed("refit-tour", self.rounds)), np.full(SEEDS, 1 / SEEDS)
            explorers = [(policy, 0.35) for policy in wanderers(self.counts, sampler.shape)]
            explorers.append((tourist(self.counts, sampler.shape, rng), 3.0 if self.lost else 0.35))
            mix += [Behaviour(policy, share, seeds, burst_rate=0.05, stop=stop) for policy, share in explorers]
        own = [*self.recent, *([self.record.candidate.controller] * 2 if self.record else [])]
        for controller in {id(controller): controller for controller in own}.values():
            share = 0.35 * sum(controller is other for other in own) / len(own)
            mix.append(Behaviour(controller, share, burst_rate=0.03, burst_length=2, stop=stop))
            mix.append(Behaviour(controller, share, burst_rate=0.12, burst_length=3, stop=stop))
        return mix

    def _round(self, sampler: Sampler, mix: list[Behaviour]) -> list[Candidate]:
        shape, number = sampler.shape, self.rounds
        if sampler.length < budget.SHORTEST:
            return self._skip("a window holds a whole episode")
        size = budget.Round.of(sampler, mix, self.counts, number)
        training = sampler.items(mix, size.searched, "refit", number, count=2)
        if size.extra:
            training += sampler.items(mix, size.extra, "refit-extra", number)
        held = sampler.items(mix, size.held_out, "refit-held", number, count=2)
        findings = sampler.reduce([*training, *held], Survey(shape, budget.stop(shape)), hold=True).result()
        levels = budget.levels(shape, self.levels, findings.rewards)
        if len(levels) == 1 and not (shape.terminates and levels[0]):  # every policy looks the same so far
            return self._skip("no reward to plan for")

        reading, old = Reading.of(shape, budget.stop(shape), levels, endings(findings.sequels)), self.counts
        if old and not np.array_equal(levels, self.levels):
            old = replace(old, payoffs=np.zeros((*old.sights.shape[:2], len(levels), old.states), np.float32))
        searches = self._searches(sampler, reading, findings, old, size)
        jobs = [sampler.reduce([item], search, hold=True) for item, search in zip(training, searches, strict=False)]
        models = [counts for job in jobs for counts in job.result()] + ([old] if old else [])
        models = _polished(sampler, training, reading, models)
        scores = sampler.reduce(held, Likelihoods(reading, models), hold=True).result()

        top, length = int(scores.mean.argmax()), models[0].length
        gaps = [scores.lead(top, i) for i in range(len(models))]
        behind = [gap > max(error, SLACK * length) for gap, error in gaps]
        ranks = sorted(range(len(models)), key=lambda i: (behind[i], gaps[i][0] if behind[i] else models[i].states))
        planned = [Model.of(models[i], shape) for i in ranks[: size.plans]]
        if self.boasts:
            planned.append(planned[0].hurried())
        plans = [
            sampler.call(partial(plan, model, sampler.seed("refit-plan", number), sampler.deadline))
            for model in planned
        ]
        candidates = [job.result() for job in plans]
        if self.boasts:  # its promise is for another discount
            candidates[-1] = replace(candidates[-1], promised=None)

        gain, error = gaps[-1] if old else (0.0, 0.0)  # over the last round's model
        wasted = 1.0 if old and gain <= max(4 * error, 10 * SLACK * length) else 0.4 if gain < LEAP * length else 0.1
        self.rounds, self.idle, self.levels = number + 1, self.idle + wasted, levels
        self.counts, self.recent = models[ranks[0]], [*self.recent[-2:], candidates[0].controller]
        self.proposed = [(c.controller, model.reward) for c, model in zip(candidates, planned, strict=True)]
        starts = ["split" if search.fitted else "fresh" for search in searches[: len(jobs)]] + ["kept"]
        tried = [
            {"start": start, "states": counts.states, "likelihood": float(mean / length)}
            for start, counts, mean in zip(starts, models, scores.mean, strict=False)
        ]
        self.notes = {"states": self.counts.states, "likelihood": tried[ranks[0]]["likelihood"], "tried": tried}
        return candidates

    def _searches(
        self, sampler: Sampler, reading: Reading, findings: Findings, old: Counts | None, size: budget.Round
    ) -> list[Search]:
        """Two starts. A fresh one is the guard against a local optimum that splits cannot leave."""
        shape, bins, searches = reading.shape, len(reading.cuts) + 1, []
        most = budget.most_states(shape, bins)
        for lane, share in enumerate(SHARES):
            seed, turn = sampler.seed("refit-search", self.rounds, lane), 2 * self.rounds + lane
            rng, start = np.random.default_rng(seed), old
            if not start or (lane and self.rounds % (2 if start.states <= SMALL else 4) == 1):
                sights = em_starts.named(findings.seen, most)
                if turn % 8 == 1:
                    sights = em_starts.scattered(findings.seen, min(math.ceil(16 * size.care**2), 16, most), rng)
                start = em_starts.fresh(shape.actions + shape.first_observation, bins, sights, rng)
            leak = LEAKS[turn % len(LEAKS)]
            search = Search(
                reading, start, start is old, leak, share, most, size.care, size.effort, seed, sampler.deadline
            )
            searches.append(replace(search, prunes=lane > 0 or self.boasts < 2))  # a model that boasts is too small
        return searches


def _polished(sampler: Sampler, items: list[WorkItem], reading: Reading, models: list[Counts]) -> list[Counts]:
    """One step of EM for each model over all the shards."""
    jobs = [sampler.reduce(items, Expectation(reading, counts), hold=True) for counts in models]
    return [counts.updated(job.result()) for counts, job in zip(models, jobs, strict=True)]
