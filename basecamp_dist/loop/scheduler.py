"""Who gets a turn, with what budget, and when the run stops. All by counted cost, so that a run repeats."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from basecamp_dist.loop.candidate import Trial
from basecamp_dist.loop.learner import Learner, Outcome, Turn
from basecamp_dist.loop.sampler import Sampler
from basecamp_dist.loop.selection import Selection

DEAR = 1e9  # compiled steps. A dearer turn counts as several, and the budget after it at most doubles
HEAD_START = 2e9  # compiled steps of simulation, the most for which exploration has the run to itself
BEHIND = 3  # times what its last turn cost, a learner that is behind leaves to the others
PERSISTENCE = 3  # on every learner's patience, while no policy clearly beats random play


@dataclass
class Account:
    """One learner's record."""

    budget: float = 1.0
    idle: float = 0.0  # the share of its patience that it has used; from 1 on, it rests
    debt: float = 0.0  # the cost that learners of at least its rank may spend before its next turn
    exploring: bool = False  # its last turn reached new ground
    retired: bool = False  # nothing can wake it
    best: Trial | None = None  # of its own policies
    mark: Trial | None = None  # its best when it last made progress
    behind: bool = False  # the best policy or an explorer, on a simulator whose steps are too dear to share evenly

    @property
    def rank(self) -> tuple[bool, bool]:
        """Whether it keeps up with the best policy, and whether it is making progress."""
        return not self.behind, self.mark is not None and not self.idle

    def may_play(self, first: tuple[bool, bool] | None, least: float) -> bool:
        """Of the first rank, the learner with the `least` debt plays in any case."""
        return self.debt <= 0 or (self.rank == first and self.debt <= least)


@dataclass
class Scheduler:
    iterations: int | None  # exactly this many, in all of which the method has a turn; None: until all rest
    method: str | None = None
    done: int = 0
    accounts: dict[str, Account] = field(default_factory=dict)
    playing: list[str] = field(default_factory=list)  # the learners with a turn in the iteration under way

    def next(self, learners: Sequence[Learner], sampler: Sampler, best: Trial | None) -> list[Turn]:
        """The turns of the iteration under way or else of the next, or none if the run is over."""
        for each in learners:
            self.accounts.setdefault(each.name, Account())
        self.playing = self.playing or [each.name for each in self._due(learners, sampler)]
        playing = [each for each in learners if each.name in self.playing]
        return [
            Turn(each, self.done + 1, self.accounts[each.name].budget, best, self._teacher(each, best), self.iterations)
            for each in playing
        ]

    def _teacher(self, learner: Learner, best: Trial | None) -> Trial | None:
        own = self.accounts[learner.name].best
        return best if best and best.candidate.kind.learned and not (own and own.candidate is best.candidate) else None

    def end_iteration(self) -> None:
        self.done, self.playing = self.done + 1, []

    def _due(self, learners: Sequence[Learner], sampler: Sampler) -> Sequence[Learner]:
        if self.done == self.iterations:
            return []
        method = [each for each in learners if each.name == self.method]
        if method and not self.done:  # a short first iteration, so that there is soon a policy
            return method
        accounts, bound = self.accounts, method[0] if method and self.iterations else None
        awake = [each for each in learners if each is bound or accounts[each.name].idle < 1]
        ready = [each for each in awake if sampler.spent.steps >= each.pace(sampler).warm_up] or awake
        # Those that sample do better after exploration, but on a slow or large problem it can take the whole run.
        early = not sampler.shape.slow and sampler.spent.steps * sampler.shape.step_cost < HEAD_START
        if any(accounts[each.name].exploring for each in ready) and early and not bound:
            return [each for each in ready if accounts[each.name].exploring or each.pace(sampler).single_turn]
        first = max((accounts[each.name].rank for each in ready), default=None)
        least = min((accounts[each.name].debt for each in ready if accounts[each.name].rank == first), default=0.0)
        return [each for each in ready if each is bound or accounts[each.name].may_play(first, least)]

    @property
    def reason(self) -> str:
        """Why there are no more turns."""
        if self.done == self.iterations:
            return f"all {self.done} iterations are done"
        return "more sampling no longer helps (no better policy, and no new ground)"

    def record(
        self, turn: Turn, trials: list[Trial], cost: float, sampler: Sampler, selection: Selection
    ) -> dict[str, Any]:
        """End a turn that had this cost, and whose candidates did as in `trials`. Returns its metrics."""
        account, pace = self.accounts[turn.learner.name], turn.learner.pace(sampler)
        opening, gained = account.mark is None, self._gained(account, trials, selection)
        metrics, account.exploring, promise = turn.learner.review(
            Outcome(trials, account.best, selection.best, selection.gain)
        )
        if gained or account.exploring:
            account.idle = account.debt = 0.0
            leapt = any(trial.gained and trial.lead > selection.gain / 10 for trial in trials)
            self._progress(cost, wakes=account.exploring or leapt)
        else:
            patience = pace.patience * (1 if selection.gain else PERSISTENCE)
            account.idle += (1 - promise) * max(1.0 + account.behind, cost / DEAR) / patience + 1e-9
            for other in self.accounts.values():
                other.debt -= cost * (other.rank <= account.rank and not account.behind)
            account.debt = (1 - promise) * cost
        explored = any(each.exploring for each in self.accounts.values())
        for each in self.accounts.values():
            gap = selection.best.value - each.best.value if selection.best and each.best else 0.0
            leads = bool(selection.best and each.best and selection.best.candidate is each.best.candidate)
            lags = gap > selection.gain / 20 > 0 or (explored and not (each.exploring or leads))
            each.behind = sampler.shape.slow and lags
        if account.behind:
            account.debt = (1 if gained and not opening else BEHIND) * cost
        if pace.single_turn:
            account.idle, account.retired = 1.0, True
        if self.iterations or not account.exploring:  # a larger budget would only reach the same new ground later
            account.budget *= min(pace.growth, max(2.0, DEAR / max(cost, 1.0)))
        if turn.learner.name in metrics:
            metrics[turn.learner.name]["finished"] = account.idle >= 1
        return metrics

    def _gained(self, account: Account, trials: list[Trial], selection: Selection) -> bool:
        """Whether the learner's policies have improved, in one race or in many small steps since its mark."""
        leader = selection.best
        if leader and account.best and leader.candidate is account.best.candidate:
            account.best = leader  # measured again since it won, so without the winner's luck
        if not trials or not leader:
            return False
        top = max(trials, key=lambda trial: (trial.won, trial.value))
        if top.won or not account.best or top.value > account.best.value:
            account.best = top
        if mark := account.mark:
            # Behind another learner, only catching up at a fair rate is progress.
            least = max(3 * math.hypot(top.stderr, mark.stderr), selection.tolerance, (leader.value - top.value) / 5)
            if not top.gained and top.value - mark.value <= least:
                return False
        account.mark = top
        return True

    def _progress(self, cost: float, wakes: bool) -> None:
        """New ground or a large gain `wakes` those at rest, since the cover now leads where they have not been."""
        for account in self.accounts.values():
            account.debt -= cost
            if wakes and not account.retired:
                account.idle = min(account.idle, 0.5)
