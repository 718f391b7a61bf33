"""Who gets a turn, with what budget, and when the run stops.

The learners share the run by weighted fair sharing, or stride scheduling (Waldspurger and Weihl, 1995). Each turn is
charged to its learner, for the larger of its shares of the run's steps and of the run's computing. The learner with
the least usage goes next, and others whose usage is within one turn of it join the same iteration. A learner that is
clearly behind the incumbent (the best policy so far) is charged more, and more again if it has stalled. One that
stalls for too long rests, until exploration reaches new observations or some policy gains a lot. The run stops when
all learners rest.

The opening of a run departs from this, in the following order:

1. A learner that copies the user's rule goes first.
2. The learner that `--method` chooses has an iteration alone.
3. A learner may wait until the run has taken a certain number of steps.
4. Where steps are dear, the first ones go to a learner that reuses them.
5. The likely winner, if there is one, goes on alone for as long as it gains quickly.
6. On a fast simulator, learners that still reach new observations go first. A cheap learner has one turn beside them,
   and it or the likely winner has more for as long as it leads.

Every decision follows from counts and never from the clock, so a run repeats from its seed.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from basecamp_dist.loop.candidate import Candidate, Trial
from basecamp_dist.loop.learner import Learner, Metrics, Outcome, Pace, Progress, Turn
from basecamp_dist.loop.sampler import Sampler
from basecamp_dist.loop.selection import Selection

# Costs are in the unit of `Shape.step_cost`. Differences in value are in shares of `Selection.gain`.
BEHIND_WEIGHT = 0.5  # A learner that is behind but still makes progress has this share of its usual weight.
LAGGING_WEIGHT = 0.25  # The weight of a learner that is behind and has stalled.
BEHIND = 0.05  # A learner is behind if its best policy falls short of the incumbent by more than this.
LARGE_GAIN = 0.1  # A gain of this size wakes resting learners, since their episodes will now go elsewhere.
QUICK_GAIN = 0.03  # A learner leads off until a turn adds less than this share to its own gain over random play.
CATCH_UP = 0.2  # A learner's policies have improved only if the rise is at least this share of the gap that is left.
TYPICAL_RUN_COST = 1e11  # A few minutes of one core. A turn's share of the run's computing is measured against it.
COSTLY_TURN = 1e9  # A stalled turn that costs more counts as several, and the budget after it at most doubles.
HEAD_START = 2e9  # Exploration has the run to itself until simulation has cost this much.
# Most learners use each episode once, and need about this many steps to be of use. Until then they leave the steps to
# a learner that reuses them, if there is one.
FRUGAL_STEPS = 30_000
PERSISTENCE = 3  # Every learner's patience is this many times longer while no policy clearly beats random play.


class Expense(NamedTuple):
    """What a turn used, including its candidates' share of the race."""

    cost: float
    steps: float


@dataclass
class Account:
    """The scheduler's record of one learner."""

    budget: float = 1.0  # The size of its next turn, in multiples of its first.
    usage: float | None = None  # The sum of its charges. It is None while the learner does not compete for turns.
    last_charge: float = 0.0
    patience_used: float = 0.0  # The learner rests once this reaches 1.
    exploring: bool = False  # Its last turn reached new ground.
    retired: bool = False  # It has had its single turn, and nothing wakes it.
    best: Trial | None = None  # The best of its own policies.
    last_improvement: Trial | None = None  # The policy that last counted as an improvement on its earlier ones.
    taught: bool = False  # It has had a turn with the scheduler's `lesson`.
    levelled_off: bool = False  # One of its turns has gained less than `QUICK_GAIN`.

    @property
    def resting(self) -> bool:
        return self.retired or self.patience_used >= 1


@dataclass
class Scheduler:
    iterations: int | None  # The run has exactly this many. With None, it goes on until all learners rest.
    method: str | None = None  # It opens the run. Of a fixed number of iterations, it misses only a rule's copying.
    done: int = 0  # The number of finished iterations.
    accounts: dict[str, Account] = field(default_factory=dict)  # By the learner's name.
    playing: list[str] = field(default_factory=list)  # The learners that have a turn in the iteration under way.
    lesson: Candidate | None = None  # See `Turn`.

    def next(self, learners: Sequence[Learner], sampler: Sampler, best: Trial | None) -> list[Turn]:
        """Return the turns of the iteration under way, or else of the next one. There are none if the run is over."""
        for each in learners:
            self.accounts.setdefault(each.name, Account())
        if not self.playing and self.done != self.iterations:
            self.playing = self._least_served(self._competing(learners, sampler, best))
        return [self._turn(each, best) for each in learners if each.name in self.playing]

    def wake(self) -> None:
        """Give every learner all its patience again, since the run has been given more budget."""
        for account in self.accounts.values():
            account.patience_used = 0.0

    def end_iteration(self) -> None:
        self.done, self.playing = self.done + 1, []

    @property
    def reason(self) -> str:
        """Why there are no more turns."""
        if self.done == self.iterations:
            return f"all {self.done} iterations are done"
        return "more sampling no longer helps (no policy improves, and exploration reaches nothing new)"

    def _competing(self, learners: Sequence[Learner], sampler: Sampler, best: Trial | None) -> list[str]:
        """Return the learners that may have a turn now."""
        paces = {each.name: each.pace(sampler) for each in learners}
        awake = [name for name in paces if not self.accounts[name].resting or self._always_plays(name)]
        if teaching := [name for name in awake if paces[name].teaches]:
            return teaching
        if self.method and self.done == (self.lesson is not None):  # A short first turn gives the run a policy soon.
            return [self.method]
        ready = [name for name in awake if sampler.spent.steps >= paces[name].warm_up] or awake
        if any(paces[name].reuses_steps for name in ready) and sampler.spent.steps < FRUGAL_STEPS:
            ready = [name for name in ready if paces[name].reuses_steps or name == self.method]
        leading = [name for name in ready if paces[name].leads_off and not self.accounts[name].levelled_off]
        if leading and not self.iterations:
            return leading
        if self._in_head_start(sampler) and any(self.accounts[name].exploring for name in ready):
            return [name for name in ready if self._shares_head_start(self.accounts[name], paces[name], best)]
        return ready

    @staticmethod
    def _shares_head_start(account: Account, pace: Pace, best: Trial | None) -> bool:
        """Each new discovery wakes a resting learner, so one that is not in the lead would take most of the time."""
        is_cheap = not pace.awaits_cover
        if account.exploring or (is_cheap and account.best is None):
            return True
        return (is_cheap or pace.leads_off) and _same_policy(account.best, best)

    def _in_head_start(self, sampler: Sampler) -> bool:
        """The others learn better from a finished cover, but a slow or large problem may never be fully explored."""
        early = sampler.spent.steps * sampler.shape.step_cost < HEAD_START
        return early and not sampler.shape.slow and not self.iterations and sampler.kept is None

    def _always_plays(self, name: str) -> bool:
        return name == self.method and self.iterations is not None

    def _least_served(self, competing: list[str]) -> list[str]:
        """Return the learners whose usage is at most the least that any learner would have after one more turn."""
        earlier = {name: usage for name in competing if (usage := self.accounts[name].usage) is not None}
        least = min(earlier.values(), default=0.0)
        # A learner that joins starts level with the least served, so that it gains no credit by resting or waiting.
        usages = {name: earlier.get(name, least) for name in competing}
        for name, account in self.accounts.items():
            account.usage = usages.get(name)
        reach = min((usages[name] + self.accounts[name].last_charge for name in competing), default=0.0)
        return [name for name in competing if usages[name] <= reach or self._always_plays(name)]

    def _turn(self, learner: Learner, best: Trial | None) -> Turn:
        account = self.accounts[learner.name]
        teaches = best and best.candidate.kind.learned and not _same_policy(account.best, best)
        lesson = None if account.taught else self.lesson
        return Turn(learner, self.done + 1, account.budget, best, best if teaches else None, self.iterations, lesson)

    def record(
        self, turn: Turn, trials: list[Trial], expense: Expense, sampler: Sampler, selection: Selection
    ) -> Metrics:
        """End a turn whose candidates did as in `trials`, and return its metrics."""
        learner, account = turn.learner, self.accounts[turn.learner.name]
        best_before = account.best
        improved = _note_trials(account, trials, selection)
        account.levelled_off |= not _gained_quickly(best_before, account.best, selection)
        metrics, progress = learner.review(Outcome(trials, account.best, selection.best, selection.gain))
        pace, cost = learner.pace(sampler), expense.cost / sampler.width
        account.exploring, account.retired = progress is Progress.EXPLORING, pace.single_turn
        account.taught |= turn.lesson is not None
        if pace.teaches and trials:  # A network is preferred, since it is the only policy that training can go on from.
            self.lesson = max(trials, key=lambda each: (each.candidate.kind.chooses_parts, each.value)).candidate
            for other in self.accounts.values():
                other.taught = False
        stalled = progress is Progress.STALLED and not improved

        weight = pace.weight
        if _is_behind(account, selection):
            weight = LAGGING_WEIGHT if stalled else BEHIND_WEIGHT * pace.weight
        computing = cost + pace.step_overhead * expense.steps / sampler.width
        account.last_charge = max(expense.steps / sampler.run_steps, computing / TYPICAL_RUN_COST) / weight
        account.usage = (account.usage or 0.0) + account.last_charge

        if improved or account.exploring:
            account.patience_used = 0.0
        elif stalled:
            account.patience_used += _share_of_patience(pace, cost, selection)
        if account.exploring or any(each.gained and each.lead > LARGE_GAIN * selection.gain for each in trials):
            for other in self.accounts.values():  # Wake those that rest, and leave each at least half its patience.
                other.patience_used = min(other.patience_used, 0.5)

        # While it explores, a larger budget would only reach the same new ground later.
        if self.iterations or not account.exploring:
            account.budget *= min(pace.growth, max(2.0, COSTLY_TURN / max(cost, 1.0)))
        if learner.name in metrics:
            metrics[learner.name]["finished"] = account.resting
        return metrics


def _note_trials(account: Account, trials: list[Trial], selection: Selection) -> bool:
    """Update the learner's best policy, and return whether it has improved, in one race or in many small steps."""
    incumbent = selection.best
    if _same_policy(account.best, incumbent):
        account.best = incumbent  # It has been measured again since it won, which removes the winner's luck.
    if not trials or not incumbent:
        return False
    top = max(trials, key=lambda trial: (trial.won, trial.value))
    if top.won or not account.best or top.value > account.best.value:
        account.best = top
    if (earlier := account.last_improvement) and not top.gained:
        noise = 3 * math.hypot(top.stderr, earlier.stderr)
        if top.value - earlier.value <= max(noise, selection.tolerance, CATCH_UP * (incumbent.value - top.value)):
            return False
    account.last_improvement = top
    return True


def _gained_quickly(before: Trial | None, after: Trial | None, selection: Selection) -> bool:
    """Compare a learner's best policies from before a turn and after it."""
    if not (after and selection.random):
        return False
    return not before or after.value - before.value > QUICK_GAIN * abs(after.value - selection.random.value)


def _same_policy(one: Trial | None, other: Trial | None) -> bool:
    return bool(one and other and one.candidate is other.candidate)


def _is_behind(account: Account, selection: Selection) -> bool:
    """No learner is behind until some policy clearly beats random play."""
    if not (selection.best and selection.gain):
        return False
    return not account.best or selection.best.value - account.best.value > BEHIND * selection.gain


def _share_of_patience(pace: Pace, cost: float, selection: Selection) -> float:
    """Return the share of a learner's patience that a stalled turn of this cost uses up."""
    patience = pace.patience * (1 if selection.gain else PERSISTENCE)
    return max(1.0, cost / COSTLY_TURN) / patience + 1e-9  # Rounded up, so that n shares of 1/n reach 1.
