"""Policy gradient by gradient boosting (Kersting and Driessens, 2008), with a neural critic.

The policy is a softmax whose logits are a sum of regression trees over features of the episode so far. Each round
plays the policy, estimates advantages by generalised advantage estimation (GAE; Schulman et al., 2016), and updates

    logits = (1 - decay) * logits + step_size * (trees fitted to the normalised advantages)

The decay acts as an entropy bonus, and lets old trees be dropped. The trees are grown beside the shards, by `Booster`.
While another learner's policy is clearly better, a turn begins with behaviour cloning of that policy.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from basecamp_dist.learners.trees.catalogue import features_of
from basecamp_dist.loop.candidate import Candidate
from basecamp_dist.loop.cover import Cover, with_exploration
from basecamp_dist.loop.learner import Outcome, Pace, Progress, Review, Turn
from basecamp_dist.loop.sampler import SMALLEST_BATCH, Behaviour, Sampler
from basecamp_dist.loop.settings import Settings
from workers.policies.features import RECORDS
from workers.policies.trees import Forest, TreeController
from workers.reducers.trees.boosting import Booster, Growth, Imitator
from workers.reducers.trees.critic import Critic
from workers.scores import Scores
from workers.shape import Shape


@dataclass(frozen=True)
class Defaults:
    max_actions: int = 512  # Each leaf holds a logit for every action.
    rounds: int = 8  # A turn has several rounds, since one changes the policy too little to be worth a race.
    shards: int = 2  # A round has this many for each unit of --width, and each shard grows its own trees.
    max_width: int = 8  # Beyond this --width, more trees would slow the policy more than they teach it.
    initial_shard_steps: int = 4000  # Small batches learn fastest at first. They grow with the budget.
    min_rounds_in_run: int = 100  # Under --max-steps, the first batches are small enough for this many rounds.
    max_budget: float = 10  # Shards stop growing here, so that rounds stay frequent.
    max_shard_floats: float = 1.5e7  # A cap on steps * (features + 2 * actions) in one shard, to bound its memory.
    step_size: float = 2.5  # The change in a logit for an advantage of one standard deviation.
    # The next three hold for the first turn. Larger batches have less noise, so they decay less, train the critic
    # more gently, and rely more on sampled rewards than on the critic.
    decay: float = 0.04  # It falls with the square root of the budget.
    critic_learning_rate: float = 0.004  # It falls with the square root of the budget.
    one_minus_gae_lambda: float = 0.7  # It falls with the fourth root of the budget.
    tree_lifetime: float = 3  # A tree is dropped after this many times 1 / decay rounds, when 5% of it is left.
    fit_cost: float = 2000  # The cost of learning from one step. A slow simulator's declared cost already covers it.
    significance: float = 3  # The standard errors by which a return must be higher to count as higher.
    min_rise: float = 0.002  # A rise in its mean return must also exceed this share of the gain over random play.
    growth: float = 1.2  # Turns build on each other, so they grow slowly.
    patience: int = 8  # A policy gradient often crosses long plateaus.


DEFAULTS = Defaults()


@dataclass
class Trees:
    name: ClassVar[str] = "trees"

    policy: TreeController  # It has all the features, whether or not a tree uses them.
    critic: Critic | None = None
    episodes: int | None = None  # The episodes of a turn, if the user has chosen them.
    rounds: int = 0  # The number of rounds so far.
    best_return: float | None = None  # The highest mean return of a turn's training episodes.

    def __post_init__(self) -> None:
        self._returns: list[Scores] = []  # The training returns of the turn under way.

    @staticmethod
    def suits(shape: Shape, settings: Settings) -> bool:
        if shape.menu_is_partial or (shape.action_size and shape.masks):
            return False  # It could choose only among a few of the actions, or could not read their mask.
        if shape.ongoing:
            return False  # Its counts, sums and records all tell the time.
        return settings.method == "auto" and bool(shape.parts) and 1 < shape.actions <= DEFAULTS.max_actions

    @staticmethod
    def start(shape: Shape, settings: Settings) -> Trees:
        """Begin with the uniform policy."""
        features, table = features_of(shape), np.zeros(math.prod(RECORDS), np.float32)
        watched = len(shape.parts) - 1 if shape.sees_rewards else 0  # The reward if it is seen, else the first part.
        forest = Forest.empty(shape.actions)
        policy = TreeController(features, forest, table, watched, low=0.0, high=1.0, greedy=False)
        return Trees(policy, episodes=settings.episodes)

    def pace(self, sampler: Sampler) -> Pace:
        return Pace(DEFAULTS.growth, DEFAULTS.patience, warm_up=DEFAULTS.shards * DEFAULTS.initial_shard_steps)

    def update(self, sampler: Sampler, cover: Cover, turn: Turn) -> Iterator[float]:
        yield 0.0
        self._returns = []
        scale = min(turn.budget, DEFAULTS.max_budget)
        shards = DEFAULTS.shards * min(sampler.width, DEFAULTS.max_width)
        shard_steps = self._shard_steps(sampler, shards, scale)
        reserved_steps = 2 * sampler.shape.horizon  # A batch takes at most half the steps left, so a race can follow.
        with sampler.phase("trees"):
            teacher = turn.teacher if turn.teacher and turn.teacher.candidate.kind.on_menu(sampler.shape) else None
            own = self.best_return
            if teacher and own is not None and teacher.value - DEFAULTS.significance * teacher.stderr > own:
                wanted = DEFAULTS.shards * max(shard_steps / sampler.length, 2)
                self._imitate(sampler, teacher.candidate, sampler.affordable(wanted, reserved_steps, least=0))
            for _ in range(DEFAULTS.rounds):
                each = self.episodes / DEFAULTS.rounds / shards if self.episodes else shard_steps / sampler.length
                wanted = shards * max(round(each), 2)
                if self._returns and sampler.affordable(wanted, reserved_steps, least=0) < min(wanted, SMALLEST_BATCH):
                    break
                self._round(sampler, sampler.affordable(wanted, reserved_steps), shards, scale)

    def _shard_steps(self, sampler: Sampler, shards: int, scale: float) -> float:
        steps = min(DEFAULTS.initial_shard_steps, sampler.max_steps / DEFAULTS.min_rounds_in_run / shards) * scale
        steps = sampler.at_most_doubling(steps * DEFAULTS.rounds * shards) / DEFAULTS.rounds / shards
        return min(steps, DEFAULTS.max_shard_floats / (len(self.policy.features) + 2 * sampler.shape.actions))

    def _imitate(self, sampler: Sampler, teacher: Candidate, episodes: int) -> None:
        """Add trees that predict the teacher's actions. It may have found rewards that this policy seldom meets."""
        behaviour = Behaviour(teacher.controller, parts=True)
        items = sampler.items([behaviour], episodes, "imitate", self.rounds, count=DEFAULTS.shards)
        for tree in sampler.reduce(items, Imitator(sampler.shape, self.policy)).result():
            self.policy = replace(self.policy, forest=self.policy.forest + tree.scaled(DEFAULTS.step_size))

    def _round(self, sampler: Sampler, episodes: int, shards: int, scale: float) -> None:
        """Play one batch, and take one step of the policy gradient."""
        shape, behaviour = sampler.shape, Behaviour(self.policy.trimmed(), parts=True)
        items = sampler.items([behaviour], episodes, "trees", self.rounds, count=shards)
        critic = self.critic or Critic.start(len(self.policy.features), shape.actions)
        learning_rate = DEFAULTS.critic_learning_rate / scale**0.5
        gae_lambda = 1 - DEFAULTS.one_minus_gae_lambda / scale**0.25
        growths = sampler.reduce(items, Booster(shape, self.policy, critic, learning_rate, gae_lambda)).result()
        # More shards average out more noise, so together they step further, by the square root of their number.
        speed_up = (shards / DEFAULTS.shards) ** 0.5
        self._add(growths, DEFAULTS.decay / scale**0.5 * speed_up, DEFAULTS.step_size / speed_up)
        sampler.charge(episodes * sampler.length * max(DEFAULTS.fit_cost - shape.step_cost, 0))

    def _add(self, growths: list[Growth], decay: float, step_size: float) -> None:
        """Decay the logits, add what each shard has grown, and average the shards' critics."""
        policy, kept = self.policy, 1 - decay
        forest, table = policy.forest.scaled(kept), policy.table * kept
        for growth in growths:
            forest = forest + growth.policy.scaled(step_size)
            table = table + step_size * growth.table if self.rounds else table
            self._returns.append(growth.returns)
        forest = forest.latest(round(DEFAULTS.tree_lifetime / (1 - kept)) * len(growths))
        policy = replace(policy, forest=forest, table=table)
        self.critic = Critic.mean([growth.critic for growth in growths])
        if not self.rounds:  # The first round fixes the range of readings that the table's bins divide.
            low, high = growths[0].readings
            policy = replace(policy, low=low, high=max(high, low + 1e-6 * abs(low) + 1e-30))
        self.policy, self.rounds = policy, self.rounds + 1

    def candidates(self) -> list[Candidate]:
        """Return the policy in two forms: one plays the highest logit, and the other draws from the softmax."""
        policy = self.policy.trimmed()
        forms = {"greedy": replace(policy, greedy=True), "drawing": policy}
        return [Candidate(form, None, len(policy.forest.roots), line) for line, form in forms.items()]

    def review(self, outcome: Outcome) -> Review:
        """Judge progress by the training episodes. They are many more than a race has, so they show it sooner."""
        returns = Scores.merge(self._returns)
        mean = float(returns.mean[0])
        margin = DEFAULTS.significance * returns.stderr(0) + DEFAULTS.min_rise * outcome.gain
        rising = self.best_return is None or mean > self.best_return + margin
        if rising:
            self.best_return = mean
        metrics = {"rounds": self.rounds, "trees": len(self.policy.forest.roots), "mean_return": mean}
        return Review({self.name: metrics}, Progress.IMPROVING if rising else Progress.STALLED)

    def explorers(self, sampler: Sampler) -> list[Behaviour]:
        return [with_exploration(self.policy.trimmed())] if self.rounds else []
