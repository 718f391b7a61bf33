"""The learner of tree policies. In each round it plays its policy, and adds the trees that each shard suggests."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from basecamp_dist.learners.trees.catalogue import features_of
from basecamp_dist.loop.candidate import Candidate
from basecamp_dist.loop.cover import Cover
from basecamp_dist.loop.learner import Outcome, Pace, Progress, Review, Turn
from basecamp_dist.loop.sampler import Behaviour, Sampler
from basecamp_dist.loop.settings import Settings
from workers.policies.features import RECORDS
from workers.policies.trees import Forest, TreeController
from workers.reducers.trees.boosting import Booster, Growth, Imitator
from workers.reducers.trees.critic import Critic
from workers.scores import Scores
from workers.shape import Shape

MOST_ACTIONS = 512  # each leaf holds a score for each
ROUNDS, SHARDS = 8, 2  # of a turn; and of a round for each unit of width, each of which grows its own trees
WIDEST = 8  # beyond this width, more trees would slow the policy more than they teach it
FIRST_SHARD, MOST_CELLS = 4000, 1.5e7  # the steps of a shard at first; and at most, times the numbers known of each
MATURE = 10  # the budget at which shards stop growing
STRIDE = 2.5  # in log-odds, for an advantage of one standard deviation
FIT_COST = 2000  # of learning from a step, in compiled steps. A slow simulator's own cost covers it
FADING = 0.04  # of all scores, in a round at first. That is a bonus for entropy, and lets old trees be dropped


@dataclass
class Trees:
    name: ClassVar[str] = "trees"

    policy: TreeController  # with all the features, used or not
    critic: Critic | None = None
    episodes: int | None = None  # of a turn, if the user has chosen them
    rounds: int = 0
    top: float | None = None  # the highest mean return of a turn's episodes

    def __post_init__(self) -> None:
        self._returns: list[Scores] = []  # of the turn under way

    @staticmethod
    def suits(shape: Shape, settings: Settings) -> bool:
        return settings.method == "auto" and bool(shape.parts) and 1 < shape.actions <= MOST_ACTIONS

    @staticmethod
    def start(shape: Shape, settings: Settings | None = None) -> Trees:
        features, table = features_of(shape), np.zeros(math.prod(RECORDS), np.float32)
        watched = len(shape.parts) - 1 if shape.sees_rewards else 0
        forest, gains = Forest.empty(shape.actions), np.zeros(len(features))
        policy = TreeController(features, forest, table, watched, 0.0, 1.0, False, gains)
        return Trees(policy, episodes=settings.episodes if settings else None)

    def pace(self, sampler: Sampler) -> Pace:
        return Pace(growth=1.2, patience=8, warm_up=SHARDS * FIRST_SHARD)

    def update(self, sampler: Sampler, cover: Cover, turn: Turn) -> Iterator[float]:
        yield 0.0
        shape, size, self._returns = sampler.shape, min(turn.budget, MATURE), []
        shards = SHARDS * min(sampler.width, WIDEST)
        steps = min(FIRST_SHARD, sampler.max_steps / 100 / shards) * size
        steps = sampler.modest(steps * ROUNDS * shards) / ROUNDS / shards
        steps = min(steps, MOST_CELLS / (len(self.policy.features) + 2 * shape.actions))
        with sampler.phase("trees"):
            if (leader := turn.teacher) and self.top is not None and leader.value - 3 * leader.stderr > self.top:
                self._imitate(sampler, leader.candidate, steps)
            for _ in range(ROUNDS):
                each = self.episodes / ROUNDS / shards if self.episodes else steps / sampler.length
                wanted = shards * max(round(each), 2)
                # Half the steps left at most, so that some remain to try the policy.
                if self._returns and sampler.affordable(wanted, 2 * shape.horizon, least=0) < min(wanted, 16):
                    break
                episodes = sampler.affordable(wanted, 2 * shape.horizon)
                playing = Behaviour(self.policy.trimmed(), parts=True)
                items = sampler.items([playing], episodes, "trees", self.rounds, count=shards)
                critic = self.critic or Critic.start(len(self.policy.features), shape.actions)
                # Larger batches can bear the noise that comes with less bias.
                booster = Booster(shape, self.policy, critic, 0.004 / size**0.5, 1 - 0.7 / size**0.25)
                self._add(sampler.reduce(items, booster).result(), FADING / size**0.5, (shards / SHARDS) ** 0.5)
                sampler.charge(episodes * sampler.length * max(FIT_COST - shape.step_cost, 0))

    def _imitate(self, sampler: Sampler, leader: Candidate, steps: float) -> None:
        """Another learner may have found rewards that the trees' own draws seldom meet."""
        episodes = sampler.affordable(SHARDS * max(steps / sampler.length, 2), 2 * sampler.shape.horizon, least=0)
        playing = Behaviour(leader.controller, parts=True)
        items = sampler.items([playing], episodes, "imitate", self.rounds, count=SHARDS)
        for tree in sampler.reduce(items, Imitator(sampler.shape, self.policy)).result():
            self.policy = replace(self.policy, forest=self.policy.forest + tree.scaled(STRIDE))

    def _add(self, growths: list[Growth], fading: float, reach: float) -> None:
        """More shards average out more noise, so together they go `reach` times as far."""
        policy, kept, stride = self.policy, 1 - fading * reach, STRIDE / reach
        forest, table, gains = policy.forest.scaled(kept), policy.table * kept, policy.gains * kept
        for growth in growths:
            forest, gains = forest + growth.policy.scaled(stride), gains + growth.gains
            table = table + stride * growth.table if self.rounds else table
            self._returns.append(growth.returns)
        forest = forest.latest(round(3 / (1 - kept)) * len(growths))  # the others have faded to a twentieth
        policy = replace(policy, forest=forest, table=table, gains=gains)
        self.critic = Critic.mean([growth.critic for growth in growths])
        if not self.rounds:  # the table's grades of readings are fixed from here on
            low, high = growths[0].readings
            policy = replace(policy, low=low, high=max(high, low + 1e-6 * abs(low) + 1e-30))
        self.policy, self.rounds = policy, self.rounds + 1

    def candidates(self) -> list[Candidate]:
        policy = self.policy.trimmed()
        forms = {"greedy": replace(policy, greedy=True), "drawing": policy}
        return [Candidate(form, None, len(policy.forest.roots), line) for line, form in forms.items()]

    def review(self, outcome: Outcome) -> Review:
        """Its own episodes are many more than a race has, so they show progress sooner."""
        returns = Scores.merge(self._returns)
        mean = float(returns.mean[0])
        least = 3 * returns.stderr(0) + outcome.gain / 500
        rising = self.top is None or mean > self.top + least
        self.top = mean if rising else self.top
        notes = {"rounds": self.rounds, "trees": len(self.policy.forest.roots), "mean_return": mean}
        return Review({"trees": notes}, Progress.IMPROVING if rising else Progress.STALLED)

    def explorers(self, sampler: Sampler) -> list[Behaviour]:
        return [Behaviour(self.policy.trimmed(), burst_rate=0.1, burst_length=2)] if self.rounds else []
